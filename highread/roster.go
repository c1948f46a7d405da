package highread

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/address"
	"github.com/highread-go/memcache/internal/model"
)

// roster is the servers as the user has described them.
type roster struct {
	// pending is set while registered servers wait for the next call to take effect.
	pending atomic.Bool
	// unreviewed is set while the next call must check that no servers are lacking.
	unreviewed atomic.Bool

	mu sync.Mutex
	plan
	applied bool // some plan has been put into effect
}

type plan struct {
	parser  address.Parser
	servers map[Cluster][]cluster.Server
	types   map[Cluster]ClusterType
	modes   map[string]ServerMode // by name
}

func (r *roster) init(config *Config) error {
	r.plan = plan{
		parser:  address.Parser{MadeUpHosts: config.Dial != nil},
		servers: map[Cluster][]cluster.Server{}, types: map[Cluster]ClusterType{}, modes: map[string]ServerMode{},
	}
	if err := r.setType(Alpha, cmp.Or(config.AlphaType, ClusterNormal)); err != nil {
		return fmt.Errorf("bad AlphaType: %w", err)
	}
	if err := r.setType(Beta, cmp.Or(config.BetaType, ClusterNormal)); err != nil {
		return fmt.Errorf("bad BetaType: %w", err)
	}
	r.unreviewed.Store(true)
	r.pending.Store(true)
	return cmp.Or(r.add(Alpha, config.Alpha), r.add(Beta, config.Beta), r.add(Gutter, config.Gutter))
}

func (p *plan) clone() plan {
	return plan{p.parser, maps.Clone(p.servers), maps.Clone(p.types), maps.Clone(p.modes)}
}

func (p *plan) add(name Cluster, addresses []string) error {
	servers, err := p.parser.Parse(addresses...)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	taken := map[string]Cluster{}
	for other, listed := range p.servers {
		for _, s := range listed {
			taken[s.Name], taken[s.Addr] = other, other
		}
	}
	list := slices.Clone(p.servers[name])
	for _, s := range servers {
		if other := cmp.Or(taken[s.Name], taken[s.Addr]); other != "" {
			return fmt.Errorf("%s: %w: %s is in %s already", name, ErrDuplicateServer, s.Name, other)
		}
		taken[s.Name], taken[s.Addr] = name, name
		list = append(list, cluster.Server(s))
	}
	p.servers[name] = list
	return nil
}

func (p *plan) setType(name Cluster, use ClusterType) error {
	if _, ok := clusterRoles[use]; !ok {
		return fmt.Errorf("unknown cluster type %q: use %q, %q, %q or %q", use, ClusterNormal, ClusterWriteOnly, ClusterFallback, ClusterOff)
	}
	p.types[name] = use
	return nil
}

func (p *plan) members(clusters ...Cluster) []model.Member {
	var members []model.Member
	for _, name := range clusters {
		for i, s := range p.servers[name] {
			members = append(members, model.Member{
				Server: s,
				ID:     ServerID{Cluster: name, Number: i + 1, Name: s.Name, Addr: s.Addr},
				Role:   max(clusterRoles[p.types[name]], serverRoles[p.modes[s.Name]]),
			})
		}
	}
	return members
}

// find returns the server with this name or address, however it is spelt.
func (p *plan) find(server string, clusters ...Cluster) (model.Member, error) {
	parsed, _ := p.parser.Parse(server) // it may be a name that is no address
	for _, m := range p.members(clusters...) {
		if m.Name == server || len(parsed) == 1 && m.Addr == parsed[0].Addr {
			return m, nil
		}
	}
	return model.Member{}, fmt.Errorf("%w: %q", ErrUnknownServer, server)
}

// change edits the roster, wholly or not at all. The result takes effect at once
// if now is set, and otherwise at the next call.
func (c *Client) change(op string, now bool, edit func(*plan) error) error {
	r := &c.roster
	r.mu.Lock()
	next := r.clone()
	err := edit(&next)
	if c.closed.Load() {
		err = ErrClosed
	}
	if err != nil {
		r.mu.Unlock()
		return c.wrap(op, err)
	}
	listed := map[string]bool{}
	for _, m := range next.members(Alpha, Beta) {
		listed[m.Name] = true
	}
	maps.DeleteFunc(next.modes, func(name string, _ ServerMode) bool { return !listed[name] })
	wasComplete := r.lack() == 0
	r.plan = next
	r.unreviewed.Store(true)
	if now {
		c.applyAndUnlock()
		if wasComplete {
			c.reviewClusters()
		}
	} else {
		r.pending.Store(true)
		r.mu.Unlock()
	}
	return nil
}

// applyRegistered puts pending registrations into effect, as one change.
func (c *Client) applyRegistered() error {
	r := &c.roster
	r.mu.Lock()
	switch {
	case c.closed.Load():
		r.mu.Unlock()
		return ErrClosed
	case !r.pending.Load():
		r.mu.Unlock()
	case len(r.servers[Alpha])+len(r.servers[Beta]) == 0:
		r.mu.Unlock()
		return ErrNoServers
	default:
		c.applyAndUnlock()
	}
	return nil
}

// applyAndUnlock releases the roster before it logs, which runs users' code.
func (c *Client) applyAndUnlock() {
	r := &c.roster
	members := r.members(Alpha, Beta)
	c.fleet.SetMembers(members)
	c.strays.watch(members)
	r.pending.Store(false)
	changed := r.applied
	r.applied = true
	servers := r.servers
	r.mu.Unlock()
	if changed {
		c.log().Info("servers changed", "alpha", len(servers[Alpha]), "beta", len(servers[Beta]))
	}
	c.reviewAddresses(servers)
}
