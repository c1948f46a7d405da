package replica

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
)

const (
	// recheckEvery is how often a client in use makes sure that a server's name
	// still leads to the process that it is connected to.
	recheckEvery = 12 * time.Second
	// recheckPatience is how long the first call after a rest waits for that.
	recheckPatience = 100 * time.Millisecond
)

// identity is what is known of which process a server's name leads to.
type identity struct {
	recheckAt atomic.Int64 // zero while a recheck runs, and if none is needed
	polledAt  atomic.Int64 // when the process last answered a poll
	// first is the first server in the list that leads to the same process, if there are several.
	first atomic.Pointer[server]
	// compared is the run whose sameness to other servers is settled. It belongs to the monitor.
	compared uint64
}

// planRecheck does nothing for an address that no resolver has a say in.
func (s *server) planRecheck(info *pipe.Info) {
	addr := s.id.Load().Addr
	_, err := netip.ParseAddrPort(addr)
	if literal := err == nil || addr[0] == '/'; literal && addr == info.Remote || info.StartedBy == 0 {
		return
	}
	s.identity.recheckAt.CompareAndSwap(0, int64(info.At+recheckEvery-random.N(recheckEvery/8)))
}

// recheck dials the server's name afresh, if that is due, and leaves the
// present connections if it leads elsewhere. It returns a wait for that.
func (s *server) recheck() (wait func()) {
	due := s.identity.recheckAt.Load()
	if due == 0 || int64(clock.Now()) < due || !s.identity.recheckAt.CompareAndSwap(due, 0) {
		return func() {}
	}
	patience, done := context.WithTimeout(s.fleet.ctx, recheckPatience)
	s.fleet.spawn(func() {
		defer done()
		known := s.info.Load()
		wire, err := pipe.Open(s.fleet.ctx, &s.reach)
		if err != nil { // the connection that we have still works
			s.planRecheck(&pipe.Info{At: clock.Now(), StartedBy: known.StartedBy})
			return
		}
		wire.Close()
		// Containers that start together have the same process number and start time.
		ambiguous := s.fleet.layout.Load().countRuns(known.Boot) > 1
		if found := wire.Info; found.Boot != known.Boot || ambiguous && found.Remote != known.Remote {
			s.info.Store(found)
			s.lostAt.Store(int64(found.At))
			s.reset()
			s.misdirected(found)
		}
		s.planRecheck(wire.Info)
	})
	return func() {
		<-patience.Done()
		done()
	}
}

// ranBeside reports whether a process was running while the server's last one
// still answered. The server has then not restarted: its name has moved.
func (s *server) ranBeside(found *pipe.Info) bool {
	return found.StartedBy != 0 && int64(found.StartedBy) < s.identity.polledAt.Load()
}

// misdirected deals with a name that has moved to another process. What this
// client wrote meanwhile went to the old one, so the new one may be wrong about any key.
func (s *server) misdirected(found *pipe.Info) {
	f := s.fleet
	const slack = 5 * time.Second // StartedBy is late by up to three, and wroteAt early by one
	if int64(found.StartedBy-slack) > f.wroteAt.Load() {
		return
	}
	id := s.id.Load()
	f.events.post(func() {
		f.options.Logger().Warn("server's name leads to another process, which will be cleaned", "server", id.String())
	})
	p := publication{holders: f.holders(nil)}
	p.record(s, hint.Record{Ranges: hint.All})
	f.spawn(func() { p.wait() })
}

// noteWrite keeps wroteAt to the second, which spares most writes a shared store.
func (f *Fleet) noteWrite() {
	if now := int64(clock.Now()); now-f.wroteAt.Load() > int64(time.Second) {
		f.wroteAt.Store(now)
	}
}

func (l *layout) countRuns(boot uint64) (n int) {
	for _, m := range l.members {
		if info := m.info.Load(); info != nil && info.Boot == boot {
			n++
		}
	}
	return n
}

// findAliases notices servers that are one process under several names.
func (f *Fleet) findAliases(l *layout) {
	runs := map[uint64][]*member{}
	if !slices.ContainsFunc(l.members, func(m *member) bool { return m.link.Connected() && m.link.Boot() != m.identity.compared }) {
		return
	}
	for _, m := range l.members {
		if boot := m.link.Boot(); boot != 0 {
			runs[boot] = append(runs[boot], m)
		}
	}
	for boot, alike := range runs {
		if !slices.ContainsFunc(alike, func(m *member) bool { return m.identity.compared != boot }) {
			continue
		}
		processes, ok := f.tellApart(alike)
		if !ok {
			continue
		}
		for i, m := range alike {
			m.identity.compared = boot
			first := alike[slices.Index(processes, processes[i])]
			if first == m && !slices.Contains(processes[i+1:], processes[i]) {
				m.identity.first.Store(nil)
				continue
			}
			m.identity.first.Store(first.server)
			if first != m && !f.options.ReadOnly {
				f.aliased.Store(true)
			}
			if first != m {
				f.events.post(func() {
					f.options.Warn("two servers are one process, and count as one copy", "server", m.id.Load().String(), "same_as", first.id.Load().String())
				})
			}
		}
	}
}

// tellApart returns a label for the process behind each of some servers that
// describe themselves alike. Each adds its own label under one new key, and
// reads back the label of whichever came first. A read-only client goes by address.
func (f *Fleet) tellApart(alike []*member) (processes []string, ok bool) {
	processes = make([]string, len(alike))
	if len(alike) == 1 {
		return processes, true
	}
	if slices.ContainsFunc(alike, func(m *member) bool { return m.link.Silence(clock.Now()) > 0 }) {
		return nil, false
	}
	if f.options.ReadOnly {
		for i, m := range alike {
			processes[i] = m.info.Load().Remote
		}
		return processes, true
	}
	g := f.groups.Group()
	defer g.Release()
	key := keys.Probe + strconv.FormatUint(random.Uint64(), 36)
	calls := make([]*pipe.Call, len(alike))
	for i, m := range alike {
		m.link.Send(g, &meta.Request{Op: meta.Add, Key: key, Value: strconv.AppendInt(nil, int64(i), 10), Expiry: 3, Spare: m.neverEvicts()})
		calls[i] = m.link.Send(g, &meta.Request{Key: key, Want: meta.WantValue})
	}
	patience, cancel := context.WithTimeout(f.ctx, pollPatience)
	defer cancel()
	if g.WaitContext(patience) != nil || firstError(calls) != nil {
		return nil, false
	}
	for i, m := range alike {
		if processes[i] = string(calls[i].Value); !calls[i].OK() {
			processes[i] = m.info.Load().Remote // it has no room, so this is all there is to go by
		}
		m.link.Send(g, &meta.Request{Op: meta.Delete, Key: key})
	}
	return processes, true
}

// distinct leaves out each copy that is the same process as an earlier one.
func (c *copies) distinct() (kept copies) {
	for _, m := range c.all() {
		if !slices.ContainsFunc(kept.all(), m.sameProcess) {
			kept.at[kept.n] = m
			kept.n++
		}
	}
	return kept
}

// sameProcess reports whether other is m under another name.
func (m *member) sameProcess(other *member) bool {
	first := m.identity.first.Load()
	return first != nil && other != m && other.identity.first.Load() == first
}
