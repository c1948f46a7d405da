package server

import (
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
)

// ErrFlushRefused means that the server is up, and would not flush.
var ErrFlushRefused = errors.New("the server refused to flush")

// Flush empties the server. If it reports a delay, the server drops what is written
// until its clock ticks. It prefers a connection of its own, because a proxy hangs up on it.
func (s *Server) Flush() (delayed bool, err error) {
	if !s.Usable() {
		return false, s.DownError()
	}
	ask, info := s.askText, s.Info()
	if wire, err := pipe.Open(s.env.Ctx, &s.reach); err == nil {
		defer wire.Close()
		ask, info = func(command string) (meta.Reply, error) { return wire.Ask(s.env.Ctx, command) }, wire.Info
	} else if !s.Link.Connected() || s.Stats() == nil {
		return false, err
	}
	var reply meta.Reply
	if info.LeakyFlush {
		// This form takes effect at once too, and spares nothing. A managed service may refuse it.
		reply, err = ask("flush_all 1")
		delayed = reply.Status == meta.OK
	}
	if err == nil && !delayed {
		reply, err = ask("flush_all")
	}
	switch {
	case errors.Is(err, pipe.ErrHungUp) && s.Stats() != nil:
		return false, fmt.Errorf("%w: it hung up on flush_all, as a proxy does", ErrFlushRefused)
	case err != nil:
		return false, err
	case reply.Status != meta.OK:
		return false, fmt.Errorf("%w: %.120q", ErrFlushRefused, reply.Line)
	}
	return delayed, nil
}

// FlushForASecond outlasts a server that goes by the time of each item's last
// read, and notes some reads up to a second late.
func (s *Server) FlushForASecond() (delayed bool, err error) {
	if delayed, err = s.Flush(); !delayed {
		return false, err
	}
	s.AwaitTick()
	return s.Flush()
}

// AwaitTick returns once the server's clock has moved on, or it has failed.
func (s *Server) AwaitTick() {
	const lookEvery, patience = 25 * time.Millisecond, 3 * time.Second
	second := func() string { return s.Stats()["time"] }
	for first, began := second(), clock.Now(); first != "" && clock.Now()-began < patience; {
		if clock.Sleep(s.env.Ctx, lookEvery) != nil || second() != first {
			return
		}
	}
}

// Stats returns the server's statistics, or nil if it gives none.
func (s *Server) Stats() map[string]string {
	reply, _ := s.askText("stats") // a failure has none
	return reply.Stats
}

// askText sends a text command, and returns the server's answer, which may be a refusal.
func (s *Server) askText(command string) (meta.Reply, error) {
	g := s.env.Groups.Group()
	defer g.Release()
	call := s.Ask(g, &meta.Request{Op: meta.Text, Key: command})
	if call.Status == meta.Refused {
		return call.Reply, nil
	}
	return call.Reply, call.Err
}
