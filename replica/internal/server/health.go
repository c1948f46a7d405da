package server

import (
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/pipe"
)

const noSocketWarning = "no socket was found in the connection from Config.Dial, so a write that was given up may land later, " +
	"over a newer value: embed the net.Conn that it wraps, or give it a NetConn or SetLinger method"

// observer hears how the server's connections fare.
type observer struct{ *Server }

func (s observer) Connected(info *pipe.Info) {
	if old := s.info.Swap(info); old != nil && old.Boot != info.Boot {
		s.lostAt.Store(int64(info.At))
		for _, link := range s.links() {
			if boot := link.Boot(); boot != 0 && boot != info.Boot {
				link.Reset()
			}
		}
		if s.ranBeside(info) {
			s.watcher.Moved(s.Server, info)
		}
	}
	if info.NoSocket {
		s.env.Post(func() { s.env.Warn(noSocketWarning) })
	}
	s.planRecheck(info)
}

func (s observer) Answered() { s.health.Succeeded() }

// Lost gives only a broken connection a second chance: after a timeout or a
// failed dial, another try would make callers wait again.
func (s observer) Lost(err error, opened time.Duration) {
	now := clock.Now()
	s.errors.Add(1)
	s.lostAt.Store(int64(now))
	broken := errors.Is(err, pipe.ErrBroken)
	if broken {
		// Whatever broke one connection has most likely broken those beside it.
		s.closeSpares(0, now)
		if int64(opened) < s.struckAt.Load() {
			return
		}
		s.struckAt.Store(int64(now))
	}
	if s.health.Failed(err, !broken, opened, now) {
		s.report(err)
		s.upload.Abort(err) // large writes would wait long to find out for themselves
		s.scheduleProbe()
	}
}

func (s *Server) scheduleProbe() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer != nil {
		s.timer.Stop()
	}
	if !s.closed && !s.health.Up() {
		s.timer = time.AfterFunc(s.health.State().RetryAt-clock.Now(), func() { s.Probe(0) })
	}
}

// Probe tests a down server if it is due, or if gap is positive and has passed
// since the last probe. It returns a channel that closes when the probe that it
// started ends, or nil.
func (s *Server) Probe(gap time.Duration) <-chan struct{} {
	if s.parked.Load() || !s.health.BeginProbe(gap, clock.Now()) {
		return nil
	}
	done := make(chan struct{})
	s.env.Spawn(func() {
		defer close(done)
		err := s.watcher.Admit(s)
		if err == nil {
			s.report(nil) // before it can go down again
		}
		s.health.EndProbe(err, clock.Now())
		s.scheduleProbe()
	})
	return done
}

// ProbeAgain is Probe that lets the first pause run its course. Otherwise a server
// that passes its probes and fails under traffic would come back every few seconds.
func (s *Server) ProbeAgain(gap time.Duration) {
	if state := s.health.State(); state.ProbedAt > state.DownAt {
		s.Probe(gap)
	}
}

// report tells the user of a change of state. The cause is nil for a server that is up.
func (s *Server) report(cause error) {
	id := s.ID()
	s.env.Post(func() {
		if cause == nil {
			s.env.Logger().Info("server up", "server", id.String())
		} else {
			s.env.Logger().Warn("server down", "server", id.String(), "error", cause)
		}
		s.env.OnStateChange(id, cause == nil, cause)
	})
}
