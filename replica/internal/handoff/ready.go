package handoff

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
)

const (
	// pollEvery is the interval between two polls of every server.
	pollEvery = 300 * time.Millisecond
	// pollPatience is how long a poll waits for a silent server. A busy client's
	// poll thus always ends before the one before it is too old.
	pollPatience = 400 * time.Millisecond
	// freshFor is how long calls may rely on a poll, from its start.
	freshFor = 950 * time.Millisecond
	// LearnTime is how long it takes every client to learn of a hint.
	LearnTime = freshFor
	// idlePolls is the number of polls with no call between them after which polling stops.
	idlePolls = 3
	// urgentProbeGap caps the backoff of a server that has hints waiting, or may
	// hold some that no other does, however long its outage has been.
	urgentProbeGap = 3 * time.Second
	// writerProbeGap caps it while this client is missing the server, which can keep it out of reads for all.
	writerProbeGap = time.Second

	// A client that makes fewer than busyCalls in freshFor polls only the copies of
	// each call's key, and bystanders other servers in turn.
	busyCalls  = 4
	bystanders = 2
)

// monitor polls every server while the client is in use.
type monitor struct {
	freshUntil   atomic.Int64
	used         atomic.Bool // since the last poll
	everUsed     atomic.Bool
	resting      atomic.Bool
	runningSince atomic.Int64 // zero while it is stopped
	pollers      atomic.Int32 // the calls that are polling for themselves
	hurried      chan struct{}

	mu      sync.Mutex
	running bool
	polled  chan struct{} // closed at the end of the next poll
	calls   int           // that have found it stopped, since callsAt
	callsAt time.Duration
	turn    int // of the bystanders
}

func (m *monitor) init() {
	m.hurried, m.polled = make(chan struct{}, 1), make(chan struct{})
}

// hurry brings the next poll forward.
func (m *monitor) hurry() {
	select {
	case m.hurried <- struct{}{}:
	default:
	}
}

// Ready returns once this client knows of every hint from more than a second ago,
// with the layout and the current instant. That takes a wait only for a client
// that is new or has been idle.
func (h *Handoff) Ready(ctx context.Context) (*layout.Layout, time.Duration, error) {
	return h.ready(ctx, nil)
}

// ReadyWithAll is Ready for work on the whole fleet. It also waits for the servers
// that are slow to answer a first poll, until they have done so or are down.
func (h *Handoff) ReadyWithAll(ctx context.Context) (*layout.Layout, error) {
	const lookEvery = 20 * time.Millisecond
	for {
		l, _, err := h.Ready(ctx)
		if err != nil || !slices.ContainsFunc(h.roster.Load().usable(), func(p *peer) bool { return p.unjudged.Load() }) {
			return l, err
		}
		if err := clock.Sleep(ctx, lookEvery); err != nil {
			return nil, err
		}
	}
}

// ReadyFor is Ready for the hints about one key, which may take fewer servers.
func (h *Handoff) ReadyFor(ctx context.Context, key keys.Key) (*layout.Layout, time.Duration, error) {
	return h.ready(ctx, &key.Hash)
}

func (h *Handoff) ready(ctx context.Context, hash *uint64) (*layout.Layout, time.Duration, error) {
	if err := ctx.Err(); err != nil {
		return nil, 0, err
	}
	m, arrived := &h.monitor, clock.Now()
	for now := arrived; ; now = clock.Now() {
		l, err := h.Current()
		if err != nil {
			return nil, 0, err
		}
		if int64(arrived) < m.freshUntil.Load() {
			if !m.used.Load() {
				h.wake()
			}
			return l, now, nil
		}
		var polled <-chan struct{}
		few := hash != nil && len(l.Members) > layout.MaxCopies && m.pollers.Load() < 2*busyCalls
		if few {
			polled = h.pollFor(*hash, arrived)
		} else if polled = h.wake(); int64(arrived) < m.freshUntil.Load() {
			continue
		}
		select {
		case <-polled:
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		case <-h.env.Ctx.Done():
			return nil, 0, errs.ErrClosed
		}
		if few && h.Layout() == l {
			return l, clock.Now(), nil
		}
	}
}

// pollFor polls a key's copies, unless that has just been done, and returns a
// channel that closes when they have been reviewed. A key's hints are on its
// copies, so no other server need hold the call up.
func (h *Handoff) pollFor(hash uint64, arrived time.Duration) <-chan struct{} {
	r, m := h.roster.Load(), &h.monitor
	copies := r.Locate(hash)
	var own, needed, rest []*peer
	for _, c := range copies.All() {
		p := r.peers[c.Index]
		if own = append(own, p); arrived-time.Duration(p.syncedAt.Load()) >= freshFor {
			needed = append(needed, p)
		}
	}
	m.mu.Lock()
	if arrived-m.callsAt >= freshFor {
		m.calls, m.callsAt = 0, arrived
	}
	m.calls++
	busy, count := m.calls >= busyCalls, bystanders
	if !m.everUsed.Swap(true) {
		count = len(r.peers)
	}
	for i := 0; i < len(r.peers) && len(rest) < count && len(needed) > 0; i++ {
		m.turn++
		if p := r.peers[m.turn%len(r.peers)]; copies.Index(p.Server) < 0 {
			rest = append(rest, p)
		}
	}
	m.mu.Unlock()
	if busy {
		h.wake()
	}
	done := make(chan struct{})
	m.pollers.Add(1)
	h.env.Spawn(func() {
		defer m.pollers.Add(-1)
		h.pollAll(needed, rest, quick, 0)
		<-h.startReview(r, own)
		h.lists.renew(h, needed)
		if h.tend(r, true) {
			h.keepPolling()
		}
		close(done)
	})
	return done
}

// wake marks the client as in use, and returns a channel that closes after a poll.
func (h *Handoff) wake() <-chan struct{} {
	m := &h.monitor
	m.used.Store(true)
	m.everUsed.Store(true)
	m.resting.Store(false)
	return h.keepPolling()
}

// keepPolling is wake for work of the client's own.
func (h *Handoff) keepPolling() <-chan struct{} {
	m := &h.monitor
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.running {
		m.running = h.env.Spawn(h.watch)
	}
	return m.polled
}

// Rest stops the polling, until the next call.
func (h *Handoff) Rest() { h.monitor.resting.Store(true) }

// Busy reports whether the client has been in steady use for a second.
func (h *Handoff) Busy(now time.Duration) bool {
	since := h.monitor.runningSince.Load()
	return since != 0 && now-time.Duration(since) >= time.Second
}

func (h *Handoff) watch() {
	m := &h.monitor
	m.runningSince.Store(int64(clock.Now()))
	next := time.NewTimer(pollEvery)
	defer next.Stop()
	for quiet := 0; !m.stopIfResting(); quiet++ {
		select {
		case <-m.hurried:
		default:
		}
		began := clock.Now()
		next.Reset(pollEvery)
		r := h.pollEveryServer(int64(began) < m.freshUntil.Load())
		if m.used.Swap(false) {
			quiet = 0
		}
		busy := h.tend(r, quiet < idlePolls)
		if !m.endPoll(began, busy || quiet < idlePolls) {
			return
		}
		select {
		case <-next.C:
		case <-m.hurried:
		case <-h.env.Ctx.Done():
			return
		}
	}
}

// pollEveryServer holds up no call that is relying on the last poll: neither for
// a server that is merely slow, whose hints arrive a little later, nor for a review.
func (h *Handoff) pollEveryServer(reliedOn bool) *roster {
	r := h.roster.Load()
	if !reliedOn {
		h.pollAll(r.peers, nil, routine, 0)
		<-h.startReview(r, r.peers)
	} else {
		h.pollAll(r.peers, nil, routine, pollPatience)
		if len(h.reviewer.turn) == 0 { // or else one is under way
			h.startReview(r, r.peers)
		}
	}
	h.lists.renew(h, r.peers)
	return r
}

// endPoll lets waiting calls go, and reports whether there will be another poll.
func (m *monitor) endPoll(began time.Duration, more bool) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.freshUntil.Store(int64(began + freshFor))
	return m.release(more || m.used.Load())
}

func (m *monitor) stopIfResting() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.resting.Load() {
		return false
	}
	m.used.Store(false)
	return !m.release(false) // whoever waits starts the monitor again
}

// release needs m.mu.
func (m *monitor) release(running bool) bool {
	close(m.polled)
	m.polled, m.running = make(chan struct{}), running
	if !running {
		m.runningSince.Store(0)
	}
	return running
}

// tend starts whatever hints call for, and reports whether there is work that this client can do.
func (h *Handoff) tend(r *roster, inUse bool) (busy bool) {
	down := len(r.peers) - len(r.usable())
	// With half the fleet out of sight, so may be every holder of some hint.
	blind := down > 1 && 2*down >= len(r.peers)
	for _, p := range r.peers {
		if p.Usable() {
			p.admitting.Store(false)
		} else if at := p.missedAt.Load(); at != 0 && clock.Now()-time.Duration(at) < writerProbeGap {
			p.ProbeAgain(writerProbeGap)
		} else if inUse && (blind || p.table.Active()) {
			p.ProbeAgain(urgentProbeGap)
		}
		if p.table.Summary().Unstored && !h.flushing.Load() {
			h.restore(r, p)
		}
		if h.hasWork(r, p) {
			h.startSettling(r, p)
			busy = busy || p.settling.failure.Load() == nil
		}
		busy = h.tendRefill(r, p) || busy
		h.dropDeparted(r, p)
	}
	return busy || h.lists.leaving() && h.others.Load() != nil
}
