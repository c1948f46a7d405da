package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

const (
	// pollEvery is the interval between two looks at every server's journal.
	pollEvery = 300 * time.Millisecond
	// pollPatience is how long a poll waits for a silent server. A busy client's
	// poll thus always ends before the one before it is too old.
	pollPatience = 400 * time.Millisecond
	// freshFor is how long calls may rely on a poll, from its start.
	freshFor = 950 * time.Millisecond
	// idlePolls is the number of polls with no call between them after which polling stops.
	idlePolls = 3
	// urgentProbeGap caps the backoff of a server that has hints waiting, or may
	// hold some that no other does, however long its outage has been.
	urgentProbeGap = 3 * time.Second
)

// monitor polls the journals while the client is in use.
type monitor struct {
	freshUntil atomic.Int64
	used       atomic.Bool // since the last poll
	everUsed   atomic.Bool
	resting    atomic.Bool
	hurry      chan struct{}

	mu      sync.Mutex
	running bool
	polled  chan struct{} // closed at the end of the next poll
}

func (m *monitor) init() {
	m.hurry, m.polled = make(chan struct{}, 1), make(chan struct{})
}

// expire brings the next poll forward.
func (m *monitor) expire() {
	select {
	case m.hurry <- struct{}{}:
	default:
	}
}

// Ready returns once this client knows of every hint from more than a second
// ago. That takes a wait only for a client that is new or has been idle.
func (f *Fleet) Ready(ctx context.Context) error {
	_, _, err := f.ready(ctx)
	return err
}

// ready is Ready that also returns the layout and the current instant.
func (f *Fleet) ready(ctx context.Context) (*layout, time.Duration, error) {
	if err := ctx.Err(); err != nil {
		return nil, 0, err
	}
	m, arrived := &f.monitor, clock.Now()
	for now := arrived; ; now = clock.Now() {
		l, err := f.current()
		if err != nil {
			return nil, 0, err
		}
		if int64(arrived) < m.freshUntil.Load() {
			if !m.used.Load() {
				f.wake()
			}
			return l, now, nil
		}
		polled := f.wake()
		if int64(arrived) < m.freshUntil.Load() {
			continue
		}
		select {
		case <-polled:
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		case <-f.ctx.Done():
		}
	}
}

// wake marks the client as in use, and returns a channel that closes after a poll.
func (f *Fleet) wake() <-chan struct{} {
	m := &f.monitor
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used.Store(true)
	m.everUsed.Store(true)
	m.resting.Store(false)
	if !m.running {
		m.running = f.spawn(f.watch)
	}
	return m.polled
}

func (f *Fleet) watch() {
	m := &f.monitor
	f.repairs.postponeAudit()
	next := time.NewTimer(pollEvery)
	defer next.Stop()
	for quiet := 0; ; quiet++ {
		if m.stopIfResting() {
			return
		}
		began, l := clock.Now(), f.layout.Load()
		next.Reset(pollEvery)
		f.pollAll(l, int64(began) < m.freshUntil.Load())
		f.findAliases(l)
		if m.used.Swap(false) {
			quiet = 0
		}
		busy := f.tend(l, quiet < idlePolls)

		m.mu.Lock()
		m.freshUntil.Store(int64(began + freshFor))
		close(m.polled)
		m.polled = make(chan struct{})
		m.running = busy || quiet < idlePolls || m.used.Load()
		running := m.running
		m.mu.Unlock()
		if !running {
			return
		}
		select {
		case <-next.C:
		case <-m.hurry:
		case <-f.ctx.Done():
			return
		}
	}
}

func (m *monitor) stopIfResting() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.running = !m.resting.Load(); !m.running {
		m.used.Store(false)
		close(m.polled) // whoever waits starts the monitor again
		m.polled = make(chan struct{})
	}
	return !m.running
}

// pollAll returns when every usable server has answered, failed, or been silent
// for too long. If calls are relying on the last poll, a server that is merely
// slow does not get to hold them up either; its hints arrive a little later.
func (f *Fleet) pollAll(l *layout, reliedOn bool) {
	began := clock.Now()
	answers := make(chan *member, len(l.members))
	waiting := map[*member]bool{}
	for _, m := range l.members {
		if !m.usable() {
			m.journal.abandon()
		} else if m.journal.polling.CompareAndSwap(false, true) {
			waiting[m] = f.spawn(func() {
				awaitRecheck := m.recheck()
				if asked := clock.Now(); m.journal.poll() == nil { // the link has reported any failure
					m.identity.polledAt.Store(int64(asked))
					m.closeSpares(spareIdle, asked)
				}
				awaitRecheck()
				m.journal.polling.Store(false)
				answers <- m
			})
		}
	}
	check := time.NewTicker(pollPatience / 8)
	defer check.Stop()
	for len(waiting) > 0 {
		select {
		case m := <-answers:
			delete(waiting, m)
		case <-check.C:
			for m := range waiting {
				if now := clock.Now(); m.link.Silence(now) >= pollPatience || reliedOn && now-began >= pollPatience {
					delete(waiting, m)
				}
			}
		case <-f.ctx.Done():
			return
		}
	}
}

// tend starts whatever hints call for, and reports whether any can be delivered.
func (f *Fleet) tend(l *layout, inUse bool) (busy bool) {
	down := 0
	for _, m := range l.members {
		if !m.usable() {
			down++
		}
	}
	// With half the fleet out of sight, so may be every holder of some hint.
	blind := down > 1 && 2*down >= len(l.members)
	for _, m := range l.members {
		// The first pause is always served in full, or a server that passes its
		// probes and fails under traffic would come back every few seconds.
		if state := m.health.State(); inUse && (blind || m.hints.Active()) && state.ProbedAt > state.DownAt {
			m.probe(urgentProbeGap)
		}
		if f.options.ReadOnly || !m.hints.Active() {
			continue
		}
		if m.hints.Orphaned() {
			m.courier.republish(m.server)
		}
		if m.usable() {
			m.courier.start(m.server)
			busy = busy || m.courier.stuck.Load() == nil
		}
	}
	return busy
}
