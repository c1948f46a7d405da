package highread

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// Fetch returns the value of key. On a miss, one caller in the whole fleet runs
// load and stores the result, while the others wait for it.
//
//   - The callers on one client share the outcome of a load, be it a value, an
//     error or ErrMiss (see CacheMisses). A panic in load is an error too.
//   - If load fails after its own caller's context has ended, another caller takes
//     over. If its process dies, another takes over in about 3 s.
//   - A caller who has waited for two loads that left no value loads for itself.
//   - A Set, Delete or Invalidate during the load wins: the result is not stored.
//   - If the cache is down, Fetch still loads, once per key and process at a
//     time. The cache's error goes to Hooks.OnError.
//
// The loader runs on its own goroutine. Its context has the values of ctx, and
// ends when no caller is waiting any more, or the client is closed. A load that
// goes on for other callers, or in the background, is given one more minute.
func (c *Client) Fetch(ctx context.Context, key string, ttl time.Duration, load func(context.Context) ([]byte, error), options ...Option) ([]byte, error) {
	if load == nil {
		return nil, c.wrap("Fetch", errNilFunc)
	}
	found, err := c.fetch(ctx, key, ttl, options, nil, bytesLoader(load))
	return found.value, err
}

// fetch is what one Fetch or FetchMulti call wants.
type fetch struct {
	client   *Client
	op       string
	ttl      time.Duration
	settings *settings
	// valid, if set, rejects cached values that must be loaded again.
	valid  func(payload) error
	source source
	// many is set for FetchMulti, whose flight ends with the call.
	many bool
	// began is the epoch of flights in which the call began.
	began uint64
	// refreshing is set in a flight that no caller is waiting for.
	refreshing bool
}

// accepts reports whether it answers the call.
func (f *fetch) accepts(it *model.Item) bool {
	if it.IsValue() {
		return f.valid == nil || f.valid(payload{it.Value, it.Flags}) == nil
	}
	return it.Flags == model.NotFound && f.settings.missTTL > 0
}

// due reports whether it should be refreshed early.
func (f *fetch) due(it *model.Item) bool {
	window := f.settings.refresh
	return window > 0 && it.IsValue() && it.TTL != meta.NoExpiry && time.Duration(it.TTL)*time.Second <= window
}

// answer turns an accepted item into a result.
func answer(it *model.Item) (payload, error) {
	if !it.IsValue() {
		return payload{}, ErrMiss
	}
	return payload{it.Value, it.Flags}, nil
}

// loadError is a loader's own error, which callers get as it is.
type loadError struct{ error }

// A source is a user's loader. It gives each seat whose key exists its value.
type source interface {
	load(ctx context.Context, seats []*seat, s *settings) error
}

// loader and bytesLoader are sources of one key.
type (
	loader      func(context.Context, *settings) (payload, error)
	bytesLoader func(context.Context) ([]byte, error)
)

func (load loader) load(ctx context.Context, seats []*seat, s *settings) error {
	p, err := load(ctx, s)
	if err == nil {
		seats[0].give(p)
	} else if errors.Is(err, ErrMiss) {
		return nil
	}
	return err
}

func (load bytesLoader) load(ctx context.Context, seats []*seat, s *settings) error {
	return loader(func(ctx context.Context, s *settings) (payload, error) {
		value, err := load(ctx)
		return payload{value, s.flags}, err
	}).load(ctx, seats, s)
}

func (c *Client) fetch(ctx context.Context, userKey string, ttl time.Duration, options []Option, valid func(payload) error, from source) (payload, error) {
	ctx, span := c.start(ctx, "Fetch", userKey)
	s, err := parse(fetchCalls, options)
	c.reviewTTL(span.op, ttl)
	c.reviewOptions(span.op, s)
	if err != nil {
		return payload{}, span.finishRead(false, err)
	}
	key, err := c.keys.Map(userKey)
	if err != nil {
		return payload{}, span.finishRead(false, err)
	}
	f := fetch{client: c, op: span.op, ttl: ttl, settings: s, valid: valid, source: from, began: c.flights.epoch.Load()}
	found, hit, err := f.one(ctx, target{userKey, key})
	if own, ok := errs.As[loadError](err); ok {
		return payload{}, span.report([]bool{false}, own.error)
	}
	return found, span.finishRead(hit, err)
}

func (f *fetch) one(ctx context.Context, t target) (found payload, hit bool, err error) {
	c, want := f.client, meta.WantValue
	if f.settings.refresh > 0 {
		want |= meta.WantTTL
	}
	var it model.Item
	if err = c.open(); err == nil {
		err = c.readThroughLocal(ctx, t.key, want, &it)
	}
	outage := err != nil && isOutage(err)
	if err != nil && !errors.Is(err, ErrMiss) && !outage {
		return found, false, err
	}
	stale, isStale := it.UnwrapStale()
	if isStale = isStale && f.settings.serveStale; isStale {
		it = stale
	}
	if err == nil && f.accepts(&it) {
		if (isStale || f.due(&it)) && !c.readOnly {
			c.flights.refresh(ctx, *f, t)
		}
		found, err = answer(&it)
		return found, true, err
	}

	exists := false
	err = f.await(ctx, []miss{{target: t, cacheDown: outage}}, func(_ string, p payload) { found, exists = p, true })
	if exists {
		return found, false, nil
	}
	return found, false, cmp.Or(err, ErrMiss)
}

// miss is a key that a call did not find in the cache.
type miss struct {
	target
	cacheDown bool
	waited    int32 // loads that have ended with nothing for this call
}

// await gets the keys from flights, and passes those that exist to take. With an
// error it still passes what it can.
func (f *fetch) await(ctx context.Context, missing []miss, take func(userKey string, p payload)) error {
	for attempt := 0; len(missing) > 0; attempt++ {
		if err := ctx.Err(); err != nil {
			return f.interruption(err)
		}
		seats := make([]*seat, len(missing))
		own, err := f.client.flights.join(ctx, f, missing, attempt, seats)
		var again []miss
		for i, s := range seats {
			if !s.isDone() {
				continue
			}
			m, result := missing[i], s.result
			result.item.Value = bytes.Clone(result.item.Value) // every caller gets its own
			switch {
			case !f.canUse(&result, m) || s.flight != own && f.codecsDiffer(&result, s.flight):
				m.waited = s.waited.Load() + 1
				again = append(again, m)
			case result.err != nil:
				err = cmp.Or(err, result.err)
			case result.item.IsValue():
				take(m.userKey, payload{result.item.Value, result.item.Flags})
			}
		}
		if err != nil {
			return f.interruption(err)
		}
		missing = again
	}
	return nil
}

// interruption returns the error of a call that err has ended.
func (f *fetch) interruption(err error) error {
	if f.client.closed.Load() {
		return ErrClosed
	}
	return err
}

// canUse reports whether an outcome is new enough for this call. While the
// cache is down no write succeeds, so no load is too old.
func (f *fetch) canUse(result *outcome, m miss) bool {
	return result.asOf > f.began || result.cacheDown && m.cacheDown
}

// codecsDiffer reports whether a flight has a value that its owner can read and this call cannot.
func (f *fetch) codecsDiffer(result *outcome, fl *flight) bool {
	return result.err == nil && result.item.IsValue() && !f.accepts(&result.item) && fl.accepts(&result.item)
}
