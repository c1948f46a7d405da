package replica

import (
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/read"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/sweep"
	"github.com/highread-go/memcache/replica/internal/write"
)

// Fleet is one client's view of its servers. It is safe for concurrent use.
type Fleet struct {
	env     *env.Env
	handoff *handoff.Handoff
	writer  *write.Writer
	reader  *read.Reader
	sweeper *sweep.Sweeper
}

// New returns a fleet with no servers.
func New(options model.Options) *Fleet {
	e := env.New(options)
	h := handoff.New(e)
	w := write.New(e, h)
	h.SettleWith(w)
	return &Fleet{env: e, handoff: h, writer: w, reader: read.New(e, h, w), sweeper: sweep.New(e, h, w)}
}

// SetMembers replaces the servers. Those that stay keep their connections,
// health and hints. Calls must not overlap.
func (f *Fleet) SetMembers(members []model.Member) {
	f.handoff.SetLayout(f.handoff.Layout().Next(members, f.env.Prefer, func(m model.Member) *server.Server {
		return server.New(f.env, m, f.handoff)
	}))
}

// Close fails every waiting call, and returns once background work has stopped.
// It must not run at the same time as SetMembers.
func (f *Fleet) Close() {
	f.handoff.Finish()
	f.env.Stop()
	for _, s := range f.handoff.Layout().Servers {
		s.Close()
	}
	f.env.Wait()
}

// Shed gives up for good on servers that have been silent for a second, so that
// a closing client's last writes hint them instead of waiting out a long timeout.
func (f *Fleet) Shed() {
	for _, s := range f.handoff.Layout().Servers {
		s.Shed(time.Second)
	}
}

// ResetConnections closes every connection, once it has answered what it was asked.
func (f *Fleet) ResetConnections() {
	for _, s := range f.handoff.Layout().Servers {
		s.Reset()
	}
}

// Rest closes every connection and stops polling, until the next call.
func (f *Fleet) Rest() {
	f.handoff.Rest()
	f.ResetConnections()
}

// Status returns the health of every server.
func (f *Fleet) Status() []model.Status { return f.handoff.Vitals() }

// Lists returns the lists of servers that clients have announced.
func (f *Fleet) Lists() []model.List { return f.handoff.Lists() }

// Locate returns the servers that hold key, in leader order.
func (f *Fleet) Locate(key keys.Key) ([]cluster.ID, error) {
	l, err := f.handoff.Current()
	if err != nil {
		return nil, err
	}
	copies := l.Locate(key.Hash)
	ids := make([]cluster.ID, copies.N)
	for i, m := range copies.All() {
		ids[i] = m.ID()
	}
	return ids, nil
}

// Reachable reports whether some copy of key is up.
func (f *Fleet) Reachable(key keys.Key) bool {
	copies := f.handoff.Layout().Locate(key.Hash)
	return copies.Usable() != 0
}
