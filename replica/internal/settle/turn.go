package settle

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// persistentAfter is the number of failed walks in a row that the operator should hear of.
const persistentAfter = 3

// turns is this client's part in one kind of round on one server: settling, or refilling.
type turns struct {
	running atomic.Bool
	failure atomic.Pointer[error] // why the rounds keep failing
	walked  atomic.Int32          // how many slices the round has done

	// These belong to whoever is running.
	roundID    uint32        // the round that this client has seen
	seenAt     time.Duration // since when
	leaveUntil time.Duration // others get their turn until then
	blockedAt  time.Duration // since when its turns have been blocked, or zero
}

func (t *turns) cause() error {
	if failure := t.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// A turn is one client's go at one round. If it fails, the next poll starts another.
type turn struct {
	*Settler
	roster  *peers.Roster
	subject *peers.Peer
	state   *turns
	item    string                                        // that holds the round, on the subject
	failed  func(cause error) (message string, err error) // words a lasting failure
	blocked error                                         // why this client could not finish the round, if it knows that at the start
	ctx     context.Context

	saving    env.Gate // guards the rest while the lease is renewed
	round     status.Round
	boot, cas uint64
}

// start runs the turn in the background, unless this client has one of that kind. run reports whether it got anything done.
func (t *turn) start(run func() bool) {
	if !t.subject.Usable() || !t.state.running.CompareAndSwap(false, true) {
		return
	}
	t.ctx, t.saving = t.fleet.Tasks.Ctx, env.NewGate()
	t.fleet.Tasks.Start(func() {
		defer t.state.running.Store(false)
		if t.blocked == nil {
			t.state.blockedAt = 0
		} else if t.state.blockedAt == 0 {
			t.state.blockedAt = clock.Now()
		}
		if t.load() == nil && run() {
			t.watcher.Hurry()
		}
	})
}

// take begins a round if there is none, and works on one that is old enough and is nobody
// else's. The round ends unless work returns an error. It reports whether it has got anything done.
func (t *turn) take(begin func(*status.Round), work func() (progress bool, err error)) bool {
	if t.round.ID == 0 {
		begin(&t.round)
		if t.save(func(r *status.Round) { r.ID, r.Began = random.Uint32()|1, t.subject.Clock() }) != nil {
			return false
		}
	}
	state, now := t.state, clock.Now()
	if t.round.ID != state.roundID {
		state.roundID, state.seenAt = t.round.ID, now
	}
	// A write that timed out lands, if it ever does, soon after its server is answering again.
	steady := now-t.subject.LostAt() >= timing.Settle
	old := now-state.seenAt >= timing.Settle || t.round.Settled(t.subject.Clock())
	if !old || !steady || t.round.Leased(t.subject.Clock()) || now < state.leaveUntil {
		return false
	}
	release, err := t.lease()
	if err != nil {
		return false
	}
	t.fleet.NoteWrite()
	progress, err := work()
	release()
	_ = t.save(func(r *status.Round) { // if it fails, the lease runs out
		r.LeasedUntil = 0
		if err == nil {
			*r = r.Ended()
		}
	})
	if !progress {
		state.leaveUntil = clock.Now() + 2*timing.Settle
	}
	return progress
}

func (t *turn) load() error {
	g := t.fleet.Groups.Group()
	defer g.Release()
	call := t.subject.Ask(g, &meta.Request{Key: t.item, Want: meta.WantValue | meta.WantCAS})
	t.round, t.boot, t.cas = status.ParseRound(call.Value), call.Boot, call.CAS
	if call.Err == nil {
		t.state.walked.Store(int32(t.round.Walked))
		t.reportFailure(nil)
	}
	return call.Err
}

// save stores an edit of the round, unless another client has changed it.
func (t *turn) save(edit func(*status.Round)) error {
	const lifetime = 24 * 60 * 60
	t.saving.Lock()
	defer t.saving.Unlock()
	edit(&t.round)
	g := t.fleet.Groups.Group()
	defer g.Release()
	req := meta.Request{
		Op: meta.Set, Key: t.item, Value: t.round.Encode(), Expiry: lifetime,
		CAS: t.cas, Want: meta.WantCAS, Spare: t.subject.NeverEvicts(),
	}
	if t.cas == 0 {
		req.Op = meta.Add
	}
	call := t.subject.Link.SendTo(t.boot, g, &req)
	g.Wait()
	if call = t.subject.PadUntilItFits(g, call, req); call.OK() {
		t.cas = call.CAS
		t.state.walked.Store(max(int32(t.round.Walked), t.state.walked.Load()))
		return nil
	}
	return cmp.Or(call.Err, errs.ErrConflict)
}

// read returns the round while the lease is held.
func (t *turn) read() status.Round {
	t.saving.Lock()
	defer t.saving.Unlock()
	return t.round
}

// lease makes the round this client's until release. If the lease is lost, t.ctx ends.
func (t *turn) lease() (release func(), err error) {
	renew := func() error {
		return t.save(func(r *status.Round) { r.LeasedUntil = t.subject.Clock() + timing.Lease.Milliseconds() })
	}
	if err := renew(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(t.ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for clock.Sleep(ctx, timing.LeaseRenew) == nil {
			if renew() != nil {
				return
			}
		}
	}()
	t.ctx = ctx
	return func() {
		cancel()
		<-stopped
	}, nil
}

// noteWalk tells the other clients how a walk ended, and returns its error.
func (t *turn) noteWalk(err error) error {
	if t.ctx.Err() != nil {
		return t.ctx.Err()
	}
	saved := t.save(func(r *status.Round) {
		r.EndWalk(t.subject.Clock(), err)
		if errors.Is(err, meta.ErrDumpRefused) || errors.Is(err, spool.ErrStorage) { // trying again will not help
			r.Failures = max(r.Failures, persistentAfter)
		}
	})
	t.reportFailure(err)
	return cmp.Or(err, saved)
}

// reportFailure shows a failure that keeps coming back, and logs the first. If
// this client has not met it itself, own is nil and the round gives the cause.
func (t *turn) reportFailure(own error) {
	round, failure := t.read(), &t.state.failure
	switch {
	case t.blocked != nil && clock.Now()-t.state.blockedAt > timing.Unsettled:
		own = t.blocked
	case round.Failures < persistentAfter:
		failure.Store(nil)
		return
	case own == nil && failure.Load() != nil:
		return
	}
	message, err := t.failed(cmp.Or(own, errors.New(round.Cause)))
	if failure.Swap(&err) == nil {
		t.fleet.Post(func() { t.fleet.Logger().Error(message, "server", t.subject.ID().String(), "error", err) })
	}
}
