package highread

import (
	"context"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/model"
)

// FetchMulti is Fetch for many keys. It calls load once, with the keys that are
// missing and that no other caller is loading, and waits for the rest. Only if
// another caller gives up is load called again. Keys that load leaves out are
// not found, and are left out of the result.
//
// With an error it still returns all that it found. The error may be that of
// another caller on this client, who was loading one of the keys.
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

// multiLoader is a source of many keys.
type multiLoader func(context.Context, []string, *settings) (map[string]payload, error)

func (load multiLoader) load(ctx context.Context, seats []*seat, s *settings) error {
	keys := make([]string, len(seats))
	for i, seat := range seats {
		keys[i] = seat.userKey
	}
	loaded, err := load(ctx, keys, s)
	for _, seat := range seats {
		if p, ok := loaded[seat.userKey]; ok && err == nil {
			seat.give(p)
		}
	}
	return err
}

func (c *Client) fetchMulti(ctx context.Context, keys []string, ttl time.Duration, options []Option, valid func(payload) error, load multiLoader) (map[string]payload, error) {
	ctx, span := c.startMany(ctx, "FetchMulti", keys)
	s, err := parse(fetchMultiCalls, options)
	c.reviewTTL(span.op, ttl)
	c.reviewOptions(span.op, s)
	f := fetch{client: c, op: span.op, ttl: ttl, settings: s, valid: valid, source: load, many: true, began: c.flights.epoch.Load()}
	found, hits, down := make(map[string]payload, len(keys)), map[string]bool{}, map[string]bool{}
	if err == nil {
		err = c.open()
	}
	if err == nil {
		err = c.readMultiThroughLocal(ctx, keys,
			func(i int, flags uint32, value []byte, _ model.Token) {
				it := model.Item{Value: value, Flags: flags}
				if hits[keys[i]] = f.accepts(&it); hits[keys[i]] && it.IsValue() {
					found[keys[i]] = payload{value, flags}
				}
			},
			func(i int, err error) { down[keys[i]] = isOutage(err) }) // it is tried again on its leader
	}
	if err == nil {
		c.reviewMisses(keys, func(key string) bool { return hits[key] })
	}
	var invalid KeyErrors
	if allDown := isOutage(err); err == nil || allDown {
		rest := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return hits[key] })
		slices.Sort(rest)
		missing := make([]miss, 0, len(rest))
		for _, userKey := range slices.Compact(rest) {
			if key, err := c.keys.Map(userKey); err != nil {
				invalid.add(userKey, err)
			} else {
				missing = append(missing, miss{target: target{userKey, key}, cacheDown: allDown || down[userKey]})
			}
		}
		err = f.await(ctx, missing, func(key string, p payload) { found[key] = p })
	}
	if own, ok := errs.As[loadError](err); ok {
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
