package highread

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// Fetch returns the value of key. On a miss, one caller in the whole fleet runs
// load and stores the result, while the others wait for it.
//
//   - If load fails, its own caller gets the error and another caller takes over.
//     A panic in load is an error too. If its process dies, another takes over in about 3 s.
//   - If load returns ErrMiss, so does Fetch, to all who waited on this client.
//     See CacheMisses.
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
	found, err := c.fetch(ctx, key, ttl, options, nil, func(ctx context.Context, s *settings) (payload, error) {
		value, err := load(ctx)
		return payload{value, s.flags}, err
	})
	return found.value, err
}

// fetch is what one Fetch or FetchMulti call wants.
type fetch struct {
	client   *Client
	op       string
	ttl      time.Duration
	settings *settings
	// valid, if set, rejects cached values that must be loaded again.
	valid func(payload) error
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

// loadError is a loader's own error, which its caller gets as it is.
type loadError struct{ error }

type loader func(context.Context, *settings) (payload, error)

func (c *Client) fetch(ctx context.Context, userKey string, ttl time.Duration, options []Option, valid func(payload) error, load loader) (payload, error) {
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
	f := fetch{client: c, op: span.op, ttl: ttl, settings: s, valid: valid}
	found, hit, err := f.one(ctx, userKey, key, load)
	if own, ok := errors.AsType[loadError](err); ok {
		return payload{}, span.report([]bool{false}, own.error)
	}
	return found, span.finishRead(hit, err)
}

func (f fetch) one(ctx context.Context, userKey string, key keys.Key, load loader) (found payload, hit bool, err error) {
	c, want := f.client, meta.WantValue
	if f.settings.refresh > 0 {
		want |= meta.WantTTL
	}
	for hit = true; ; hit = false {
		var it model.Item
		if err = c.open(); err == nil {
			err = c.readThroughLocal(ctx, key, want, &it)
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
				c.flights.refresh(ctx, f, userKey, key, load)
			}
			found, err = answer(&it)
			return found, hit, err
		}

		result, own, err := c.flights.join(ctx, f, userKey, key, outage, load)
		if err != nil {
			return found, false, err
		}
		if own && result.err != nil {
			return found, false, result.err
		}
		if result.err == nil && (own || !result.item.IsValue() || f.accepts(&result.item)) {
			result.item.Value = bytes.Clone(result.item.Value) // every caller gets its own
			found, err = answer(&result.item)
			return found, false, err
		}
	}
}

// resolve finds or loads the value, for all the callers of a flight.
func (f *fetch) resolve(ctx context.Context, fl *flight, userKey string, key keys.Key, load loader) (it model.Item, err error) {
	var lease *lease
	for w := (waiter{}); ; {
		fl.admitted = fl.joined.Load()
		var found *model.Item
		if found, lease, err = f.claim(ctx, userKey, key); found != nil {
			return *found, nil
		} else if lease != nil || err != nil {
			break
		} else if err := w.wait(ctx); err != nil {
			return it, err
		}
	}
	if lease != nil {
		defer lease.release(ctx)
	} else if fatal := f.withoutCache(userKey, err); fatal != nil || f.refreshing {
		return it, err // a refresh that cannot be stored is of use to nobody
	}
	if err := ctx.Err(); err != nil {
		return it, err
	}

	var loaded *payload
	it.Flags = model.NotFound
	err = protect(func() error {
		p, err := load(ctx, f.settings)
		if err == nil {
			loaded, it = &p, model.Item{Value: append([]byte{}, p.value...), Flags: p.flags}
		} else if !errors.Is(err, ErrMiss) {
			return err
		}
		return nil
	})
	if err != nil {
		return it, loadError{err}
	}
	if lease == nil {
		fl.uncached = true
		return it, nil
	}
	// The value is as new as the start of the load. It is right for callers who
	// have joined since only if the store proves that nothing was written meanwhile.
	joined := fl.joined.Load()
	winner, err := lease.store(ctx, loaded)
	if err == nil {
		fl.admitted = joined
	} else if errors.Is(err, ErrConflict) && winner.IsValue() && f.accepts(&winner) {
		fl.admitted, it = joined, winner
	}
	return it, nil
}

// withoutCache returns nil if a load should go ahead despite the cache's error.
func (f *fetch) withoutCache(userKey string, err error) error {
	if errors.Is(err, ErrClosed) {
		return err
	} else if !errors.Is(err, ErrReadOnly) {
		f.client.hide(f.op, userKey, err)
	}
	return nil
}

// protect turns a panic in a user's function into an error. On a goroutine of
// ours it would end the process, with no caller able to recover.
func protect(f func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the loader panicked: %v\n%s", r, debug.Stack())
		}
	}()
	return f()
}
