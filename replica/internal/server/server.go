package server

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/health"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
)

// Watcher has a say in a server's life. Its methods are called with no lock held.
type Watcher interface {
	// Admit tests a server that is down. With nil, it is up.
	Admit(*Server) error
	// Moved says that the server's name now leads to a process that was already
	// running. It must not block.
	Moved(s *Server, found *pipe.Info)
}

// Server outlives changes of the list that it is in. It is safe for concurrent use.
type Server struct {
	// LeftOutAt is when a write last went on without it, because it lagged.
	LeftOutAt atomic.Int64

	// Hash is of its name. Hints and tokens refer to it by that.
	Hash uint64
	// Link carries everything but large values, which would hold up the rest.
	// Those are read over Download, and written over the link that LinkFor returns.
	Link, Download *pipe.Link
	// The counters are for Vitals.
	Hedges, Repairs, Compared, Differed atomic.Uint64

	env      *env.Env
	watcher  Watcher
	reach    pipe.Options
	upload   *pipe.Link
	health   *health.Tracker
	identity identity

	id       atomic.Pointer[cluster.ID]
	info     atomic.Pointer[pipe.Info]
	parked   atomic.Bool
	lostAt   atomic.Int64 // when it last failed or restarted
	struckAt atomic.Int64 // when a broken connection last counted against it
	errors   atomic.Uint64

	mu     sync.Mutex
	timer  *time.Timer // of the next probe
	closed bool
}

// New returns a server that is up, and has not been dialled.
func New(e *env.Env, member model.Member, watcher Watcher) *Server {
	s := &Server{
		Hash:    xxhash.Sum64String(member.Name),
		env:     e,
		watcher: watcher,
		reach:   reach(&e.Options, member.Server),
		health:  health.New(e.Backoff, max(2*time.Second, 4*e.Timeout)),
	}
	s.id.Store(&member.ID)
	s.Link = pipe.NewLink(&s.reach, &e.Convoy, observer{s})
	s.Download, s.upload = s.Link.Spare(), s.Link.Spare()
	return s
}

// Assign gives the server its place in a new list.
func (s *Server) Assign(member model.Member) {
	s.id.Store(&member.ID)
	if s.parked.Store(member.Role == model.Parked); member.Role == model.Parked {
		s.Reset()
	}
	s.scheduleProbe() // it may no longer be parked
}

// ID identifies the server in errors and logs.
func (s *Server) ID() cluster.ID { return *s.id.Load() }

// Info is what the server said when it was last greeted. It is zero before that.
func (s *Server) Info() *pipe.Info {
	if info := s.info.Load(); info != nil {
		return info
	}
	return &unknown
}

var unknown pipe.Info

// Usable reports whether requests may be sent to the server.
func (s *Server) Usable() bool { return s.health.Up() && !s.parked.Load() }

// LostAt is when the server last failed or restarted.
func (s *Server) LostAt() time.Duration { return time.Duration(s.lostAt.Load()) }

// Clock estimates the time on the server, in Unix milliseconds. Two clients'
// estimates differ by less than a second, whatever their own clocks say.
func (s *Server) Clock() int64 {
	info := s.Info()
	if info.Time == 0 {
		return time.Now().UnixMilli()
	}
	return info.Time*1000 + (clock.Now() - info.At).Milliseconds()
}

var errParked = errors.New("set down by the operator")

// DownError says why the server is not usable.
func (s *Server) DownError() error {
	if s.parked.Load() {
		return errParked
	}
	return fmt.Errorf("down: %w", s.health.State().Cause)
}

// Blame puts the server's name on err.
func (s *Server) Blame(err error) error { return fmt.Errorf("%v: %w", s.ID(), err) }

// Vitals returns the server's health, but for its hints.
func (s *Server) Vitals() model.Status {
	state, now := s.health.State(), clock.Now()
	status := model.Status{
		Server:   s.ID(),
		Up:       s.Usable(),
		Latency:  s.Link.AtLeast(now),
		Errors:   s.errors.Load(),
		Hedges:   s.Hedges.Load(),
		Repairs:  s.Repairs.Load(),
		Compared: s.Compared.Load(),
		Differed: s.Differed.Load(),
	}
	if s.parked.Load() {
		status.Err = errParked
	} else if !status.Up {
		status.Err, status.Backoff, status.RetryIn = state.Cause, state.Pause, max(state.RetryAt-now, 0)
		status.DownSince = time.Now().Add(state.DownAt - now).Round(time.Millisecond)
	}
	for _, link := range s.links() {
		if link.Connected() {
			status.Connections++
		}
	}
	if first := s.identity.first.Load(); first != nil && first != s {
		status.SameAs = first.ID()
	}
	return status
}

// Shed closes a server for good if it has been silent for longer than patience.
func (s *Server) Shed(patience time.Duration) {
	if s.Link.Silence(clock.Now()) > patience {
		s.parked.Store(true)
		s.Close()
	}
}

// Close fails every waiting request, and every later one.
func (s *Server) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.scheduleProbe() // which now only stops the timer
	for _, link := range s.links() {
		link.Close()
	}
}
