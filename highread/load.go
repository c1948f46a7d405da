package highread

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/model"
)

// resolve finds or loads the flight's keys, in rounds. It never waits for a
// lease while it holds one, so flights that overlap cannot deadlock.
func (fl *flight) resolve() {
	pending, term := fl.seats, shortestTerm
	if batched := &fl.client.flights.batched; fl.many {
		term = leaseTerm(batched.Add(int64(len(fl.seats))))
		defer batched.Add(-int64(len(fl.seats)))
	}
	for p := (poller{}); ; {
		r := &round{flight: fl, pending: pending, term: term}
		if err := r.run(); err != nil {
			return
		}
		pending = r.seatsThat(waits)
		if len(pending) == 0 {
			return
		}
		r.each(pending, (*round).watchLease)
		if !slices.ContainsFunc(pending, (*seat).outOfPatience) && p.wait(fl.ctx, len(pending)) != nil {
			return
		}
	}
}

// A round looks once at some of a flight's keys, and loads those that it should.
type round struct {
	*flight
	pending []*seat
	term    time.Duration
	over    atomic.Bool

	// These are the epochs in which it looked at the cache, and in which its load began and ended.
	looked, began, ended uint64
	failure              error // the loader's
	ownersFault          bool  // which may have come of its owner's leaving
}

// each calls do for some seats, several at a time.
func (r *round) each(seats []*seat, do func(*round, *seat)) {
	if len(seats) == 1 {
		do(r, seats[0])
		return
	}
	inParallel(len(seats), func(i int) { do(r, seats[i]) })
}

// seatsThat returns the seats whose step is this. The result must not be changed.
func (r *round) seatsThat(a action) (seats []*seat) {
	if !slices.ContainsFunc(r.pending, func(s *seat) bool { return s.step.action != a }) {
		return r.pending
	}
	for _, s := range r.pending {
		if s.step.action == a {
			seats = append(seats, s)
		}
	}
	return seats
}

// run returns an error if the flight should end.
func (r *round) run() error {
	renewal := time.AfterFunc(r.renewEvery(), r.keepRenewing)
	defer renewal.Stop()
	defer r.over.Store(true)

	fs := &r.client.flights
	r.looked = fs.epoch.Add(1)
	r.each(r.pending, (*round).claimSeat)
	fs.settle(r.seatsThat(answered))
	r.reviewSteps()
	seats := r.seatsThat(loads)
	if err := r.ctx.Err(); err != nil || len(seats) == 0 {
		r.each(seats, (*round).releaseLease)
		return err
	}
	fs.setAside(r.seatsThat(waits))
	return r.load(seats)
}

// reviewSteps has the round load every key, with or without its lease, if the
// callers of any have waited long enough.
func (r *round) reviewSteps() {
	last := slices.ContainsFunc(r.pending, func(s *seat) bool { return s.step.action != answered && s.outOfPatience() })
	for _, s := range r.pending {
		if last && s.step.action == waits {
			s.step = step{action: loads, reason: leasedError{s.step.holder}}
		}
		if r.refreshing && s.step.reason != nil { // a refresh that cannot be stored is of use to nobody
			s.step = step{}
		}
	}
}

func (s *seat) outOfPatience() bool { return s.waited.Load() >= patience }

func (r *round) renewEvery() time.Duration { return time.Duration(float64(r.term) / renewalsPerTerm) }

// keepRenewing stops when the flight ends, so that a loader that ignores its
// context and hangs does not keep the whole fleet waiting.
func (r *round) keepRenewing() {
	for !r.over.Load() {
		r.each(r.pending, (*round).renewLease)
		if clock.Sleep(r.ctx, r.renewEvery()) != nil {
			return
		}
	}
}

func (r *round) renewLease(s *seat) {
	if l := s.lease.Load(); l != nil && r.ctx.Err() == nil {
		l.renew()
	}
}

func (r *round) releaseLease(s *seat) {
	if l := s.lease.Load(); l != nil {
		_ = l.release(r.lasting)
	}
}

// watchLease counts the loads of others that have ended.
func (r *round) watchLease(s *seat) {
	if s.watch.look(r.client, s.key, s.step.holder) {
		s.waited.Add(1)
	}
}

// claimSeat decides the seat's step.
func (r *round) claimSeat(s *seat) {
	s.step = step{}
	if r.ctx.Err() != nil {
		return
	}
	found, won, err := r.claim(r.lasting, s.target, r.term, !r.refreshing && !s.watch.begun)
	other, isLeased := errs.As[leasedError](err)
	if !isLeased && !errors.Is(err, ErrReadOnly) && !errors.Is(err, ErrClosed) {
		r.client.hide(r.op, s.userKey, err)
	}
	s.lease.Store(won)
	if won != nil && s.watch.begun {
		s.waited.Add(1)
	}
	switch {
	case found != nil:
		s.step = step{action: answered, result: outcome{item: *found, asOf: r.looked}}
	case errors.Is(err, ErrClosed):
		s.step = step{action: answered, result: outcome{err: err, asOf: r.looked}}
	case isLeased:
		s.step = step{action: waits, holder: other.holder}
	default:
		s.step = step{action: loads, reason: err}
	}
}

var errLoaderExited = errors.New("the loader ended its goroutine")

// load calls the loader, stores what it can, and returns the loader's error. A panic is
// one too: on a goroutine of ours it would end the process, with no caller able to recover.
func (r *round) load(seats []*seat) (err error) {
	for _, s := range seats {
		s.step.result.item.Flags = model.NotFound
	}
	r.began, err = r.client.flights.epoch.Add(1), errLoaderExited
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the loader panicked: %v\n%s", cause, debug.Stack())
		}
		r.conclude(seats, err)
	}()
	return r.source.load(r.ctx, seats, r.settings)
}

// conclude follows the loader, however that ended.
func (r *round) conclude(seats []*seat, err error) {
	fs := &r.client.flights
	r.failure, r.ownersFault = err, err != nil && hasEnded(r.owner)
	r.ended = fs.epoch.Add(1)
	r.each(seats, (*round).concludeSeat)
	unheard := err != nil && fs.unheard(r.flight) && !r.client.closed.Load()
	fs.settle(seats)
	if unheard {
		r.client.hide(r.op, seats[0].userKey, err)
	}
}

func (r *round) concludeSeat(s *seat) {
	result := outcome{item: s.step.result.item, asOf: r.began, cacheDown: isOutage(s.step.reason)}
	if r.failure != nil {
		result.err = loadError{r.failure}
	}
	result = r.store(s, result)
	if r.ownersFault {
		result.asOf, result.cacheDown = 0, false
	}
	s.step.result = result
}

// store ends the seat's lease, if it has one, and works out who can use the
// result. A value is as new as the start of its load. It is right for later
// callers only if the lease proves that nothing was written meanwhile. An error
// is no old value, so it is for them too, unless the lease shows a write.
func (r *round) store(s *seat, result outcome) outcome {
	l := s.lease.Load()
	if result.err != nil {
		if l != nil {
			if _, err := l.finish(r.lasting, nil); errors.Is(err, ErrConflict) {
				return result
			}
		}
		result.asOf = math.MaxUint64
	} else if l != nil {
		if winner, err := l.finish(r.lasting, &result.item); err == nil {
			result.asOf = r.ended
		} else if errors.Is(err, ErrConflict) && winner.IsValue() && r.accepts(&winner) {
			result.item, result.asOf = winner, r.ended
		}
	}
	return result
}

// hasEnded also looks at the deadline, which a loader may notice before the context does.
func hasEnded(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ctx.Err() != nil || ok && !time.Now().Before(deadline)
}
