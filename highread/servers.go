package highread

import (
	"fmt"
	"slices"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
)

// Cluster names a cluster.
type Cluster = cluster.Name

// The clusters. Gutter appears only in reports, for the servers of Config.Gutter.
const (
	Alpha  Cluster = cluster.Alpha
	Beta   Cluster = cluster.Beta
	Gutter Cluster = cluster.Gutter
)

// ServerID identifies a server: its Cluster, its Number in that cluster's list
// from 1, its Name and its Addr. It prints as "alpha 2 (10.0.0.7:11211)".
type ServerID = cluster.ID

// ClusterType says what a cluster is used for.
type ClusterType string

// The cluster types.
const (
	// ClusterNormal takes writes and serves reads.
	ClusterNormal ClusterType = "normal"
	// ClusterWriteOnly is for warming: it takes every write, serves no read, and leads no key.
	ClusterWriteOnly ClusterType = "write-only"
	// ClusterFallback is for an old cluster: it takes every write, so it is never
	// stale, and is read only when the other misses, fails or stalls. Highread must
	// have filled it: keys that another client placed are mostly not found, and the
	// client logs a warning if it notices any.
	ClusterFallback ClusterType = "fallback"
	// ClusterOff is not used at all, as if its servers had been removed.
	ClusterOff ClusterType = "off"
)

// ServerMode says what one server is used for, within its cluster's type. No mode moves a key.
type ServerMode string

// The server modes.
const (
	// ServerActive is used as its cluster's type allows.
	ServerActive ServerMode = "active"
	// ServerWriteOnly takes every write, serves no read, and leads no key.
	ServerWriteOnly ServerMode = "write-only"
	// ServerDown is not contacted. The writes that it misses are hinted.
	ServerDown ServerMode = "down"
)

var (
	clusterRoles = map[ClusterType]model.Role{
		ClusterNormal: model.Active, ClusterWriteOnly: model.WriteOnly, ClusterFallback: model.Fallback, ClusterOff: model.Off,
	}
	serverRoles = map[ServerMode]model.Role{
		ServerActive: model.Active, ServerWriteOnly: model.WriteOnly, ServerDown: model.Parked,
	}
)

// RegisterAlphaServer adds a server to alpha, or returns ErrDuplicateServer if
// either cluster has it. For a Unix socket, give its path and port 0.
//
// A run of registrations and ClearServers takes effect as one change, at the next call.
func (c *Client) RegisterAlphaServer(host string, port int) error {
	return c.register("RegisterAlphaServer", Alpha, host, port)
}

// RegisterBetaServer is RegisterAlphaServer for beta.
func (c *Client) RegisterBetaServer(host string, port int) error {
	return c.register("RegisterBetaServer", Beta, host, port)
}

func (c *Client) register(op string, name Cluster, host string, port int) error {
	return c.change(op, false, func(p *plan) error {
		entry, err := p.parser.Join(host, port)
		if err != nil {
			return err
		}
		return p.add(name, []string{entry})
	})
}

// ClearServers removes the servers of both clusters, and closes their
// connections. Calls then fail with ErrNoServers until one is registered.
func (c *Client) ClearServers() {
	_ = c.change("ClearServers", false, func(p *plan) error { // only a closed client fails
		p.servers[Alpha], p.servers[Beta] = nil, nil
		return nil
	})
	c.fleet.Rest()
}

// SetServers replaces a cluster's servers in one step. Addresses are as in
// Config. Only the keys that must move do so, and servers that stay keep their
// connections.
//
// A server that gains keys may still have them from long ago, so it is not read
// for those keys until it has been cleaned. A client that may write does that by
// itself, once no client uses the old list. Clients may change in any order, but
// change only one cluster at a time, and then call Warm.
func (c *Client) SetServers(name Cluster, addresses ...string) error {
	return c.changeCluster("SetServers", name, func(p *plan) error {
		p.servers[name] = nil
		return p.add(name, addresses)
	})
}

// AddServers adds servers to a cluster. See SetServers.
func (c *Client) AddServers(name Cluster, addresses ...string) error {
	return c.changeCluster("AddServers", name, func(p *plan) error { return p.add(name, addresses) })
}

// RemoveServers removes servers, each given by its name or address. See SetServers.
func (c *Client) RemoveServers(servers ...string) error {
	return c.change("RemoveServers", true, func(p *plan) error {
		for _, server := range servers {
			m, err := p.find(server, Alpha, Beta)
			if err != nil {
				return err
			}
			p.servers[m.ID.Cluster] = slices.Delete(slices.Clone(p.servers[m.ID.Cluster]), m.ID.Number-1, m.ID.Number)
		}
		return nil
	})
}

// SetClusterType changes what a cluster is used for. A cluster that leaves
// ClusterOff has missed writes, so it is not read until it has been cleaned: its
// items are compared with the other cluster's, and those that differ are removed.
func (c *Client) SetClusterType(name Cluster, use ClusterType) error {
	return c.changeCluster("SetClusterType", name, func(p *plan) error { return p.setType(name, use) })
}

// SetServerMode changes what a server, given by its name or address, is used for.
func (c *Client) SetServerMode(server string, mode ServerMode) error {
	return c.change("SetServerMode", true, func(p *plan) error {
		if _, ok := serverRoles[mode]; !ok {
			return fmt.Errorf("unknown server mode %q", mode)
		}
		m, err := p.find(server, Alpha, Beta)
		p.modes[m.Name] = mode
		return err
	})
}

func (c *Client) changeCluster(op string, name Cluster, edit func(*plan) error) error {
	if err := checkCluster(name); err != nil {
		return c.wrap(op, err)
	}
	return c.change(op, true, edit)
}

// Locate returns the servers that hold key, in the order in which they lead it.
// It contacts none of them.
func (c *Client) Locate(key string) ([]ServerID, error) {
	stored, err := c.locate(key)
	if err != nil {
		return nil, c.wrap("Locate", err)
	}
	servers, err := c.fleet.Locate(stored)
	return servers, c.wrap("Locate", err)
}
