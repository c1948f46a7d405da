package replica

import (
	"slices"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

const maxCopies = 4

// layout is the servers and their roles. It never changes; it is replaced.
type layout struct {
	members  []*member // alpha's, then beta's
	clusters [2]struct {
		members   []*member
		placement cluster.Placement
	}
	byHash map[uint64]*member
}

// member is a server's place in one layout.
type member struct {
	*server
	config cluster.Server
	role   model.Role
	index  int // in layout.members
	side   int // 0 for alpha, 1 for beta
	rank   int // in its cluster
	tier   tier
}

// A tier is how willingly a copy is read. Lower tiers are asked first.
type tier uint8

const (
	tierPreferred tier = iota
	tierOther
	tierFallback
	tierVouched // hinted, but right if its CAS is the one vouched for
	tierNever
)

// copies are the servers of one key, in leader order.
type copies struct {
	n  int
	at [maxCopies]*member
}

func (c *copies) all() []*member { return c.at[:c.n] }

// locate returns a key's copies. They alternate between the clusters, and the
// hash's lowest bit says which comes first, so that leaders are spread evenly.
func (l *layout) locate(hash uint64) (c copies) {
	a, b := &l.clusters[hash&1], &l.clusters[^hash&1]
	a1, a2 := a.placement.Place(hash)
	b1, b2 := b.placement.Place(hash)
	c.add(a.members, a1)
	c.add(b.members, b1)
	c.add(a.members, a2)
	c.add(b.members, b2)
	return c
}

func (c *copies) add(members []*member, i int) {
	if i >= 0 {
		c.at[c.n] = members[i]
		c.n++
	}
}

func (c *copies) has(s *server) bool {
	return slices.ContainsFunc(c.all(), func(m *member) bool { return m.server == s })
}

// Locate returns the servers that hold key, in leader order.
func (f *Fleet) Locate(key keys.Key) ([]cluster.ID, error) {
	l, err := f.current()
	if err != nil {
		return nil, err
	}
	c := l.locate(key.Hash)
	ids := make([]cluster.ID, c.n)
	for i, m := range c.all() {
		ids[i] = *m.id.Load()
	}
	return ids, nil
}
