package replica

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/health"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// server is the state of one memcached that outlives changes of layout.
type server struct {
	fleet *Fleet
	hash  uint64 // of its name; this is how hints and tokens refer to it
	reach pipe.Options
	link  *pipe.Link
	// Large values would hold up small requests, so they have a link for each direction.
	download, upload *pipe.Link
	identity         identity
	health           *health.Tracker
	hints            *hint.Table // what it is wrong about
	journal          journal     // the hints that it holds
	courier          courier

	id       atomic.Pointer[cluster.ID]
	info     atomic.Pointer[pipe.Info]
	parked   atomic.Bool
	emptyAt  atomic.Int64 // when it last greeted us holding nothing
	lostAt   atomic.Int64 // when it last failed or restarted
	struckAt atomic.Int64 // when a broken connection last counted against it

	errors, hedged, repaired atomic.Uint64

	mu     sync.Mutex
	timer  *time.Timer // of the next probe
	closed bool
}

func newServer(f *Fleet, config cluster.Server) *server {
	o := &f.options
	s := &server{
		fleet:  f,
		hash:   xxhash.Sum64String(config.Name),
		health: health.New(o.Backoff, max(2*time.Second, 4*o.Timeout)),
		hints:  hint.NewTable(&f.budget),
		reach:  f.reach(config),
	}
	s.link, s.download, s.upload = pipe.NewLink(&s.reach, s), pipe.NewLink(&s.reach, s), pipe.NewLink(&s.reach, s)
	s.hints.Passive = o.ReadOnly
	s.journal.init(s)
	return s
}

// reach returns the options for connecting to a server.
func (f *Fleet) reach(config cluster.Server) pipe.Options {
	o := &f.options
	return pipe.Options{
		Dial:        func(ctx context.Context) (net.Conn, error) { return o.Dial(ctx, config.Network, config.Addr) },
		TLS:         tlsFor(o.TLS, config),
		Username:    o.Username,
		Password:    o.Password,
		Prefix:      o.Keys.Namespace,
		Timeout:     o.Timeout,
		DialTimeout: o.DialTimeout,
	}
}

// tlsFor returns a configuration that checks this server's own host name.
func tlsFor(shared *tls.Config, config cluster.Server) *tls.Config {
	if shared == nil || shared.ServerName != "" {
		return shared
	}
	own := shared.Clone()
	own.ServerName, _, _ = net.SplitHostPort(config.Addr) // a socket has none
	return own
}

// usable reports whether requests may be sent to the server.
func (s *server) usable() bool { return s.health.Up() && !s.parked.Load() }

// Connected implements pipe.Observer.
func (s *server) Connected(info *pipe.Info) {
	if old := s.info.Swap(info); old != nil && old.Boot != info.Boot {
		s.lostAt.Store(int64(info.At))
		for _, link := range s.links() {
			if boot := link.Boot(); boot != 0 && boot != info.Boot {
				link.Reset()
			}
		}
		if s.ranBeside(info) {
			s.misdirected(info)
		}
	}
	s.planRecheck(info)
	if info.Empty {
		s.emptyAt.Store(int64(info.At))
	}
}

// Answered implements pipe.Observer.
func (s *server) Answered() { s.health.Succeeded() }

// Lost implements pipe.Observer. Only a broken connection gets a second chance:
// after a timeout or a failed dial, another try would make callers wait again.
func (s *server) Lost(err error, opened time.Duration) {
	now := clock.Now()
	s.errors.Add(1)
	s.lostAt.Store(int64(now))
	broken := errors.Is(err, pipe.ErrBroken)
	if broken {
		// Whatever broke one connection has most likely broken those beside it.
		if s.closeSpares(0, now); int64(opened) < s.struckAt.Load() {
			return
		}
		s.struckAt.Store(int64(now))
	}
	if s.health.Failed(err, !broken, opened, now) {
		s.announce(err)
		s.upload.Abort(err) // large writes would wait long to find out for themselves
		s.scheduleProbe()
	}
}

func (s *server) scheduleProbe() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer != nil {
		s.timer.Stop()
	}
	if !s.closed && !s.health.Up() {
		s.timer = time.AfterFunc(s.health.State().RetryAt-clock.Now(), func() { s.probe(0) })
	}
}

// probe tests a down server if it is due, or if gap is positive and has passed
// since the last probe. It returns a channel that closes when the probe that it
// started ends, or nil. The test is to read the server's journal, so its hints
// are known by the time that it is up.
func (s *server) probe(gap time.Duration) <-chan struct{} {
	if s.parked.Load() || !s.health.BeginProbe(gap, clock.Now()) {
		return nil
	}
	done := make(chan struct{})
	s.fleet.spawn(func() {
		defer close(done)
		began := clock.Now()
		err := s.journal.poll()
		if err == nil {
			if s.emptyAt.Load() > int64(began) {
				s.emptyAt.Store(int64(clock.Now())) // our writes have been passing it by until now
			}
			s.announce(nil) // before it can go down again
		}
		s.health.EndProbe(err, clock.Now())
		s.scheduleProbe()
	})
	return done
}

// announce reports a change of state. The cause is nil for a server that is up.
func (s *server) announce(cause error) {
	id, o := *s.id.Load(), &s.fleet.options
	s.fleet.events.post(func() {
		if cause == nil {
			o.Logger().Info("server up", "server", id.String())
		} else {
			o.Logger().Warn("server down", "server", id.String(), "error", cause)
		}
		o.OnStateChange(id, cause == nil, cause)
	})
}

var errParked = errors.New("set down by the operator")

// downError says why the server is not usable.
func (s *server) downError() error {
	if s.parked.Load() {
		return errParked
	}
	return fmt.Errorf("down: %w", s.health.State().Cause)
}

// blame puts the server's name on err.
func (s *server) blame(err error) error { return fmt.Errorf("%v: %w", s.id.Load(), err) }

func (s *server) status() model.Status {
	state, now := s.health.State(), clock.Now()
	status := model.Status{
		Server:  *s.id.Load(),
		Up:      s.usable(),
		Latency: s.link.AtLeast(now),
		Errors:  s.errors.Load(),
		Hedges:  s.hedged.Load(),
		Repairs: s.repaired.Load(),
	}
	if s.parked.Load() {
		status.Err = errParked
	} else if !status.Up {
		status.Err, status.Backoff, status.RetryIn = state.Cause, state.Pause, max(state.RetryAt-now, 0)
	}
	for _, link := range s.links() {
		if link.Connected() {
			status.Connections++
		}
	}
	if first := s.identity.first.Load(); first != nil && first != s {
		status.SameAs = *first.id.Load()
	}
	status.PendingHints, status.NeedsCleaning = s.hints.Pending()
	if cause := s.courier.stuck.Load(); cause != nil && status.NeedsCleaning {
		status.CleaningFailed = *cause
	}
	return status
}

func (s *server) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.scheduleProbe() // which now only stops the timer
	for _, link := range s.links() {
		link.Close()
	}
}
