package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"strconv"
	"strings"
	"unicode"
)

const (
	defaultPort = 11211
	maxWeight   = 1_000_000
)

// Parse reads server addresses. Each argument is one address, or several with
// commas or line breaks between them. An address is host, host:port,
// host:port:weight, [::1]:port, /path or unix:/path, optionally after "name=".
// Spaces around any part, empty entries and the case of hosts do not matter.
func Parse(lists ...string) ([]Server, error) {
	var servers []Server
	for _, list := range lists {
		for entry := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == '\n' }) {
			if entry = strings.TrimSpace(entry); entry == "" {
				continue
			}
			server, err := parseEntry(entry)
			if err != nil && strings.Contains(list, "@") {
				// The entry may be part of a password, so it is not quoted.
				return nil, errors.New("bad server address: credentials do not belong in an address")
			}
			if err != nil {
				return nil, fmt.Errorf("bad server address %q: %w", entry, err)
			}
			servers = append(servers, server)
		}
	}
	return servers, nil
}

func parseEntry(entry string) (Server, error) {
	name, addr, named := strings.Cut(entry, "=")
	if !named || strings.Contains(name, "/") {
		return parseAddr(entry)
	}
	name = strings.TrimSpace(name)
	if name == "" || strings.ContainsFunc(name, unprintable) {
		return Server{}, errors.New("the name before = must be one word")
	}
	server, err := parseAddr(strings.TrimSpace(addr))
	server.Name = name
	return server, err
}

func parseAddr(addr string) (Server, error) {
	if socket, unix := strings.CutPrefix(addr, "unix:"); strings.HasPrefix(socket, "/") {
		socket = path.Clean(socket)
		return Server{Name: socket, Network: "unix", Addr: socket, Weight: 1}, nil
	} else if unix && strings.Trim(socket, "0123456789: ") != "" || unix && socket == "" {
		return Server{}, errors.New("a socket needs an absolute path")
	}
	if strings.Contains(addr, "://") {
		return Server{}, errors.New("want host:port, not a URL")
	}
	host, numbers, err := splitHost(addr)
	if err != nil {
		return Server{}, err
	}
	if len(numbers) > 2 {
		return Server{}, errors.New("too many colons; an IPv6 address goes in brackets")
	}
	port, weight := defaultPort, 1
	if len(numbers) > 0 {
		port, err = parseNumber("port", numbers[0], 65535)
	}
	if len(numbers) > 1 && err == nil {
		weight, err = parseNumber("weight", numbers[1], maxWeight)
	}
	addr = net.JoinHostPort(host, strconv.Itoa(port))
	return Server{Name: addr, Network: "tcp", Addr: addr, Weight: weight}, err
}

// splitHost returns the canonical host and the colon-separated fields after it.
func splitHost(addr string) (host string, fields []string, err error) {
	if ip, err := netip.ParseAddr(addr); err == nil {
		return ip.String(), nil, nil
	}
	if inner, bracketed := strings.CutPrefix(addr, "["); bracketed {
		inner, rest, closed := strings.Cut(inner, "]")
		ip, err := netip.ParseAddr(strings.TrimSpace(inner))
		fields = strings.Split(rest, ":")
		if !closed || err != nil || strings.TrimSpace(fields[0]) != "" {
			return "", nil, errors.New("want [IPv6 address]:port")
		}
		return ip.String(), fields[1:], nil
	}
	fields = strings.Split(addr, ":")
	host = strings.ToLower(strings.TrimSpace(fields[0]))
	if host == "" {
		return "", nil, errors.New("the host is missing")
	}
	for _, r := range host {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_", r) {
			return "", nil, fmt.Errorf("a host cannot contain %q", r)
		}
	}
	return host, fields[1:], nil
}

func parseNumber(what, text string, limit int) (int, error) {
	text = strings.TrimSpace(text)
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > limit {
		return 0, fmt.Errorf("the %s must be a number from 1 to %d, got %s", what, limit, cmp.Or(text, "nothing"))
	}
	return n, nil
}

func unprintable(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }
