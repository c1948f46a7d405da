package highread

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/model"
)

// resolve finds or loads the flight's keys, in rounds. It never waits for a
// lease while it holds one, so flights that overlap cannot deadlock.
func (fl *flight) resolve(ctx context.Context) {
	pending, term := slices.Sorted(maps.Keys(fl.seats)), shortestTerm
	if batched := &fl.client.flights.batched; fl.many {
		term = leaseTerm(batched.Add(int64(len(fl.seats))))
		defer batched.Add(-int64(len(fl.seats)))
	}
	for p := (poller{}); ; {
		r := round{flight: fl, term: term, toLoad: map[string]error{}, leased: map[string]model.Token{}, results: map[*seat]outcome{}}
		if err := r.run(ctx, pending); err != nil || len(r.leased) == 0 {
			return
		}
		pending = slices.Collect(maps.Keys(r.leased))
		if exhausted := r.watchLeased(pending); !exhausted && p.wait(ctx, len(pending)) != nil {
			return
		}
	}
}

// A round looks once at some of a flight's keys, and loads those that it should.
type round struct {
	*flight
	term time.Duration

	mu      sync.Mutex
	toLoad  map[string]error       // with the reason, if there is no lease
	leased  map[string]model.Token // by others
	results map[*seat]outcome
	// last means that the callers of some key have waited long enough. The round
	// then loads every key, with or without its lease.
	last bool
}

// run returns an error if the flight should end.
func (r *round) run(ctx context.Context, pending []string) error {
	renewing, stop := context.WithCancel(ctx)
	defer stop()
	go r.renew(renewing, pending)

	asOf := r.client.flights.epoch.Add(1)
	forEach(pending, func(key string) {
		if ctx.Err() == nil {
			r.claimSeat(ctx, r.seats[key], asOf)
		}
	})
	r.publish()
	if r.last {
		for key, holder := range r.leased {
			r.toLoad[key] = leasedError{holder}
		}
		clear(r.leased)
	}
	if r.refreshing { // a refresh that cannot be stored is of use to nobody
		maps.DeleteFunc(r.toLoad, func(_ string, reason error) bool { return reason != nil })
	}
	keys := slices.Sorted(maps.Keys(r.toLoad))
	if err := ctx.Err(); err != nil || len(keys) == 0 {
		forEach(keys, func(key string) {
			if l := r.seats[key].lease.Load(); l != nil {
				_ = l.release(context.WithoutCancel(ctx))
			}
		})
		return err
	}
	r.client.flights.setAside(r.flight, maps.Keys(r.leased))
	return r.loadKeys(ctx, keys)
}

func forEach(keys []string, do func(key string)) {
	_ = eachKey(keys, func(key string) error {
		do(key)
		return nil
	})
}

// renew stops when ctx ends, so that a loader that ignores its context and hangs
// does not keep the whole fleet waiting.
func (r *round) renew(ctx context.Context, keys []string) {
	for clock.Sleep(ctx, time.Duration(float64(r.term)/renewalsPerTerm)) == nil {
		forEach(keys, func(key string) {
			if l := r.seats[key].lease.Load(); l != nil && ctx.Err() == nil {
				l.renew()
			}
		})
	}
}

func (r *round) claimSeat(ctx context.Context, s *seat, asOf uint64) {
	found, won, err := r.claim(ctx, s.target, r.term, !r.refreshing && !s.watch.begun)
	other, isLeased := errs.As[leasedError](err)
	if !isLeased && !errors.Is(err, ErrReadOnly) && !errors.Is(err, ErrClosed) {
		r.client.hide(r.op, s.userKey, err)
	}
	if s.lease.Store(won); won != nil && s.watch.begun {
		s.waited.Add(1)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case found != nil:
		r.results[s] = outcome{item: *found, asOf: asOf}
		return
	case errors.Is(err, ErrClosed):
		r.results[s] = outcome{err: err, asOf: asOf}
		return
	case isLeased:
		r.leased[s.userKey] = other.holder
	default:
		r.toLoad[s.userKey] = err
	}
	r.last = r.last || s.waited.Load() >= patience
}

// watchLeased counts the loads of others that have ended, and reports whether
// that has used up some caller's patience.
func (r *round) watchLeased(keys []string) (exhausted bool) {
	forEach(keys, func(key string) {
		if s := r.seats[key]; s.watch.look(r.client, s.key, r.leased[key]) {
			s.waited.Add(1)
		}
	})
	return slices.ContainsFunc(keys, func(key string) bool { return r.seats[key].waited.Load() >= patience })
}

func (r *round) publish() {
	r.client.flights.settle(r.results)
	clear(r.results)
}

// loadKeys calls the loader, stores what it can, and returns the loader's error.
func (r *round) loadKeys(ctx context.Context, keys []string) error {
	fs := &r.client.flights
	began := fs.epoch.Add(1)
	loaded, err := r.callLoader(ctx, slices.Clone(keys))
	ownersFault := err != nil && hasEnded(r.owner)
	ended := fs.epoch.Add(1)
	forEach(keys, func(key string) {
		result := outcome{item: model.Item{Flags: model.NotFound}, asOf: began, cacheDown: isOutage(r.toLoad[key])}
		if err != nil {
			result.err = loadError{err}
		} else if p, ok := loaded[key]; ok {
			result.item = model.Item{Value: append([]byte{}, p.value...), Flags: p.flags}
		}
		result = r.store(ctx, r.seats[key], result, ended)
		if ownersFault {
			result.asOf, result.cacheDown = 0, false
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.results[r.seats[key]] = result
	})
	unheard := err != nil && fs.unheard(r.flight) && !r.client.closed.Load()
	if r.publish(); unheard {
		r.client.hide(r.op, keys[0], err)
	}
	return err
}

// store ends the seat's lease, if it has one, and works out who can use the
// result. A value is as new as the start of its load. It is right for later
// callers only if the lease proves that nothing was written meanwhile. An error
// is no old value, so it is for them too, unless the lease shows a write.
func (r *round) store(ctx context.Context, s *seat, result outcome, ended uint64) outcome {
	l := s.lease.Load()
	if result.err != nil {
		if l != nil {
			if _, err := l.finish(ctx, nil); errors.Is(err, ErrConflict) {
				return result
			}
		}
		result.asOf = math.MaxUint64
	} else if l != nil {
		if winner, err := l.finish(ctx, &result.item); err == nil {
			result.asOf = ended
		} else if errors.Is(err, ErrConflict) && winner.IsValue() && r.accepts(&winner) {
			result.item, result.asOf = winner, ended
		}
	}
	return result
}

// hasEnded also looks at the deadline, which a loader may notice before the context does.
func hasEnded(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ctx.Err() != nil || ok && !time.Now().Before(deadline)
}

var errLoaderExited = errors.New("the loader ended its goroutine")

// callLoader turns a panic into an error. On a goroutine of ours it would end
// the process, with no caller able to recover.
func (f *fetch) callLoader(ctx context.Context, keys []string) (loaded map[string]payload, err error) {
	err = errLoaderExited
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			if r := recover(); r != nil {
				err = fmt.Errorf("the loader panicked: %v\n%s", r, debug.Stack())
			}
		}()
		loaded, err = f.load(ctx, keys, f.settings)
	}()
	<-done
	return loaded, err
}
