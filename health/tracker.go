// Package health decides whether a server may be used now.
//
// It is a state machine with no I/O and no clock of its own: every instant is
// passed in, as a reading of one monotonic clock. A server is up until it fails
// conclusively, or twice in a row. It is then down until a probe succeeds.
package health

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/backoff"
)

// strikeLimit is the number of consecutive inconclusive failures that mark a server down.
const strikeLimit = 2

// Tracker follows one server. It is safe for concurrent use.
type Tracker struct {
	down    atomic.Bool
	strikes atomic.Int32

	mu       sync.Mutex
	schedule backoff.Schedule
	stable   time.Duration
	state    State
}

// State is a Tracker at one instant. Instants are zero until they first happen.
type State struct {
	// Cause is the latest failure, kept after recovery.
	Cause error
	// DownAt and UpAt are the latest changes in each direction.
	DownAt, UpAt time.Duration
	// ProbedAt is when the latest probe began, and RetryAt when the next is due.
	ProbedAt, RetryAt time.Duration
	// Pause is the current backoff, zero while the server is up.
	Pause time.Duration
	// Probing is set while a probe runs.
	Probing bool
}

// New returns the tracker of a server that is up. Passing a probe proves
// little, so the schedule starts over only once the server has stayed up for stable.
func New(schedule backoff.Schedule, stable time.Duration) *Tracker {
	return &Tracker{schedule: schedule, stable: stable}
}

// Up reports whether the server may be used.
func (t *Tracker) Up() bool { return !t.down.Load() }

// State returns a snapshot.
func (t *Tracker) State() State {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.state
}

// Succeeded records an answer, which ends a run of failures.
func (t *Tracker) Succeeded() {
	if t.strikes.Load() != 0 {
		t.strikes.Store(0)
	}
}

// Failed records the loss of a connection that was opened at the given instant,
// and reports whether that marked the server down. Connections from before the
// last outage say nothing about the server as it is now, and are ignored.
func (t *Tracker) Failed(cause error, conclusive bool, opened, now time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.down.Load() || opened < t.state.DownAt {
		return false
	}
	t.state.Cause = cause
	if t.strikes.Add(1) < strikeLimit && !conclusive {
		return false
	}
	if now-t.state.UpAt >= t.stable {
		t.schedule.Reset()
	}
	t.state.DownAt = now
	t.pause(now)
	t.down.Store(true)
	return true
}

// BeginProbe reports whether the caller may probe the server, in which case it
// must call EndProbe. One probe runs at a time. It may run when the backoff has
// passed, or ahead of it if gap is positive and no probe began within gap.
func (t *Tracker) BeginProbe(gap, now time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	early := gap > 0 && (t.state.ProbedAt == 0 || now-t.state.ProbedAt >= gap)
	if t.Up() || t.state.Probing || (now < t.state.RetryAt && !early) {
		return false
	}
	t.state.Probing, t.state.ProbedAt = true, now
	return true
}

// EndProbe records the result of a probe. A failed early probe does not lengthen the backoff.
func (t *Tracker) EndProbe(cause error, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state.Probing = false
	if cause == nil {
		t.state.UpAt, t.state.Pause = now, 0
		t.strikes.Store(0)
		t.down.Store(false)
		return
	}
	t.state.Cause = cause
	if now >= t.state.RetryAt {
		t.pause(now)
	}
}

func (t *Tracker) pause(now time.Duration) {
	t.state.Pause = t.schedule.Next()
	t.state.RetryAt = now + t.state.Pause
}
