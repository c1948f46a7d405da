package address

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"unicode"
)

// dottedPort matches a host with a dot typed in place of the colon before its port.
var dottedPort = regexp.MustCompile(`^(.+)\.(\d{5})$`)

// CheckHost says why text cannot be a host. A host that has a port after it is
// given more benefit of the doubt, since no part of it can be the port.
func (p Parser) CheckHost(host string, hasPort bool) error {
	if ip, err := netip.ParseAddr(host); err == nil {
		return p.checkIP(ip)
	}
	if host == "" {
		return errors.New("the host is missing")
	}
	for _, r := range host {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_", r) {
			return fmt.Errorf("a host cannot contain %q", r)
		}
	}
	letters, digits := strings.ContainsFunc(host, unicode.IsLetter), strings.ContainsFunc(host, unicode.IsDigit)
	switch number := strings.TrimFunc(host, unicode.IsDigit) == ""; {
	case number && p.MadeUpHosts && len(host) <= 3: // too short for a port
		return nil
	case number:
		return errors.New("a number alone is not a host: want host:port")
	case !hasPort && dottedPort.MatchString(host):
		return errors.New("a colon goes before the port")
	case !letters && digits && strings.Contains(host, "."):
		return errors.New("an IPv4 address is four numbers from 0 to 255, with no leading zeros")
	case p.MadeUpHosts:
		return nil
	case !letters && !digits:
		return errors.New("a host needs a letter or a digit")
	}
	return checkLabels(strings.TrimSuffix(host, "."))
}

func (p Parser) checkIP(ip netip.Addr) error {
	if strings.ContainsAny(ip.Zone(), ":;]") {
		return errors.New("want [IPv6 address]:port")
	}
	if !p.MadeUpHosts && (ip.IsMulticast() || ip == netip.AddrFrom4([4]byte{255, 255, 255, 255})) {
		return errors.New("a multicast or broadcast address cannot be a server's")
	}
	return nil
}

// checkLabels applies the rules of DNS.
func checkLabels(host string) error {
	if len(host) > 253 {
		return errors.New("a host has at most 253 characters")
	}
	for label := range strings.SplitSeq(host, ".") {
		switch {
		case label == "":
			return errors.New("a host cannot begin with a dot, or have two in a row")
		case len(label) > 63:
			return errors.New("a host has at most 63 characters between dots")
		case strings.Trim(label, "-") != label:
			return errors.New("no part of a host can begin or end with a hyphen")
		}
	}
	return nil
}

func isIP(text string) bool {
	_, err := netip.ParseAddr(text)
	return err == nil
}
