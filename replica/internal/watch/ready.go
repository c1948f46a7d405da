package watch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// A client that makes fewer than busyCalls in timing.Fresh polls only the copies of
// each call's key, and a few other servers in turn.
const busyCalls, bystanders = 4, 2

// sparsePolls are those that calls make for themselves.
type sparsePolls struct {
	running atomic.Int32

	mu      sync.Mutex
	calls   int // since callsAt
	callsAt time.Duration
	turn    int // of the bystanders
}

// Ready returns once this client knows of every hint from more than a second ago,
// with the layout and the current instant. That takes a wait only for a client
// that is new or has been idle.
func (w *Watcher) Ready(ctx context.Context) (*layout.Layout, time.Duration, error) {
	return w.ready(ctx, nil)
}

// ReadyFor is Ready for the hints about one key, which may take fewer servers.
func (w *Watcher) ReadyFor(ctx context.Context, key keys.Key) (*layout.Layout, time.Duration, error) {
	return w.ready(ctx, &key.Hash)
}

// ReadyWithAll is Ready for work on the whole fleet. It also waits for the servers
// that are slow to answer a first poll, until they have done so or are down.
func (w *Watcher) ReadyWithAll(ctx context.Context) (*layout.Layout, error) {
	const lookEvery = 20 * time.Millisecond
	for {
		l, _, err := w.Ready(ctx)
		if err != nil || !slices.ContainsFunc(w.fleet.Roster().Usable(), func(p *peers.Peer) bool { return p.Trust.Unjudged() }) {
			return l, err
		}
		if err := clock.Sleep(ctx, lookEvery); err != nil {
			return nil, err
		}
	}
}

func (w *Watcher) ready(ctx context.Context, hash *uint64) (*layout.Layout, time.Duration, error) {
	if err := ctx.Err(); err != nil {
		return nil, 0, err
	}
	arrived := clock.Now()
	for now := arrived; ; now = clock.Now() {
		l, err := w.fleet.Current()
		if err != nil {
			return nil, 0, err
		}
		if int64(arrived) < w.freshUntil.Load() {
			if !w.used.Load() {
				w.Wake()
			}
			return l, now, nil
		}
		var (
			ownPolled <-chan struct{}
			allPolled = w.nextPoll() // which may come first, in a client that has just become busy
		)
		if hash != nil && len(l.Members) > layout.MaxCopies && w.sparse.running.Load() < 2*busyCalls {
			ownPolled = w.pollFor(*hash, arrived)
		} else {
			allPolled = w.Wake()
			if int64(arrived) < w.freshUntil.Load() { // a poll has just ended
				continue
			}
		}
		select {
		case <-allPolled:
		case <-ownPolled:
			if w.fleet.Roster().Layout == l {
				return l, clock.Now(), nil
			}
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		case <-w.fleet.Ctx.Done():
			return nil, 0, errs.ErrClosed
		}
	}
}

// pollFor polls a key's copies, unless that has just been done, and returns a
// channel that closes when they have been reviewed. A key's hints are on its
// copies, so no other server need hold the call up.
func (w *Watcher) pollFor(hash uint64, arrived time.Duration) <-chan struct{} {
	r := w.fleet.Roster()
	copies := r.Locate(hash)
	own := r.Where(func(p *peers.Peer) bool { return copies.Index(p.Server) >= 0 })
	needed := slices.DeleteFunc(slices.Clone(own), func(p *peers.Peer) bool { return arrived-p.Records().SyncedAt < timing.Fresh })
	count := bystanders
	if !w.everUsed.Swap(true) {
		count = len(r.Peers)
	} else if len(needed) == 0 {
		count = 0
	}
	rest, busy := w.sparse.next(r, own, count, arrived)
	if busy {
		w.Wake()
	}
	done := make(chan struct{})
	w.sparse.running.Add(1)
	w.fleet.Spawn(func() {
		defer w.sparse.running.Add(-1)
		w.pollAll(needed, rest, peers.Quick, 0)
		<-w.startReview(r, own)
		if w.afterPoll(r, needed, true) {
			w.KeepPolling()
		}
		close(done)
	})
	return done
}

// next counts a call, and returns some servers other than its own, and whether the client has become busy.
func (s *sparsePolls) next(r *peers.Roster, own []*peers.Peer, count int, now time.Duration) (rest []*peers.Peer, busy bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now-s.callsAt >= timing.Fresh {
		s.calls, s.callsAt = 0, now
	}
	s.calls++
	for i := 0; i < len(r.Peers) && len(rest) < count; i++ {
		s.turn++
		if p := r.Peers[s.turn%len(r.Peers)]; !slices.Contains(own, p) {
			rest = append(rest, p)
		}
	}
	return rest, s.calls >= busyCalls
}
