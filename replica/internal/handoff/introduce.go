package handoff

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// BeforeWrite returns the layout for a write of a user's. The first with each list
// announces it, and gives the servers their records, which takes a few round trips.
func (h *Handoff) BeforeWrite() (*layout.Layout, error) {
	l, err := h.Current()
	if err != nil || h.fleet.ReadOnly {
		return l, err
	}
	h.fleet.NoteWrite()
	r := h.fleet.Roster()
	if r.Prepared.Load() {
		return r.Layout, nil
	}
	r = h.lists.NoteWritten()
	h.preparing.Lock()
	if !r.Prepared.Load() {
		h.Review(r)
		r.Prepared.Store(true)
	}
	h.preparing.Unlock()
	return h.BeforeWrite()
}

// introduction is the pause before a client's first write, if it brings a new list of servers.
type introduction struct {
	over  atomic.Bool
	begin sync.Once
	done  chan struct{}
}

// Introduce comes before a write, and after Ready. If this client is the first of a
// deploy, it gives the others time to learn of its list, so that none of them reads
// a copy that the write passes by. It takes at most half of the time that ctx has left.
func (h *Handoff) Introduce(ctx context.Context) error {
	in := &h.introduction
	if in.over.Load() {
		return nil
	}
	in.begin.Do(func() {
		in.done = make(chan struct{})
		end := func() {
			in.over.Store(true)
			close(in.done)
		}
		announce := func() {
			defer end()
			if _, err := h.BeforeWrite(); err == nil && listIsNew(h.fleet.Roster()) {
				_ = clock.Sleep(h.fleet.Ctx, timing.Fresh)
			}
		}
		if !h.lists.Others().InUse() || !h.fleet.Spawn(announce) {
			end()
		}
	})
	var enough <-chan time.Time
	if deadline, ok := ctx.Deadline(); ok {
		enough = time.After(time.Until(deadline) / 2)
	}
	select {
	case <-in.done:
	case <-enough:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// listIsNew reports whether some list has come into use within the last two seconds.
func listIsNew(r *peers.Roster) bool {
	return slices.ContainsFunc(r.Peers, func(p *peers.Peer) bool {
		s := p.Status()
		return s != nil && p.Clock()/1000-int64(s.Term) <= 2
	})
}
