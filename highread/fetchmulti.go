package highread

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/model"
)

// FetchMulti is Fetch for many keys. It calls load once, with the keys that are
// missing and that no other caller is loading, and waits for the rest. Only if
// another caller gives up is load called again. Keys that load leaves out are
// not found, and are left out of the result.
//
// With an error it still returns all that it found. While the cache is down,
// each call loads all of its keys.
func (c *Client) FetchMulti(ctx context.Context, keys []string, ttl time.Duration, load func(ctx context.Context, missing []string) (map[string][]byte, error), options ...Option) (map[string][]byte, error) {
	if load == nil {
		return nil, c.wrap("FetchMulti", errNilFunc)
	}
	found, err := c.fetchMulti(ctx, keys, ttl, options, nil, func(ctx context.Context, missing []string, s *settings) (map[string]payload, error) {
		values, err := load(ctx, missing)
		loaded := make(map[string]payload, len(values))
		for key, value := range values {
			loaded[key] = payload{value, s.flags}
		}
		return loaded, err
	})
	values := make(map[string][]byte, len(found))
	for key, p := range found {
		values[key] = p.value
	}
	return values, err
}

type multiLoader func(context.Context, []string, *settings) (map[string]payload, error)

// batch is the misses of one FetchMulti.
type batch struct {
	fetch
	load multiLoader

	mu     sync.Mutex
	found  map[string]payload
	leases map[string]*lease // the keys to load; nil for one that cannot be cached
}

func (c *Client) fetchMulti(ctx context.Context, keys []string, ttl time.Duration, options []Option, valid func(payload) error, load multiLoader) (map[string]payload, error) {
	ctx, span := c.startMany(ctx, "FetchMulti", keys)
	s, err := parse(fetchMultiCalls, options)
	c.reviewTTL(span.op, ttl)
	c.reviewOptions(span.op, s)
	b := &batch{fetch: fetch{client: c, op: span.op, ttl: ttl, settings: s, valid: valid}, load: load, found: map[string]payload{}}
	hits := map[string]bool{}
	var invalid KeyErrors
	if err == nil {
		err = c.open()
	}
	if err == nil {
		err = c.readMultiThroughLocal(ctx, keys,
			func(i int, flags uint32, value []byte) {
				hits[keys[i]] = b.take(keys[i], &model.Item{Value: value, Flags: flags})
			},
			func(int, error) {}) // a key that failed is tried again on its leader
	}
	found := b.found
	if err == nil || isOutage(err) {
		missing := slices.DeleteFunc(slices.Clone(keys), func(key string) bool {
			if hits[key] {
				return true
			}
			_, err := c.keys.Map(key)
			if err != nil {
				invalid.add(key, err)
			}
			return err != nil
		})
		slices.Sort(missing)
		found, err = b.await(ctx, slices.Compact(missing))
	}
	if own, ok := errors.AsType[loadError](err); ok {
		inCache := make([]bool, len(keys))
		for i, key := range keys {
			inCache[i] = hits[key]
		}
		return found, span.report(inCache, own.error)
	} else if err == nil {
		err = invalid.orNil()
	}
	return found, span.finishMany(keys, func(key string) bool { return hits[key] }, err)
}

// take reports whether it settles the key.
func (b *batch) take(key string, it *model.Item) bool {
	if !b.accepts(it) {
		return false
	}
	if p, err := answer(it); err == nil {
		b.put(key, p)
	}
	return true
}

func (b *batch) put(key string, p payload) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.found[key] = p
}

// await resolves the keys on another goroutine, which can give back its leases
// after the caller has left.
func (b *batch) await(ctx context.Context, missing []string) (map[string]payload, error) {
	if len(missing) == 0 {
		return b.found, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		var err error = errLoaderExited
		defer func() { done <- err }()
		err = b.resolve(ctx, missing)
	}()
	var err error
	select {
	case err = <-done:
		return b.found, err
	case <-ctx.Done():
		err = ctx.Err()
	case <-b.client.closing.Done():
		err = ErrClosed
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.found), err
}

// resolve never waits while it holds a lease, so overlapping batches cannot deadlock.
func (b *batch) resolve(ctx context.Context, missing []string) error {
	for w := (waiter{}); ; {
		b.leases = map[string]*lease{}
		busy := eachKey(missing, func(key string) error { return b.claimOne(ctx, key) })
		if err := b.loadLeased(ctx); err != nil || len(busy) == 0 {
			return err
		}
		missing = slices.Collect(maps.Keys(busy))
		if err := w.wait(ctx); err != nil {
			return err
		}
	}
}

var errLeased = errors.New("another caller is loading the key")

// claimOne returns an error if the key must be looked at again.
func (b *batch) claimOne(ctx context.Context, userKey string) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	key, _ := b.client.keys.Map(userKey) // invalid ones are dealt with
	it, lease, err := b.claim(ctx, userKey, key)
	switch {
	case it != nil:
		b.take(userKey, it)
		return nil
	case err != nil:
		if err := b.withoutCache(userKey, err); err != nil {
			return err
		}
	case lease == nil:
		return errLeased
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.leases[userKey] = lease
	return nil
}

func (b *batch) loadLeased(ctx context.Context) error {
	keys := slices.Sorted(maps.Keys(b.leases))
	defer b.eachLease(keys, func(_ string, lease *lease) {
		if lease != nil {
			lease.release(ctx)
		}
	})
	if len(keys) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	var loaded map[string]payload
	if err := protect(func() (err error) {
		loaded, err = b.load(ctx, slices.Clone(keys), b.settings)
		return err
	}); err != nil {
		return loadError{err}
	}
	b.eachLease(keys, func(key string, lease *lease) {
		var value *payload
		if p, ok := loaded[key]; ok {
			value = &p
		}
		if lease != nil {
			if winner, err := lease.store(ctx, value); errors.Is(err, ErrConflict) && winner.IsValue() && b.take(key, &winner) {
				return
			}
		}
		if value != nil {
			b.put(key, *value)
		}
	})
	return nil
}

func (b *batch) eachLease(keys []string, do func(key string, lease *lease)) {
	_ = eachKey(keys, func(key string) error {
		do(key, b.leases[key])
		return nil
	})
}
