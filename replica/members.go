package replica

import (
	"slices"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/model"
)

// SetMembers replaces the servers. Those that stay keep their connections,
// health and hints. Calls must not overlap.
func (f *Fleet) SetMembers(members []model.Member) {
	old := f.layout.Load()
	next := f.newLayout(old, members)
	// Until the fleet is first used, it is still being configured.
	used := f.monitor.everUsed.Load()
	for _, m := range next.members {
		if used && next.mayGain(m, old) {
			m.hints.Fence(f.gained(m.server, old, next))
		}
	}
	f.layout.Store(next)
	for _, m := range next.members {
		m.journal.reread()
		m.scheduleProbe() // it may no longer be parked
	}
	for _, m := range old.members {
		if !next.has(m.server) {
			f.retire(m.server, used && next.byHash[m.hash] == nil)
		}
	}
	f.monitor.expire()
	if used && len(next.members) > 0 {
		f.wake()
	}
}

func (f *Fleet) newLayout(old *layout, members []model.Member) *layout {
	known := map[[2]string]*server{}
	for _, m := range old.members {
		known[[2]string{m.config.Name, m.config.Addr}] = m.server
	}
	l := &layout{byHash: map[uint64]*member{}}
	for side := range l.clusters {
		var configs []cluster.Server
		for _, config := range members {
			if (config.ID.Cluster == cluster.Beta) != (side == 1) || config.Role == model.Off {
				continue
			}
			s := known[[2]string{config.Name, config.Addr}]
			if s == nil {
				s = newServer(f, config.Server)
			}
			s.id.Store(&config.ID)
			s.parked.Store(config.Role == model.Parked)
			if config.Role == model.Parked {
				s.reset()
			}
			m := &member{
				server: s, config: config.Server, role: config.Role, tier: f.tierOf(&config),
				index: len(l.members), side: side, rank: len(configs),
			}
			configs = append(configs, config.Server)
			l.members, l.byHash[s.hash] = append(l.members, m), m
			l.clusters[side].members = append(l.clusters[side].members, m)
		}
		l.clusters[side].placement = cluster.NewPlacement(configs)
	}
	return l
}

func (f *Fleet) tierOf(m *model.Member) tier {
	switch {
	case m.Role == model.Fallback:
		return tierFallback
	case m.Role != model.Active:
		return tierNever
	case f.options.Prefer != "" && f.options.Prefer != m.ID.Cluster:
		return tierOther
	}
	return tierPreferred
}

func (l *layout) has(s *server) bool {
	m := l.byHash[s.hash]
	return m != nil && m.server == s
}

// mayGain reports whether m may hold keys that it did not hold in old. A server
// gains none if its cluster only grows, or if it held them all already.
func (l *layout) mayGain(m *member, old *layout) bool {
	if !old.has(m.server) {
		return true
	}
	peers := old.clusters[old.byHash[m.hash].side].members
	return len(peers) > 2 && slices.ContainsFunc(peers, func(was *member) bool {
		is := l.byHash[was.hash]
		return is == nil || is.side != m.side || is.config.Weight != was.config.Weight
	})
}

// gained returns the test for keys that s holds in next and did not in old.
// Whatever it has under them dates from an earlier layout, and missed the writes since.
func (f *Fleet) gained(s *server, old, next *layout) func(string) bool {
	return func(name string) bool {
		key, ok := f.options.Keys.FromName(name)
		before, after := old.locate(key.Hash), next.locate(key.Hash)
		return ok && !before.has(s) && after.has(s)
	}
}

// retire closes a server that has left the layout, once calls that still use it
// have had time to finish. With hinted set it also leaves word that the server
// misses every write from now on, for any client that has it later.
func (f *Fleet) retire(s *server, hinted bool) {
	retiring := f.spawn(func() {
		if hinted && !f.options.ReadOnly {
			_ = f.publish(f.holders(nil), s, hint.Record{Ranges: hint.All}) // the fence covers this client
		}
		_ = clock.Sleep(f.ctx, 2*f.options.Timeout)
		s.close()
		s.journal.abandon()
		s.hints.Discard()
	})
	if !retiring {
		s.close()
	}
}
