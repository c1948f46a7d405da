// Package cluster says which servers there are, and which two of a cluster hold a key.
package cluster

import "fmt"

// Name names a cluster. The zero value is none.
type Name string

// The clusters, and the pool that stands in when all of a key's copies are down.
const (
	Alpha  Name = "alpha"
	Beta   Name = "beta"
	Gutter Name = "gutter"
)

// Server is one configured memcached.
type Server struct {
	// Name decides placement. It is Addr unless the server was given a name.
	Name string
	// Network is "tcp" or "unix".
	Network string
	// Addr is host:port in canonical form, or the path of a socket.
	Addr string
	// Weight is the server's share of its cluster's keys, relative to the others.
	Weight int
}

// ID identifies a server in errors, logs and reports.
type ID struct {
	// Cluster is the cluster that the server belongs to.
	Cluster Name
	// Number is its position in that cluster's list, from 1.
	Number int
	// Name is its configured name, or else its address.
	Name string
	// Addr is where it is dialled.
	Addr string
}

// String returns a label such as "alpha 2 (10.0.0.7:11211)".
func (id ID) String() string {
	if id.Name != id.Addr {
		return fmt.Sprintf("%s %d (%s=%s)", id.Cluster, id.Number, id.Name, id.Addr)
	}
	return fmt.Sprintf("%s %d (%s)", id.Cluster, id.Number, id.Addr)
}
