// Package watch keeps what a client knows of its servers less than a second old, and says which copies it may believe.
//
// While the client is in use it polls every journal (poll.go), and an idle client polls
// before each call (ready.go). After each poll comes a review (review.go): package status
// gives a verdict on each server, which this client acts on and stores for the others.
// Calls ask only for the result (standing.go).
package watch

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/lists"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// idlePolls is the number of polls with no call between them after which polling stops.
const idlePolls = 3

// Watcher is safe for concurrent use.
type Watcher struct {
	fleet *peers.Fleet
	lists *lists.Lists
	// work starts what a poll calls for, and reports whether there is any that this client can do.
	work func(*peers.Roster) bool

	polls    peers.Local[polling]
	reviewer reviewer
	sparse   sparsePolls

	freshUntil   atomic.Int64
	used         atomic.Bool // since the last poll
	everUsed     atomic.Bool
	resting      atomic.Bool
	runningSince atomic.Int64 // zero while it is stopped
	hurried      chan struct{}

	mu      sync.Mutex
	running bool
	polled  chan struct{} // closed at the end of the next poll
}

// New returns a watcher that has yet to poll. It calls work after each poll.
func New(fleet *peers.Fleet, ls *lists.Lists, work func(*peers.Roster) (busy bool)) *Watcher {
	return &Watcher{
		fleet: fleet, lists: ls, work: work, reviewer: reviewer{turn: env.NewGate()},
		hurried: make(chan struct{}, 1), polled: make(chan struct{}),
	}
}

// Hurry brings the next poll forward.
func (w *Watcher) Hurry() {
	select {
	case w.hurried <- struct{}{}:
	default:
	}
}

// Wake marks the client as in use, and returns a channel that closes after a poll.
func (w *Watcher) Wake() <-chan struct{} {
	w.used.Store(true)
	w.everUsed.Store(true)
	w.resting.Store(false)
	return w.KeepPolling()
}

// KeepPolling is Wake for work of the client's own.
func (w *Watcher) KeepPolling() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.running {
		w.running = w.fleet.Spawn(w.run)
	}
	return w.polled
}

// nextPoll returns a channel that closes after a poll, if there is one.
func (w *Watcher) nextPoll() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.polled
}

// Rest stops the polling, until the next call.
func (w *Watcher) Rest() { w.resting.Store(true) }

// EverUsed reports whether the client has made a call. Until then it is still being configured.
func (w *Watcher) EverUsed() bool { return w.everUsed.Load() }

// Busy reports whether the client has been in steady use for a second.
func (w *Watcher) Busy(now time.Duration) bool {
	since := w.runningSince.Load()
	return since != 0 && now-time.Duration(since) >= time.Second
}

func (w *Watcher) run() {
	w.runningSince.Store(int64(clock.Now()))
	next := time.NewTimer(timing.Poll)
	defer next.Stop()
	for quiet := 0; !w.stopIfResting(); quiet++ {
		select {
		case <-w.hurried:
		default:
		}
		began, r := clock.Now(), w.fleet.Roster()
		next.Reset(timing.Poll)
		w.pollEveryServer(r, int64(began) < w.freshUntil.Load())
		if w.used.Swap(false) {
			quiet = 0
		}
		busy := w.afterPoll(r, r.Peers, quiet < idlePolls)
		if !w.endPoll(began, busy || quiet < idlePolls) {
			return
		}
		select {
		case <-next.C:
		case <-w.hurried:
		case <-w.fleet.Ctx.Done():
			return
		}
	}
}

// pollEveryServer holds up no call that is relying on the last poll: neither for
// a server that is merely slow, whose hints arrive a little later, nor for a review.
func (w *Watcher) pollEveryServer(r *peers.Roster, reliedOn bool) {
	if !reliedOn {
		w.pollAll(r.Peers, nil, peers.Routine, 0)
		<-w.startReview(r, r.Peers)
		return
	}
	w.pollAll(r.Peers, nil, peers.Routine, timing.Silence)
	if !w.reviewer.turn.Locked() {
		w.startReview(r, r.Peers)
	}
}

// afterPoll starts whatever the records call for, and reports whether there is work that this client can do.
func (w *Watcher) afterPoll(r *peers.Roster, polled []*peers.Peer, inUse bool) (busy bool) {
	if !w.fleet.ReadOnly && !w.Guest(r) {
		w.lists.Renew(r, polled)
	}
	down := len(r.Peers) - len(r.Usable())
	// With half the fleet out of sight, so may be every holder of some hint.
	blind := down > 1 && 2*down >= len(r.Peers)
	for _, p := range r.Peers {
		switch missed := time.Duration(p.MissedAt.Load()); {
		case p.Usable():
			p.SetAdmitting(false)
		case missed != 0 && clock.Now()-missed < timing.WriterProbe:
			p.ProbeAgain(timing.WriterProbe)
		case inUse && (blind || p.Table.Active() || w.reviewer.withholds.Load()):
			p.ProbeAgain(timing.UrgentProbe)
		}
	}
	return w.work(r) || w.lists.Leaving() && w.lists.Others() != nil
}

// endPoll lets waiting calls go, and reports whether there will be another poll.
func (w *Watcher) endPoll(began time.Duration, more bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.freshUntil.Store(int64(began + timing.Fresh))
	return w.release(more || w.used.Load())
}

func (w *Watcher) stopIfResting() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.resting.Load() {
		return false
	}
	w.used.Store(false)
	return !w.release(false) // whoever waits starts the polling again
}

// release needs w.mu.
func (w *Watcher) release(running bool) bool {
	close(w.polled)
	w.polled, w.running = make(chan struct{}), running
	if !running {
		w.runningSince.Store(0)
	}
	return running
}
