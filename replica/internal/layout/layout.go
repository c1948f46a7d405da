package layout

import (
	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/server"
)

// Layout is the servers and their roles. It never changes; it is replaced.
type Layout struct {
	// Members are alpha's, then beta's, and Servers are the same without their roles.
	Members []*Member
	Servers []*server.Server

	clusters [2]struct {
		members   []*Member
		placement cluster.Placement
	}
	byHash map[uint64]*Member
}

// Member is a server's place in one layout.
type Member struct {
	*server.Server
	Config cluster.Server
	Role   model.Role
	Tier   Tier
	Index  int // in Members
	Side   int // 0 for alpha, 1 for beta
	Rank   int // in its cluster
}

// A Tier is how willingly a copy is read. Lower tiers are asked first.
type Tier uint8

// The tiers.
const (
	Preferred Tier = iota
	Other
	Fallback
	Never
)

// Next returns the layout of a new list. Servers that stay keep their state, and
// add makes the others.
func (l *Layout) Next(members []model.Member, prefer cluster.Name, add func(model.Member) *server.Server) *Layout {
	known := map[[2]string]*server.Server{}
	for _, m := range l.Members {
		known[[2]string{m.Config.Name, m.Config.Addr}] = m.Server
	}
	next := &Layout{byHash: map[uint64]*Member{}}
	for side := range next.clusters {
		var configs []cluster.Server
		for _, config := range members {
			if (config.ID.Cluster == cluster.Beta) != (side == 1) || config.Role == model.Off {
				continue
			}
			s := known[[2]string{config.Name, config.Addr}]
			if s == nil {
				s = add(config)
			}
			s.Assign(config)
			m := &Member{
				Server: s, Config: config.Server, Role: config.Role, Tier: tierOf(&config, prefer),
				Index: len(next.Members), Side: side, Rank: len(configs),
			}
			configs = append(configs, config.Server)
			next.Members, next.Servers, next.byHash[s.Hash] = append(next.Members, m), append(next.Servers, s), m
			next.clusters[side].members = append(next.clusters[side].members, m)
		}
		next.clusters[side].placement = cluster.NewPlacement(configs)
	}
	return next
}

func tierOf(m *model.Member, prefer cluster.Name) Tier {
	switch {
	case m.Role == model.Fallback:
		return Fallback
	case m.Role != model.Active:
		return Never
	case prefer != "" && prefer != m.ID.Cluster:
		return Other
	}
	return Preferred
}

// Named returns the member whose name has this hash, or nil.
func (l *Layout) Named(hash uint64) *Member { return l.byHash[hash] }

// Has reports whether s is one of the members.
func (l *Layout) Has(s *server.Server) bool {
	m := l.byHash[s.Hash]
	return m != nil && m.Server == s
}

// Size returns the number of servers in a cluster.
func (l *Layout) Size(side int) int { return len(l.clusters[side].members) }

// Locate returns a key's copies. They alternate between the clusters, and the
// hash's lowest bit says which comes first, so that leaders are spread evenly.
func (l *Layout) Locate(hash uint64) (c Copies) {
	a, b := &l.clusters[hash&1], &l.clusters[^hash&1]
	a1, a2 := a.placement.Place(hash)
	b1, b2 := b.placement.Place(hash)
	c.add(a.members, a1)
	c.add(b.members, b1)
	c.add(a.members, a2)
	c.add(b.members, b2)
	return c
}
