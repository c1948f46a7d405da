package highread

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// View is a Client for values of one type. Its methods behave like the
// client's. A cached value that the codec cannot read is ErrDecode, except to
// Fetch and FetchMulti, which load it again.
type View[T any] struct {
	client *Client
	codec  Codec[T]
}

// NewView returns a view of client. Views are cheap, and may share a client.
func NewView[T any](client *Client, codec Codec[T]) *View[T] {
	return &View[T]{client: client, codec: codec}
}

func (v *View[T]) encode(value T) (payload, error) {
	data, flags, err := v.codec.Encode(value)
	if err == nil {
		err = checkFlags(flags)
	}
	if err != nil {
		return payload{}, fmt.Errorf("cannot encode a %T: %w", value, err)
	}
	return payload{data, flags}, nil
}

func (v *View[T]) decode(p payload) (T, error) {
	value, err := v.codec.Decode(p.value, p.flags)
	if err != nil {
		var zero T
		return zero, fmt.Errorf("%w as a %v: %w", ErrDecode, reflect.TypeFor[T](), err)
	}
	return value, nil
}

// Get returns the value of key, or ErrMiss.
func (v *View[T]) Get(ctx context.Context, key string, options ...Option) (value T, err error) {
	const op = "Get"
	c := v.client
	ctx, span := c.start(ctx, op, key) // it includes the decoding, so that OnCall hears of ErrDecode
	s, err := parse(getCalls, options)
	if err != nil {
		return value, span.finishRead(false, err)
	}
	var it model.Item
	stored, err := c.locate(key)
	if err == nil {
		err = c.readThroughLocal(ctx, stored, meta.WantValue, &it)
	}
	if err != nil || !it.IsValue() {
		return value, span.finishRead(false, c.asMiss(op, key, s, err))
	}
	value, err = v.decode(payload{it.Value, it.Flags})
	return value, span.finishRead(err == nil, err)
}

// GetMulti returns the values of the keys that are in the cache.
func (v *View[T]) GetMulti(ctx context.Context, keys []string, options ...Option) (map[string]T, error) {
	values := make(map[string]T, len(keys))
	return values, v.client.getMulti(ctx, "GetMulti", getCalls, keys, options,
		func(key string, flags uint32, data []byte, _ uint64) error {
			value, err := v.decode(payload{data, flags})
			if err == nil {
				values[key] = value
			}
			return err
		},
		func(key string) bool {
			_, ok := values[key]
			return ok
		})
}

// Set stores value under key.
func (v *View[T]) Set(ctx context.Context, key string, value T, ttl time.Duration, options ...Option) error {
	return v.store(ctx, "Set", v.client.Set, key, value, ttl, options)
}

// Add stores value if key is absent, and returns ErrNotStored otherwise.
func (v *View[T]) Add(ctx context.Context, key string, value T, ttl time.Duration, options ...Option) error {
	return v.store(ctx, "Add", v.client.Add, key, value, ttl, options)
}

// Replace stores value if key is present, and returns ErrNotStored otherwise.
func (v *View[T]) Replace(ctx context.Context, key string, value T, ttl time.Duration, options ...Option) error {
	return v.store(ctx, "Replace", v.client.Replace, key, value, ttl, options)
}

type storeFunc func(context.Context, string, []byte, time.Duration, ...Option) error

func (v *View[T]) store(ctx context.Context, op string, store storeFunc, key string, value T, ttl time.Duration, options []Option) error {
	p, err := v.encode(value)
	if err != nil {
		return v.client.wrap(op, err)
	}
	return store(ctx, key, p.value, ttl, append(slices.Clip(options), WithFlags(p.flags))...)
}

// Update replaces the key's value by what f makes of it. See [Client.Update].
func (v *View[T]) Update(ctx context.Context, key string, ttl time.Duration, f func(old T, found bool) (T, error), options ...Option) error {
	const op = "Update"
	if f == nil {
		return v.client.wrap(op, errNilFunc)
	}
	return v.client.update(ctx, key, ttl, options, func(p payload, found bool, _ *settings) (_ payload, err error) {
		var value T
		if found {
			if value, err = v.decode(p); err != nil {
				return p, v.client.wrap(op, err)
			}
		}
		if value, err = f(value, found); err != nil {
			return p, err
		}
		p, err = v.encode(value)
		return p, v.client.wrap(op, err)
	})
}

// Fetch returns the value of key, and loads it on a miss. See [Client.Fetch].
func (v *View[T]) Fetch(ctx context.Context, key string, ttl time.Duration, load func(context.Context) (T, error), options ...Option) (value T, err error) {
	const op = "Fetch"
	if load == nil {
		return value, v.client.wrap(op, errNilFunc)
	}
	memo := decodeMemo[T]{view: v}
	p, err := v.client.fetch(ctx, key, ttl, options, memo.valid, loader(func(ctx context.Context, _ *settings) (payload, error) {
		value, err := load(ctx)
		if err != nil {
			return payload{}, err
		}
		return v.encode(value)
	}))
	if err != nil {
		return value, err
	}
	value, err = memo.decode(p)
	return value, v.client.wrap(op, err)
}

// FetchMulti is Fetch for many keys. See [Client.FetchMulti].
func (v *View[T]) FetchMulti(ctx context.Context, keys []string, ttl time.Duration, load func(ctx context.Context, missing []string) (map[string]T, error), options ...Option) (map[string]T, error) {
	const op = "FetchMulti"
	if load == nil {
		return nil, v.client.wrap(op, errNilFunc)
	}
	memo := decodeMemo[T]{view: v}
	found, err := v.client.fetchMulti(ctx, keys, ttl, options, memo.valid, func(ctx context.Context, missing []string, _ *settings) (map[string]payload, error) {
		values, err := load(ctx, missing)
		loaded := make(map[string]payload, len(values))
		for key, value := range values {
			if err == nil {
				loaded[key], err = v.encode(value)
			}
		}
		return loaded, err
	})
	values := make(map[string]T, len(found))
	var failed KeyErrors
	for key, p := range found {
		if value, err := memo.decode(p); err != nil {
			failed.add(key, err)
		} else {
			values[key] = value
		}
	}
	if err == nil {
		err = v.client.wrap(op, failed.orNil())
	}
	return values, err
}

// decodeMemo keeps what checking a value decoded, so that a hit is decoded
// once. A value is known by the address of its bytes.
type decodeMemo[T any] struct {
	view *View[T]

	mu     sync.Mutex // a flight checks values too
	values map[*byte]T
}

func (m *decodeMemo[T]) valid(p payload) error {
	value, err := m.view.decode(p)
	if err == nil && len(p.value) > 0 {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.values == nil {
			m.values = map[*byte]T{}
		}
		m.values[&p.value[0]] = value
	}
	return err
}

func (m *decodeMemo[T]) decode(p payload) (T, error) {
	if len(p.value) > 0 {
		m.mu.Lock()
		value, ok := m.values[&p.value[0]]
		m.mu.Unlock()
		if ok {
			return value, nil
		}
	}
	return m.view.decode(p)
}
