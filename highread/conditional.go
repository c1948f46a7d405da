package highread

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
)

func ifAbsent(current model.Item) error {
	if current.IsValue() {
		return ErrNotStored
	}
	return nil
}

func ifPresent(current model.Item) error {
	if !current.IsValue() {
		return ErrNotStored
	}
	return nil
}

// Add stores value if key is absent, and returns ErrNotStored otherwise. Of
// racing Adds, on any clients, one wins.
func (c *Client) Add(ctx context.Context, key string, value []byte, ttl time.Duration, options ...Option) error {
	c.reviewTTL("Add", ttl)
	_, err := c.command(ctx, "Add", key, addCalls, options, func(s *settings) job {
		j := conditional(storing(value, s.flags, s.expiry(ttl)), ifAbsent)
		j.adds, j.change.Creates = true, true
		if s.refill {
			j.kin, j.change.Unhinted, j.gutter = refills, true, true
		}
		return j
	})
	return err
}

// Replace stores value if key is present, and returns ErrNotStored otherwise.
func (c *Client) Replace(ctx context.Context, key string, value []byte, ttl time.Duration, options ...Option) error {
	c.reviewTTL("Replace", ttl)
	_, err := c.command(ctx, "Replace", key, replaceCalls, options, func(s *settings) job {
		return conditional(storing(value, s.flags, s.expiry(ttl)), ifPresent)
	})
	return err
}

// Append adds value to the end of the key's value, or returns ErrNotStored if
// key is absent. The flags and TTL stay.
func (c *Client) Append(ctx context.Context, key string, value []byte, options ...Option) error {
	return c.extend(ctx, "Append", key, model.Edit{Op: meta.Append, Value: value}, options)
}

// Prepend is Append at the front.
func (c *Client) Prepend(ctx context.Context, key string, value []byte, options ...Option) error {
	return c.extend(ctx, "Prepend", key, model.Edit{Op: meta.Prepend, Value: value}, options)
}

func (c *Client) extend(ctx context.Context, op, key string, edit model.Edit, options []Option) error {
	_, err := c.command(ctx, op, key, editCalls, options, func(*settings) job {
		return conditional(edit, ifPresent)
	})
	return err
}

// Increment adds delta to a decimal counter and returns the result, which wraps
// at 2^64. It returns ErrMiss if key is absent, unless given Initial.
func (c *Client) Increment(ctx context.Context, key string, delta uint64, options ...Option) (uint64, error) {
	return c.count(ctx, "Increment", key, model.Edit{Op: meta.Increment, Delta: delta}, options)
}

// Decrement is Increment downwards. The result stops at zero. When a number
// gets shorter, memcached may pad the stored value with spaces.
func (c *Client) Decrement(ctx context.Context, key string, delta uint64, options ...Option) (uint64, error) {
	return c.count(ctx, "Decrement", key, model.Edit{Op: meta.Decrement, Delta: delta}, options)
}

func (c *Client) count(ctx context.Context, op, key string, edit model.Edit, options []Option) (uint64, error) {
	out, err := c.command(ctx, op, key, counterCalls, options, func(s *settings) job {
		return &changeJob{edit: edit, kin: conditionals, change: model.Change{Decide: func(current model.Item) (model.Edit, error) {
			if current.IsValue() {
				return edit, nil
			} else if !s.hasInitial {
				return edit, ErrMiss
			}
			return storing(strconv.AppendUint(nil, s.initial, 10), 0, meta.ExpiryIn(s.initialTTL)), nil
		}}}
	})
	if err != nil || out.Item.Value == nil { // it was async, or expired as it was created
		return 0, err
	}
	n, err := strconv.ParseUint(string(out.Item.Value), 10, 64)
	if err != nil {
		return 0, c.wrap(op, ErrNotNumber)
	}
	return n, nil
}

// CompareAndSwap stores value if key is as it was when GetItem, given
// WithToken, returned token, or when the CAS in a [CASToken] was read. Otherwise it
// returns ErrConflict, or ErrMiss if the key is gone.
func (c *Client) CompareAndSwap(ctx context.Context, key string, value []byte, ttl time.Duration, token Token, options ...Option) error {
	c.reviewTTL("CompareAndSwap", ttl)
	_, err := c.command(ctx, "CompareAndSwap", key, storeCalls, options, func(s *settings) job {
		return ifUnchanged(storing(value, s.flags, s.expiry(ttl)), token.version)
	})
	return err
}

// CompareAndDelete is CompareAndSwap that deletes the key.
func (c *Client) CompareAndDelete(ctx context.Context, key string, token Token) error {
	_, err := c.command(ctx, "CompareAndDelete", key, 0, nil, func(*settings) job {
		return ifUnchanged(model.Deletion, token.version)
	})
	return err
}

// Update replaces the key's value by what f makes of it, and creates the key if
// it is absent. If another writer comes between, f is called again after a
// short random pause, until ctx ends; so f must be safe to repeat. An error
// from f ends the call, and is returned as it is. The flags stay, unless WithFlags is given.
func (c *Client) Update(ctx context.Context, key string, ttl time.Duration, f func(old []byte, found bool) ([]byte, error), options ...Option) error {
	if f == nil {
		return c.wrap("Update", errNilFunc)
	}
	return c.update(ctx, key, ttl, options, func(old payload, found bool, s *settings) (payload, error) {
		value, err := f(old.value, found)
		if s.hasFlags {
			old.flags = s.flags
		}
		return payload{value, old.flags}, err
	})
}

var errNilFunc = errors.New("the function is nil")

// payload is a value with its flags.
type payload struct {
	value []byte
	flags uint32
}

func (c *Client) update(ctx context.Context, key string, ttl time.Duration, options []Option, f func(payload, bool, *settings) (payload, error)) error {
	const op = "Update"
	c.reviewTTL(op, ttl)
	ctx, span := c.start(ctx, op, key)
	s, err := parse(storeCalls, options)
	if err != nil {
		return span.finish(err)
	}
	stored, err := c.keys.Map(key)
	if err == nil {
		err = c.openForWriting()
	}
	for pause := time.Millisecond; err == nil; pause = min(2*pause, 100*time.Millisecond) {
		var current model.Item
		if current, err = c.lead(ctx, stored, false); err != nil && !errors.Is(err, ErrMiss) {
			break
		}
		var old payload
		if current.IsValue() {
			old = payload{current.Value, current.Flags}
		}
		next, refusal := f(old, current.IsValue(), s)
		if refusal != nil {
			return span.report(nil, refusal)
		}
		var j *changeJob
		if edit := storing(next.value, next.flags, s.expiry(ttl)); current.IsValue() {
			j = ifUnchanged(edit, current.Token)
		} else {
			j = conditional(edit, ifAbsent)
		}
		j.ticket = ticket{op: op, userKey: key, key: stored}
		if _, err = c.submit(ctx, j); !errors.Is(err, ErrConflict) && !errors.Is(err, ErrNotStored) && !errors.Is(err, ErrMiss) {
			break
		}
		err = clock.Sleep(ctx, random.N(pause))
	}
	return span.finish(err)
}

// Invalidate marks key as stale, where Delete would remove it. To every call it
// is then absent, except that Fetch with ServeStale still gets the old value,
// until it has been reloaded or its TTL ends. A load in progress is not stored.
func (c *Client) Invalidate(ctx context.Context, key string, options ...Option) error {
	_, err := c.command(ctx, "Invalidate", key, editCalls, options, func(*settings) job {
		j := &changeJob{kin: invalidations}
		j.change = model.Change{NeedsValue: true, Decide: func(current model.Item) (model.Edit, error) {
			value := current.Value // a Stale marker is rewritten, to spoil the token of its refresher
			if current.IsValue() {
				value = current.WrapStale()
			} else if current.Flags != model.Stale {
				return model.Deletion, nil
			}
			if c.fleet.CheckSize(j.key, len(value), model.Stale) != nil {
				return model.Deletion, nil
			}
			return storing(value, model.Stale, current.Expiry()), nil
		}}
		return j
	})
	return err
}
