package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/address"
)

// A Source says which servers one cluster has.
//
// The sources of this package are safe for concurrent use, and give up after
// 10 s. They return a sorted list of at least one TCP server, or an error. An
// answer with one bad entry is refused whole, because part of a list would move keys.
type Source interface {
	// Servers returns the whole list, in any order, with addresses as in
	// highread.Config. It must return when ctx ends.
	Servers(ctx context.Context) ([]string, error)
}

const askTimeout = 10 * time.Second

var errEmpty = errors.New("the answer lists no server")

// ask runs one query of a built-in source, which is called what in errors.
func ask(ctx context.Context, what string, query func(context.Context) ([]address.Server, error)) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	servers, err := query(ctx)
	if err == nil && len(servers) == 0 {
		err = errEmpty
	}
	if err != nil {
		return nil, fmt.Errorf("discovery: %s: %w", what, err)
	}
	return canonical(servers), nil
}

// checkName says why a field cannot be looked up, which a resolver would only
// report as having no records. It does not quote the name, which may be a URL with a password.
func checkName(field, name string) error {
	if err := (address.Parser{}).CheckHost(name, true); err != nil {
		return fmt.Errorf("discovery: %s must be one DNS name, with no port: %w", field, err)
	}
	return nil
}

// canonical spells servers so that equal sets give equal lists.
func canonical(servers []address.Server) []string {
	list := make([]string, len(servers))
	for i, s := range servers {
		list[i] = s.Addr
		if s.Name != s.Addr {
			list[i] = s.Name + "=" + s.Addr
		}
		if s.Weight > 1 {
			list[i] += ":" + strconv.Itoa(s.Weight)
		}
	}
	slices.Sort(list)
	return slices.Compact(list)
}

// tcpServer describes a server that is placed by name and dialled at host. Both
// must have come from checkHost or checkIP.
func tcpServer(name, host string, port uint16) address.Server {
	number := strconv.Itoa(int(port))
	return address.Server{
		Name:    net.JoinHostPort(cmp.Or(name, host), number),
		Network: "tcp",
		Addr:    net.JoinHostPort(host, number),
		Weight:  1,
	}
}

// checkHost returns a host name in lower case with no final dot, or an IP
// address. It admits none of the characters that mean something in an address
// list, so that remote text cannot add an entry, a weight or a socket's path.
func checkHost(text string) (string, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return checkIP(ip)
	}
	host := strings.TrimSuffix(text, ".")
	foreign := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("-_.", r)
	}
	if len(host) > 253 || strings.ContainsFunc(host, foreign) || slices.Contains(strings.Split(host, "."), "") {
		return "", fmt.Errorf("%.80q is not a host name", text)
	}
	if err := (address.Parser{MadeUpHosts: true}).CheckHost(host, true); err != nil {
		return "", fmt.Errorf("%.80q is not a host name: %w", text, err)
	}
	return strings.ToLower(host), nil
}

// checkIP refuses a zone, which may hold any text, and the unspecified address,
// which each client would take for its own machine.
func checkIP(ip netip.Addr) (string, error) {
	if ip.Zone() != "" || ip.Unmap().IsUnspecified() {
		return "", fmt.Errorf("%.80q is not a server's address", ip)
	}
	return ip.Unmap().String(), nil
}
