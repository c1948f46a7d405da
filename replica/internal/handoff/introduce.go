package handoff

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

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
			if _, err := h.BeforeWrite(); err == nil && h.roster.Load().listIsNew() {
				_ = clock.Sleep(h.env.Ctx, LearnTime)
			}
		}
		beside := slices.ContainsFunc(deref(h.others.Load()), func(other otherList) bool { return other.inUse && !other.leaving })
		if !beside || !h.env.Spawn(announce) {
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
func (r *roster) listIsNew() bool {
	return slices.ContainsFunc(r.peers, func(p *peer) bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.record.Status != nil && p.Clock()/1000-int64(p.record.Term) <= 2
	})
}
