package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"

	"github.com/highread-go/memcache/internal/address"
)

// DNS is a [Source] with one server for each A or AAAA record of a name, such
// as that of a Kubernetes headless service.
//
// Keys are placed by IP address, so they move when a server's address changes.
// Where servers have lasting names, prefer [SRV].
type DNS struct {
	// Host is the name to look up. End it with a dot to keep search domains out of it.
	Host string
	// Port is every server's port. The default is 11211.
	Port int
	// Network is "ip4" for A records, "ip6" for AAAA records, or "ip" for both.
	// The default is A records, or AAAA records if there are none: a server that
	// has both would count as two, and could hold both of its cluster's copies.
	Network string
	// Resolver looks the name up. The default is [net.DefaultResolver].
	Resolver *net.Resolver
}

// Servers returns an "ip:port" for each record.
func (d DNS) Servers(ctx context.Context) ([]string, error) {
	if err := checkName("DNS.Host", d.Host); err != nil {
		return nil, err
	}
	return ask(ctx, "DNS "+d.Host, d.query)
}

func (d DNS) query(ctx context.Context) ([]address.Server, error) {
	port := cmp.Or(d.Port, 11211)
	if port < 1 || port > math.MaxUint16 {
		return nil, fmt.Errorf("the port must be from 1 to 65535, got %d", port)
	}
	ips, err := d.addresses(ctx)
	if err != nil {
		return nil, err
	}
	servers := make([]address.Server, len(ips))
	for i, ip := range ips {
		host, err := checkIP(ip)
		if err != nil {
			return nil, err
		}
		servers[i] = tcpServer(host, host, uint16(port))
	}
	return servers, nil
}

// addresses asks for each family by itself. Asked for both, the resolver hides
// the failure of one, and half of the servers would seem to have left.
func (d DNS) addresses(ctx context.Context) ([]netip.Addr, error) {
	switch d.Network {
	case "ip4", "ip6":
		return d.lookUp(ctx, d.Network)
	case "", "ip":
		v4, err := d.lookUp(ctx, "ip4")
		if err != nil || len(v4) > 0 && d.Network == "" {
			return v4, err
		}
		v6, err := d.lookUp(ctx, "ip6")
		return append(v4, v6...), err
	}
	return nil, fmt.Errorf(`the network must be "ip4", "ip6", "ip" or empty, got %q`, d.Network)
}

// lookUp tells a name without such records, which is no error, from a failure.
func (d DNS) lookUp(ctx context.Context, family string) ([]netip.Addr, error) {
	ips, err := cmp.Or(d.Resolver, net.DefaultResolver).LookupNetIP(ctx, family, d.Host)
	var failure *net.DNSError
	if errors.As(err, &failure) && failure.IsNotFound {
		return nil, nil
	}
	// This is the error for a literal or a hosts file entry of the other family.
	if errors.As(err, new(*net.AddrError)) {
		return nil, nil
	}
	return ips, err
}
