package replica

import (
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

const (
	// largeValue is the size from which a key is read over a connection of its own.
	largeValue = 64 << 10
	// With a crowd of calls in flight, copies take turns by runs of reads instead
	// of by read, which makes for fewer and larger batches.
	crowd           = 4
	readsPerRanking = 256
)

var errWriteOnly = errors.New("write-only")

// read is one Read in progress.
type read struct {
	search
	fleet   *Fleet
	group   *pipe.Group
	req     meta.Request
	turn    int
	large   bool
	crowded bool
	layout  *layout

	calls     [maxCopies]*pipe.Call
	links     [maxCopies]*pipe.Link
	asked     [maxCopies]time.Duration // on the link's clock
	failures  [maxCopies]error
	standings [maxCopies]hint.Standing
}

// Read fills in it from any copy that has key, or returns ErrMiss. A Stale or
// NotFound marker is returned like a value. With meta.Borrow, the value is
// appended to it.Value.
func (f *Fleet) Read(ctx context.Context, key keys.Key, want meta.Want, it *model.Item) error {
	l, now, err := f.ready(ctx)
	if err != nil {
		return err
	}
	r := read{fleet: f, layout: l, req: meta.Request{Key: key.Name, Want: want | meta.WantFlags}}
	if r.init(l, key.Name, key.Hash); r.open == 0 && !r.hinted && lastResort(ctx, r.all()) {
		r.init(l, key.Name, key.Hash)
		now = clock.Now()
	}
	number, inFlight := f.traffic.enter()
	if r.crowded = inFlight >= crowd; r.crowded {
		r.turn = number / readsPerRanking
	} else {
		r.turn = f.rotation.next(key.Hash)
	}
	r.large, r.group = f.rotation.large(key.Hash), f.groups.Group()
	r.group.Eager, r.group.Alone, r.group.Share = true, inFlight == 1, r.crowded
	hit, err := r.run(ctx, now)
	f.traffic.leave()

	if err == nil {
		value := hit.Value
		if want&meta.Borrow != 0 {
			value = append(it.Value, value...)
		}
		*it = itemOf(hit)
		it.Value = value
		if large := len(hit.Value) >= largeValue; large != r.large && want&meta.WantValue != 0 {
			f.rotation.setLarge(key.Hash, large)
		}
		f.repairs.afterHit(f, key, r.missed != 0, now)
	}
	r.group.Release()
	return err
}

func itemOf(call *pipe.Call) model.Item {
	return model.Item{
		Value: call.Value, Flags: call.Flags, TTL: call.TTL, Size: call.Size,
		LastAccess: call.LastAccess, Fetched: call.Fetched,
		Token: model.Token{Boot: call.Boot, CAS: call.CAS},
	}
}

// run asks one copy; after an error another; and after a miss all the rest at once.
func (r *read) run(ctx context.Context, now time.Duration) (*pipe.Call, error) {
	for limit := r.fleet.options.MissCopies; ; {
		for r.wantsMore(limit) {
			r.ask(r.choose(now), now)
		}
		if r.exhausted(limit, now) {
			return nil, r.verdict()
		}
		if err := r.group.Next(ctx); err != nil {
			return nil, err
		}
		if hit := r.collect(); hit != nil {
			return hit, nil
		}
		now = clock.Now()
		r.hedge(now)
	}
}

// choose returns the copy whose turn it is.
func (r *read) choose(now time.Duration) int {
	if r.crowded {
		return r.favourite(r.layout, r.turn, now)
	}
	best, n := r.best(now)
	return int(best[r.turn%n])
}

func (r *read) ask(i int, now time.Duration) {
	r.markAsked(i)
	r.group.Now = now
	if r.tiers[i] == tierVouched {
		r.req.Want |= meta.WantCAS
		r.standings[i] = r.at[i].hints.Standing(r.req.Key)
	}
	link := r.at[i].link
	if r.large && !r.group.Alone {
		link = r.at[i].download
	}
	r.links[i], r.asked[i] = link, link.Clock(now)
	r.calls[i] = link.Send(r.group, &r.req)
}

// collect takes in the replies that have come, and returns a hit if there is one.
func (r *read) collect() (hit *pipe.Call) {
	for i, call := range r.calls[:r.n] {
		if !r.waiting.has(i) || !call.Done() {
			continue
		}
		r.waiting &^= 1 << i
		switch {
		case call.Err != nil:
			r.failures[i] = call.Err
			r.markFailed(i, call.Err)
		case call.Status != meta.OK || model.IsTransient(call.Flags) || !r.standings[i].Trusts(call.CAS):
			r.missed |= 1 << i
		default:
			hit = call
		}
	}
	return hit
}

// hedge asks another copy for each that is taking far longer than it would.
func (r *read) hedge(now time.Duration) {
	for i, m := range r.all() {
		if !r.waiting.has(i) || r.hedged.has(i) {
			continue
		}
		age := r.links[i].Clock(now) - r.asked[i]
		if r.large {
			age /= 4 // it takes longer anywhere, and costs more to ask for twice
		}
		if age < pipe.SlowAfter {
			continue
		}
		if other := r.quicker(age, now); other >= 0 && r.fleet.hedges.take(r.fleet.traffic.total()) {
			r.hedged |= 1 << i
			m.hedged.Add(1)
			r.ask(other, now)
		}
	}
}

// verdict is the error when no copy had the key. A hinted copy counts as a
// miss, which is what it will be once it has been cleaned.
func (r *read) verdict() error {
	if r.missed != 0 || r.hinted && r.failures == [maxCopies]error{} {
		return errs.ErrMiss
	}
	return r.unavailable(&r.failures)
}
