package discovery

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/highread-go/memcache/internal/address"
)

// SRV is a [Source] with one server for each SRV record of a name. Keys are
// placed by target and port, so they stay when a target's IP address changes.
//
// Only the records with the lowest priority number count. The others do not
// stand in when those are down, because all clients must agree on the list. A
// record's weight is its share of the keys, and weight 0 counts as 1.
type SRV struct {
	// Name is the whole name, such as "_memcache._tcp.alpha.example.com.".
	Name string
	// Resolver looks the name up. The default is [net.DefaultResolver]. The
	// targets are resolved by the client, each time that it dials.
	Resolver *net.Resolver
}

// Servers returns a "target:port=target.:port:weight" for each record. Keys
// are thus placed as for a configured "target:port", while the final dot keeps
// search domains out of dialling. Weights are in lowest terms, and 1 is left out.
func (s SRV) Servers(ctx context.Context) ([]string, error) {
	if err := checkName("SRV.Name", s.Name); err != nil {
		return nil, err
	}
	return ask(ctx, "SRV "+s.Name, s.query)
}

func (s SRV) query(ctx context.Context) ([]address.Server, error) {
	// The records come sorted by priority. With an error they are incomplete.
	_, records, err := cmp.Or(s.Resolver, net.DefaultResolver).LookupSRV(ctx, "", "", s.Name)
	if err != nil {
		return nil, err
	}
	// A target of "." says that the service is not offered.
	records = slices.DeleteFunc(records, func(r *net.SRV) bool { return r.Target == "." })
	byName := map[string]address.Server{}
	for _, record := range records {
		if record.Priority != records[0].Priority {
			break
		}
		server, err := srvServer(record)
		if err != nil {
			return nil, err
		}
		// Of repeated targets the heaviest counts, whichever came first.
		if server.Weight > byName[server.Name].Weight {
			byName[server.Name] = server
		}
	}
	servers := slices.Collect(maps.Values(byName))
	reduceWeights(servers)
	return servers, nil
}

func srvServer(record *net.SRV) (address.Server, error) {
	name, err := checkHost(record.Target)
	if err != nil {
		return address.Server{}, err
	}
	if record.Port == 0 {
		return address.Server{}, fmt.Errorf("the record for %s has port 0", name)
	}
	// A single label, such as localhost, is not found in a hosts file with a dot after it.
	host := name
	if strings.Contains(name, ".") && net.ParseIP(name) == nil {
		host += "."
	}
	server := tcpServer(name, host, record.Port)
	server.Weight = max(int(record.Weight), 1)
	return server, nil
}

// reduceWeights divides the weights by their common factor. Some DNS servers
// share a fixed total among the targets, so that adding one changes every
// weight, and the client would then clean servers that gained no key.
func reduceWeights(servers []address.Server) {
	factor := 0
	for _, s := range servers {
		for rest := s.Weight; rest != 0; {
			factor, rest = rest, factor%rest
		}
	}
	for i := range servers {
		servers[i].Weight /= factor
	}
}
