package read

import (
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/layout"
)

const (
	// largeValue is the size from which a key is read over a connection of its own.
	largeValue = 64 << 10
	// With a crowd of calls in flight, copies take turns by runs of reads instead
	// of by read, which makes for fewer and larger batches.
	crowd = 4
)

// Repairer hears what reads find.
type Repairer interface {
	// Refill is told of a key that one copy lacks and another has.
	Refill(keys.Key)
	// Sample is told of every other hit.
	Sample(key keys.Key, now time.Duration)
}

// Reader makes one client's reads. It is safe for concurrent use.
type Reader struct {
	env      *env.Env
	handoff  *handoff.Handoff
	repairer Repairer
	rotation rotation
	absences absences
	hedges   hedgeBudget
	warmer   warmer
}

// New returns a reader.
func New(e *env.Env, h *handoff.Handoff, repairer Repairer) *Reader {
	return &Reader{env: e, handoff: h, repairer: repairer}
}

// report is told of every hit, and whether some copy missed first.
func (r *Reader) report(key keys.Key, missed bool, now time.Duration) {
	if missed {
		r.repairer.Refill(key)
	} else {
		r.repairer.Sample(key, now)
	}
	if r.env.Prefer != "" {
		r.keepWarm(key, now)
	}
}

// read is one Read in progress.
type read struct {
	search
	*Reader
	group   *pipe.Group
	req     meta.Request
	turn    int
	large   bool
	crowded bool
	layout  *layout.Layout

	calls    layout.Calls
	links    [layout.MaxCopies]*pipe.Link
	asked    [layout.MaxCopies]time.Duration // on the link's clock
	failures [layout.MaxCopies]error
}

// Read fills in it from any copy that has key, or returns ErrMiss. A Stale or
// NotFound marker is returned like a value. With meta.Borrow, the value is
// appended to it.Value.
func (r *Reader) Read(ctx context.Context, key keys.Key, want meta.Want, it *model.Item) error {
	l, now, err := r.handoff.ReadyFor(ctx, key)
	if err != nil {
		return err
	}
	one := read{Reader: r, layout: l, req: meta.Request{Key: key.Name, Want: want | meta.WantFlags}}
	if one.init(r, l, key); one.open == 0 && !one.hinted && layout.LastResort(ctx, one.All()) {
		one.init(r, l, key)
		now = clock.Now()
	}
	number, inFlight := one.env.Traffic.Enter()
	misses := r.absences.misses(key.Hash)
	one.crowded = inFlight >= crowd
	one.atOnce = (one.crowded && misses == habitual || r.absences.cold()) && r.env.Prefer == ""
	if one.crowded {
		one.turn = one.rotation.ranking(number, inFlight)
	} else {
		one.turn = one.rotation.next(key.Hash)
	}
	one.large, one.group = one.rotation.large(key.Hash), one.env.Groups.Group()
	one.group.Watchful, one.group.Alone, one.group.Share = true, inFlight == 1, one.crowded
	hit, err := one.run(ctx, now)
	if err != nil && ctx.Err() == nil && one.worthComparing() {
		hit, err = one.compare(ctx, key)
	}
	one.env.Traffic.Leave()
	r.absences.note(key.Hash, misses, errors.Is(err, errs.ErrMiss))

	if err == nil {
		call := one.calls[hit]
		value := call.Value
		if want&meta.Borrow != 0 {
			value = append(it.Value, value...)
		}
		*it = one.Item(hit, call)
		it.Value = value
		if large := len(call.Value) >= largeValue; large != one.large && want&meta.WantValue != 0 {
			one.rotation.setLarge(key.Hash, large)
		}
		one.report(key, one.missed != 0, now)
	}
	one.group.Release()
	return err
}

// compare looks for the key among the doubted copies.
func (r *read) compare(ctx context.Context, key keys.Key) (hit int, err error) {
	g := r.env.Groups.Group() // the read's own may still be waiting for a silent copy
	r.group.Release()
	r.group = g
	var c comparison
	c.start(r.Reader, g, &r.Copies, key, r.req.Want)
	if err := g.WaitContext(ctx); err != nil {
		return 0, err
	}
	if r.calls, hit = c.calls, c.hit(); hit >= 0 {
		return hit, nil
	}
	if failures := c.failures(); failures != nil {
		r.failures = *failures
	}
	return 0, r.verdict()
}

// run asks one copy; after an error another; and after a miss all the rest at
// once. It returns the position of the copy that hit.
func (r *read) run(ctx context.Context, now time.Duration) (hit int, err error) {
	for limit := r.env.MissCopies; ; {
		// A step that asks them all need not wake for each miss. If none has missed
		// yet it waits beyond a hit, or an empty copy that is never first would go unnoticed.
		r.group.HitOnly = r.asksAll() && r.waiting == 0 && r.allQuick(now)
		r.group.Eager = !r.group.HitOnly || r.missed != 0
		for r.wantsMore(limit) {
			r.ask(r.choose(now), now)
		}
		if r.exhausted(limit, now) {
			return 0, r.verdict()
		}
		if err := r.group.Next(ctx); err != nil {
			return 0, err
		}
		if hit := r.collect(); hit >= 0 {
			return hit, nil
		}
		now = clock.Now()
		r.hedge(now)
	}
}

// choose returns the copy whose turn it is.
func (r *read) choose(now time.Duration) int {
	if r.asksAll() && r.env.MissCopies >= r.N { // all the rest are asked
		return r.open.First()
	} else if r.crowded {
		return r.favourite(r.layout, r.turn, now)
	}
	best, n := r.best(now)
	return int(best[r.turn%n])
}

func (r *read) ask(i int, now time.Duration) {
	r.markAsked(i)
	r.group.Now = now
	link := r.At[i].Link
	if r.large && !r.group.Alone {
		link = r.At[i].Download
	}
	r.links[i], r.asked[i] = link, link.Clock(now)
	r.calls[i] = link.Send(r.group, &r.req)
}

// collect takes in the replies that have come, and returns the position of a hit, or -1.
func (r *read) collect() (hit int) {
	hit = -1
	idle := r.group.Idle()
	for i, call := range r.calls[:r.N] {
		if !r.waiting.Has(i) || !idle && !call.Done() {
			continue
		}
		r.waiting &^= 1 << i
		switch {
		case call.Err != nil:
			r.failures[i] = call.Err
			r.markFailed(i, call.Err)
		case call.Status != meta.OK || model.IsTransient(call.Flags):
			r.missed |= 1 << i
		default:
			hit = i
		}
	}
	return hit
}

// hedge asks another copy for each that is taking far longer than it would.
func (r *read) hedge(now time.Duration) {
	for i, m := range r.All() {
		if !r.waiting.Has(i) || r.hedged.Has(i) {
			continue
		}
		age := r.links[i].Clock(now) - r.asked[i]
		if r.large {
			age /= 4 // it takes longer anywhere, and costs more to ask for twice
		}
		if age < pipe.SlowAfter {
			continue
		}
		if other := r.quicker(age, now); other >= 0 && r.hedges.take(r.env.Traffic.Total()) {
			r.hedged |= 1 << i
			m.Hedges.Add(1)
			r.ask(other, now)
		}
	}
}

// verdict is the error when no copy had the key.
func (r *read) verdict() error {
	if r.absent(r.env, r.failures != [layout.MaxCopies]error{}) {
		return errs.ErrMiss
	}
	return r.Unavailable(r.env, &r.failures)
}
