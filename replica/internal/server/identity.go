package server

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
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
	heardAt   atomic.Int64 // when the process was last known to run
	// first is the first server in the list that is the same process, if there are several.
	first   atomic.Pointer[Server]
	settled atomic.Uint64 // the run that first was found for
}

// Heard notes that the server has answered a request that was sent at the given
// instant. It is called regularly while the client is in use.
func (s *Server) Heard(asked time.Duration) {
	s.identity.heardAt.Store(int64(asked))
	s.closeSpares(spareIdle, asked)
}

// planRecheck does nothing for an address that no resolver has a say in.
func (s *Server) planRecheck(info *pipe.Info) {
	addr := s.ID().Addr
	_, err := netip.ParseAddrPort(addr)
	if literal := err == nil || strings.HasPrefix(addr, "/"); literal && addr == info.Remote || info.StartedBy == 0 {
		return
	}
	s.identity.recheckAt.CompareAndSwap(0, int64(clock.Now()+recheckEvery-random.N(recheckEvery/8)))
}

// Recheck dials the server's name afresh, if that is due, and leaves the present
// connections if it leads elsewhere. It returns a short wait for the result.
func (s *Server) Recheck(others []*Server) (wait func()) {
	due := s.identity.recheckAt.Load()
	if due == 0 || int64(clock.Now()) < due || !s.identity.recheckAt.CompareAndSwap(due, 0) {
		return func() {}
	}
	patience, done := context.WithTimeout(s.env.Ctx, recheckPatience)
	s.env.Spawn(func() {
		defer done()
		known := s.Info()
		defer s.planRecheck(known)
		found, err := pipe.Identify(s.env.Ctx, &s.reach, known)
		if err != nil { // the connection that we have still works
			return
		}
		ambiguous := slices.ContainsFunc(others, func(other *Server) bool { return other != s && other.Info().Boot == known.Boot })
		if found.Boot == known.Boot && (!ambiguous || found.Remote == known.Remote) {
			return
		}
		moved := s.Link.Boot() == known.Boot && s.Link.Silence(clock.Now()) == 0 && s.identity.heardAt.Load() >= due
		s.info.Store(found)
		s.lostAt.Store(int64(found.At))
		if s.Reset(); moved || s.ranBeside(found) {
			s.watcher.Moved(s, found)
		}
	})
	return func() {
		<-patience.Done()
		done()
	}
}

// ranBeside reports whether a process was running while the server's last one
// still answered. The server has then not restarted: its name has moved.
func (s *Server) ranBeside(found *pipe.Info) bool {
	return found.StartedBy != 0 && int64(found.StartedBy) < s.identity.heardAt.Load()
}
