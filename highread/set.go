package highread

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// command is a write of one key, from its hook to its error. The job is built
// once the options are known.
func (c *Client) command(ctx context.Context, op, key string, kind calls, options []Option, build func(*settings) job) (model.Outcome, error) {
	ctx, span := c.start(ctx, op, key)
	s, err := parse(kind, options)
	if err != nil {
		return model.Outcome{}, span.finish(err)
	}
	c.reviewOptions(op, s)
	j := build(s)
	*j.base() = ticket{op: op, userKey: key, async: s.async}
	out, err := c.write(ctx, j)
	return out, span.finish(err)
}

// Set stores value under key, on every copy that is up. If the value is too
// large, Set removes the key and returns ErrTooLarge.
func (c *Client) Set(ctx context.Context, key string, value []byte, ttl time.Duration, options ...Option) error {
	c.reviewTTL("Set", ttl)
	_, err := c.command(ctx, "Set", key, setCalls, options, func(s *settings) job {
		return &setJob{edit: storing(value, s.flags, s.expiry(ttl))}
	})
	return err
}

// Delete removes key, and reports whether it was there. Deleting an absent key is no error.
// Of racing Deletes, on any clients, one is told that it was there.
func (c *Client) Delete(ctx context.Context, key string, options ...Option) (existed bool, err error) {
	out, err := c.command(ctx, "Delete", key, editCalls, options, func(*settings) job { return &setJob{edit: model.Deletion} })
	return out.Existed, err
}

// SetMulti is Set for many keys, whose requests are batched per server. It is
// not atomic: if some keys fail, the error holds a KeyErrors, and the rest are stored.
func (c *Client) SetMulti(ctx context.Context, values map[string][]byte, ttl time.Duration, options ...Option) error {
	c.reviewTTL("SetMulti", ttl)
	return c.writeMulti(ctx, "SetMulti", slices.Collect(maps.Keys(values)), setCalls, options, func(key string, s *settings) model.Edit {
		return storing(values[key], s.flags, s.expiry(ttl))
	})
}

// DeleteMulti is Delete for many keys, as SetMulti is for Set.
func (c *Client) DeleteMulti(ctx context.Context, keys []string, options ...Option) error {
	return c.writeMulti(ctx, "DeleteMulti", keys, editCalls, options, func(string, *settings) model.Edit { return model.Deletion })
}

func (c *Client) writeMulti(ctx context.Context, op string, keys []string, kind calls, options []Option, edit func(string, *settings) model.Edit) error {
	ctx, span := c.startMany(ctx, op, keys)
	s, err := parse(kind, options)
	if err == nil {
		err = c.openForWriting()
	}
	if err != nil {
		return span.finish(err)
	}
	return span.finish(eachKey(keys, func(key string) error {
		_, err := c.write(ctx, &setJob{ticket{op: op, userKey: key, async: s.async}, edit(key, s)})
		return err
	}).orNil())
}

// Touch gives key a new TTL, or returns ErrMiss.
func (c *Client) Touch(ctx context.Context, key string, ttl time.Duration, options ...Option) error {
	const op = "Touch"
	ctx, span := c.start(ctx, op, key)
	s, err := parse(editCalls, options)
	if err == nil {
		_, err = c.touch(ctx, ticket{op: op, userKey: key, async: s.async}, ttl, 0)
	}
	return span.finish(err)
}

// GetAndTouch returns the value of key and gives it a new TTL, or returns ErrMiss.
func (c *Client) GetAndTouch(ctx context.Context, key string, ttl time.Duration) ([]byte, error) {
	const op = "GetAndTouch"
	ctx, span := c.start(ctx, op, key)
	value, err := c.touch(ctx, ticket{op: op, userKey: key}, ttl, meta.WantValue)
	return value, span.finishRead(err == nil, err)
}

// touch reads the key first, so that an absent one costs no hint, and a lease
// on it is left alone. An async touch cannot wait for that.
func (c *Client) touch(ctx context.Context, t ticket, ttl time.Duration, want meta.Want) (value []byte, err error) {
	c.reviewTTL(t.op, ttl)
	if t.key, err = c.keys.Map(t.userKey); err == nil {
		err = c.openForWriting()
	}
	var it model.Item
	if err == nil && !t.async {
		// The key may be the subject of a write that is still queued.
		if err = c.fleet.Read(ctx, t.key, want, &it); errors.Is(err, ErrMiss) {
			it, err = c.lead(ctx, t.key, false)
		}
	}
	if err != nil {
		return nil, err
	} else if !it.IsValue() {
		return nil, ErrMiss
	}
	var j job = &touchJob{t, meta.ExpiryIn(ttl)}
	if ttl < 0 {
		j = &setJob{t, model.Deletion}
	}
	if _, err := c.submit(ctx, j); err != nil {
		return nil, err
	}
	return it.Value, nil
}
