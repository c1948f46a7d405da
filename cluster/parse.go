package cluster

import "github.com/highread-go/memcache/internal/address"

// Parse reads server addresses. Each argument is one address, or several with
// commas or line breaks between them. An address is host, host:port,
// host:port:weight, [::1]:port, /path or unix:/path, optionally after "name=".
// Spaces around any part, empty entries and the case of hosts do not matter.
//
// It also takes a pasted list that has only one meaning: one in quotes or
// brackets, or split by semicolons, or by spaces if each host has its port.
// It refuses whatever cannot be a host, and says what to write where it can.
func Parse(lists ...string) ([]Server, error) {
	parsed, err := address.Parser{}.Parse(lists...)
	var servers []Server
	for _, s := range parsed {
		servers = append(servers, Server(s))
	}
	return servers, err
}
