package highread

import (
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// Item is a value with its metadata.
type Item struct {
	Value []byte
	Flags uint32
	// TTL is the time left, to the second, or zero if the item does not expire.
	TTL time.Duration
	// Size is the length of the value, even with NoValue.
	Size int
	// LastAccess is how long ago the item was last used, and Fetched is whether
	// it had been read since it was stored. Each copy keeps its own, and these
	// are from the copy that answered. They are not set with WithToken.
	LastAccess time.Duration
	Fetched    bool
	// Token is set with WithToken.
	Token Token
	// CAS is set with WithCAS, and is then never zero. See [CASToken].
	CAS uint64
}

// Get returns the value of key, or ErrMiss. An empty value is a hit.
func (c *Client) Get(ctx context.Context, key string, options ...Option) ([]byte, error) {
	var it model.Item
	if err := c.get(ctx, "Get", key, meta.WantValue, &it, options); err != nil {
		return nil, err
	}
	return it.Value, nil
}

// GetInto is Get that appends the value to dst, and so need not allocate. With
// an error it returns dst as it was.
func (c *Client) GetInto(ctx context.Context, key string, dst []byte, options ...Option) ([]byte, error) {
	it := model.Item{Value: dst}
	if err := c.get(ctx, "GetInto", key, meta.WantValue|meta.Borrow, &it, options); err != nil {
		return dst, err
	}
	return it.Value, nil
}

func (c *Client) get(ctx context.Context, op, key string, want meta.Want, it *model.Item, options []Option) error {
	ctx, span := c.start(ctx, op, key)
	s, err := parse(getCalls, options)
	if err == nil {
		var stored keys.Key
		if stored, err = c.locate(key); err == nil {
			err = c.readThroughLocal(ctx, stored, want, it)
		}
	}
	if err != nil || !it.IsValue() {
		return span.finishRead(false, c.asMiss(op, key, s, err))
	}
	return span.finishRead(true, nil)
}

// asMiss returns the error of a read that found no value: ErrMiss for a marker,
// and for a failure that the caller would rather not hear of.
func (c *Client) asMiss(op, key string, s *settings, err error) error {
	if s.missOnError && isOutage(err) {
		c.hide(op, key, err)
		return ErrMiss
	} else if err == nil {
		return ErrMiss
	}
	return err
}

func isOutage(err error) bool { return errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNoServers) }

// read reads from the key's copies, or from the gutter if they are all down.
func (c *Client) read(ctx context.Context, key keys.Key, want meta.Want, it *model.Item) error {
	err := c.fleet.Read(ctx, key, want, it)
	if err != nil && c.divert(key, err) {
		return c.gutter.fleet.Read(ctx, key, want, it)
	} else if err != nil && errors.Is(err, ErrMiss) {
		c.reviewMiss(key)
	}
	return err
}

// GetItem returns the value of key with its metadata, or ErrMiss. It always
// asks a server, even if there is a local cache.
func (c *Client) GetItem(ctx context.Context, key string, options ...Option) (Item, error) {
	const op = "GetItem"
	ctx, span := c.start(ctx, op, key)
	s, err := parse(getItemCalls, options)
	var it model.Item
	if err == nil {
		it, err = c.getItem(ctx, key, s)
	}
	if err != nil || !it.IsValue() {
		return Item{}, span.finishRead(false, c.asMiss(op, key, s, err))
	}
	item := publicItem(&it)
	if s.token {
		item.Token.version = it.Token
	}
	if s.want&meta.WantCAS != 0 {
		item.CAS = it.Token.Digest()
	}
	if s.noValue {
		item.Value = nil
	}
	if s.noTimes {
		item.TTL = 0
	}
	return item, span.finishRead(true, nil)
}

func (c *Client) getItem(ctx context.Context, key string, s *settings) (it model.Item, err error) {
	stored, err := c.locate(key)
	if err != nil {
		return it, err
	} else if s.token {
		return c.lead(ctx, stored, false)
	}
	want := s.want | meta.WantValue
	if s.noValue {
		want = s.want | meta.WantSize
	}
	if !s.noTimes {
		want |= meta.WantTTL | meta.WantSize | meta.WantLastAccess | meta.WantFetched
	}
	err = c.read(ctx, stored, want, &it)
	return it, err
}

func publicItem(it *model.Item) Item {
	item := Item{Value: it.Value, Flags: it.Flags, Size: it.Size, LastAccess: time.Duration(it.LastAccess) * time.Second, Fetched: it.Fetched}
	if it.TTL != meta.NoExpiry {
		item.TTL = time.Duration(max(it.TTL, 1)) * time.Second
	}
	return item
}

// GetMulti returns the values of the keys that are in the cache, with one
// request to each of a few servers. With an error it still returns all that it
// found; if only some keys failed, the error holds a KeyErrors.
//
// Small values may share an allocation of up to 2 KiB.
func (c *Client) GetMulti(ctx context.Context, keys []string, options ...Option) (map[string][]byte, error) {
	values := make(map[string][]byte, len(keys))
	return values, c.getMulti(ctx, "GetMulti", getCalls, keys, options,
		func(key string, _ uint32, value []byte, _ uint64) error {
			values[key] = value
			return nil
		},
		func(key string) bool { return values[key] != nil })
}

// GetItems is GetMulti for items, at the same cost. Only their Value, Flags, Size
// and CAS are set; GetItem gives the rest. Like GetItem it always asks the servers,
// even if there is a local cache.
func (c *Client) GetItems(ctx context.Context, keys []string, options ...Option) (map[string]Item, error) {
	items := make(map[string]Item, len(keys))
	return items, c.getMulti(ctx, "GetItems", getItemsCalls, keys, options,
		func(key string, flags uint32, value []byte, cas uint64) error {
			items[key] = Item{Value: value, Flags: flags, Size: len(value), CAS: cas}
			return nil
		},
		func(key string) bool { return items[key].Value != nil })
}

// getMulti passes each value to take, which may refuse it.
func (c *Client) getMulti(ctx context.Context, op string, kind calls, keys []string, options []Option, take func(key string, flags uint32, value []byte, cas uint64) error, has func(string) bool) error {
	ctx, span := c.startMany(ctx, op, keys)
	s, err := parse(kind, options)
	if err == nil {
		err = c.open()
	}
	var failed, hidden KeyErrors
	fail := func(i int, err error) {
		if s.missOnError && isOutage(err) {
			hidden.add(keys[i], err)
		} else {
			failed.add(keys[i], err)
		}
	}
	found := func(i int, flags uint32, value []byte, token model.Token) {
		if model.IsMarker(flags) {
			return
		}
		var cas uint64
		if s.want&meta.WantCAS != 0 {
			cas = token.Digest()
		}
		if err := take(keys[i], flags, value, cas); err != nil {
			fail(i, err)
		}
	}
	if err == nil && kind == getCalls {
		err = c.readMultiThroughLocal(ctx, keys, found, fail)
	} else if err == nil {
		err = c.readMulti(ctx, keys, s.want, found, fail)
	}
	if err == nil {
		c.reviewMisses(keys, has)
	}
	c.hide(op, "", hidden.orNil())
	if s.missOnError && isOutage(err) {
		c.hide(op, "", err)
		err = nil
	}
	if err == nil {
		err = failed.orNil()
	}
	return span.finishMany(keys, has, err)
}
