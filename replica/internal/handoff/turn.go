package handoff

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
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
}

// A turn is one client's go at one round. If it fails, the next poll starts another.
type turn struct {
	*Handoff
	roster  *roster
	subject *peer
	state   *turns
	ctx     context.Context
	item    string                                        // that holds the round, on the subject
	failed  func(cause error) (message string, err error) // words a lasting failure

	mu        chan struct{} // guards the rest while the lease is renewed
	round     status.Round
	boot, cas uint64
}

func (h *Handoff) doesUpkeep() bool { return !h.env.ReadOnly && h.env.UpkeepRate > 0 }

// pace waits until this client may examine some more keys.
func (h *Handoff) pace(ctx context.Context, keys int) error {
	for ; keys > 0; keys -= h.upkeep.Burst() {
		if err := h.upkeep.WaitN(ctx, min(keys, h.upkeep.Burst())); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// startTurn runs a turn in the background, unless this client has one of that kind. run reports whether it got anything done.
func (h *Handoff) startTurn(r *roster, p *peer, state *turns, run func(*turn) bool) {
	if !p.Usable() || !state.running.CompareAndSwap(false, true) {
		return
	}
	h.chores.start(func() {
		defer state.running.Store(false)
		if run(&turn{Handoff: h, roster: r, subject: p, state: state, ctx: h.chores.ctx, mu: make(chan struct{}, 1)}) {
			h.monitor.hurry()
		}
	})
}

// take begins a round if there is none, and works on one that is old enough and is nobody
// else's. The round ends unless work returns an error. It reports whether it has got anything done.
func (t *turn) take(begin func(*status.Round), work func() (progress bool, err error)) bool {
	if t.load() != nil {
		return false
	}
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
	steady := now-t.subject.LostAt() >= hint.Settle
	old := now-state.seenAt >= hint.Settle || t.round.Settled(t.subject.Clock())
	if !old || !steady || t.round.Leased(t.subject.Clock()) || now < state.leaveUntil {
		return false
	}
	release, err := t.lease()
	if err != nil {
		return false
	}
	t.noteWrite()
	progress, err := work()
	release()
	_ = t.save(func(r *status.Round) { // if it fails, the lease runs out
		if r.LeasedUntil = 0; err == nil {
			*r = r.Ended()
		}
	})
	if !progress {
		state.leaveUntil = clock.Now() + 2*hint.Settle
	}
	return progress
}

func (t *turn) load() error {
	g := t.env.Groups.Group()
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
	t.mu <- struct{}{}
	defer func() { <-t.mu }()
	edit(&t.round)
	g := t.env.Groups.Group()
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
	t.mu <- struct{}{}
	defer func() { <-t.mu }()
	return t.round
}

// lease makes the round this client's until release. If the lease is lost, t.ctx ends.
func (t *turn) lease() (release func(), err error) {
	renew := func() error {
		return t.save(func(r *status.Round) { r.LeasedUntil = t.subject.Clock() + status.LeaseTerm.Milliseconds() })
	}
	if err := renew(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(t.ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for clock.Sleep(ctx, status.LeaseTerm/4) == nil {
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
	lasting := errors.Is(err, meta.ErrDumpRefused) || errors.Is(err, spool.ErrStorage)
	saved := t.save(func(r *status.Round) {
		if r.EndWalk(t.subject.Clock(), err); lasting {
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
	if round.Failures < persistentAfter {
		failure.Store(nil)
		return
	} else if own == nil && failure.Load() != nil {
		return
	}
	message, err := t.failed(cmp.Or(own, errors.New(round.Cause)))
	if failure.Swap(&err) == nil {
		t.env.Post(func() { t.env.Logger().Error(message, "server", t.subject.ID().String(), "error", err) })
	}
}

// each calls do for all the elements at once, and waits. If the fleet is closed it may skip some.
func each[T any](e *env.Env, all []T, do func(T)) {
	var running sync.WaitGroup
	for _, one := range all {
		running.Add(1)
		started := e.Spawn(func() {
			defer running.Done()
			do(one)
		})
		if !started {
			running.Done()
		}
	}
	running.Wait()
}
