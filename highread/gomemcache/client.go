package gomemcache

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
)

// Client has the methods of *memcache.Client, and keeps its items in highread.
// It is safe for concurrent use.
//
// Calls take no context, so highread's Config.Timeout is what bounds them. An
// error for which gomemcache has no sentinel is highread's own, such as one that
// matches [highread.ErrUnavailable]. Reads do not use Config.Local, since an
// item from there could not be swapped.
type Client struct {
	client *highread.Client
	// conflicts has the keys whose swaps have just lost. The winner's value may not
	// have reached every copy yet, so a caller who read any copy could lose to the
	// same write again and again. Libraries that retry only a few times would give up.
	conflicts *times
}

// justLost reports whether a read of key is likely to be for the retry of a swap.
func (c *Client) justLost(key string) bool {
	at := c.conflicts.get(key)
	return !at.IsZero() && time.Since(at) < time.Second
}

// New returns an adapter for client, which stays the caller's to use and to close.
func New(client *highread.Client) *Client { return &Client{client, new(times)} }

// Get returns the item of key, or memcache.ErrCacheMiss.
func (c *Client) Get(key string) (*memcache.Item, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	found, err := c.read(key)
	if err != nil {
		return nil, translate(err)
	}
	return newItem(key, found), nil
}

// read asks any copy, or the leader if a swap of the key has just lost.
func (c *Client) read(key string) (highread.Item, error) {
	if c.justLost(key) {
		if found, err := c.client.GetItem(context.Background(), key, highread.WithToken(), highread.WithCAS()); err == nil {
			return found, nil
		}
	}
	return c.client.GetItem(context.Background(), key, withCAS, noTimes)
}

var withCAS, noTimes = highread.WithCAS(), highread.NoTimes()

// GetMulti returns the items of the keys that are in the cache. If some cannot
// be read, it returns the rest with the error.
func (c *Client) GetMulti(keys []string) (map[string]*memcache.Item, error) {
	keys, err := checkKeys(keys)
	if err != nil {
		return nil, err
	}
	found, err := c.client.GetItems(context.Background(), keys, highread.WithCAS())
	items := make(map[string]*memcache.Item, len(found))
	for key, it := range found {
		items[key] = newItem(key, it)
	}
	return items, translate(err)
}

// checkKeys leaves out the empty key, which in gomemcache's GetMulti is a miss.
func checkKeys(keys []string) ([]string, error) {
	if slices.Contains(keys, "") {
		keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return key == "" })
	}
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// GetAndTouch is Get and then Touch.
func (c *Client) GetAndTouch(key string, expiration int32) (*memcache.Item, error) {
	return getAndTouch(c, key, expiration)
}

func getAndTouch(c Cache, key string, expiration int32) (*memcache.Item, error) {
	item, err := c.Get(key)
	if err == nil {
		err = c.Touch(key, expiration)
	}
	if err != nil {
		return nil, err
	}
	return item, nil
}

// Touch gives key a new expiry, which is read as Item.Expiration is, or returns
// memcache.ErrCacheMiss.
func (c *Client) Touch(key string, seconds int32) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return translate(c.client.Touch(context.Background(), key, ttlOf(seconds)))
}

// Set stores item.
func (c *Client) Set(item *memcache.Item) error { return store(c.client.Set, item) }

// Add stores item if its key is absent, and returns memcache.ErrNotStored otherwise.
func (c *Client) Add(item *memcache.Item) error { return store(c.client.Add, item) }

// Replace stores item if its key is present, and returns memcache.ErrNotStored otherwise.
func (c *Client) Replace(item *memcache.Item) error { return store(c.client.Replace, item) }

func store(call func(context.Context, string, []byte, time.Duration, ...highread.Option) error, item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	return translate(call(context.Background(), item.Key, item.Value, ttlOf(item.Expiration), highread.WithFlags(item.Flags)))
}

// Append adds item's value to the end of the stored one, whose flags and expiry
// stay. It returns memcache.ErrNotStored if the key is absent or the result too large.
func (c *Client) Append(item *memcache.Item) error { return extend(c.client.Append, item) }

// Prepend is Append at the front.
func (c *Client) Prepend(item *memcache.Item) error { return extend(c.client.Prepend, item) }

func extend(call func(context.Context, string, []byte, ...highread.Option) error, item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	err := call(context.Background(), item.Key, item.Value)
	if errors.Is(err, highread.ErrTooLarge) {
		return memcache.ErrNotStored
	}
	return translate(err)
}

// CompareAndSwap stores item if its key has not been written since the read that
// gave item.CasID, in any process. Otherwise it returns memcache.ErrCASConflict, or
// memcache.ErrCacheMiss if the key is gone. It is also a conflict if the copy that
// was read has been lost.
func (c *Client) CompareAndSwap(item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	err := c.swap(item)
	if errors.Is(err, memcache.ErrCASConflict) {
		c.conflicts.put(item.Key, time.Now())
	}
	return err
}

func (c *Client) swap(item *memcache.Item) error {
	ctx := context.Background()
	swap := func(token highread.Token) error {
		return translate(c.client.CompareAndSwap(ctx, item.Key, item.Value, ttlOf(item.Expiration), token, highread.WithFlags(item.Flags)))
	}
	if err := swap(highread.CASToken(item.CasID)); !errors.Is(err, memcache.ErrCASConflict) {
		return err
	}
	current, err := c.client.GetItem(ctx, item.Key, highread.WithToken())
	if err != nil {
		return translate(err)
	} else if contentID(item.Key, current.Value, current.Flags) != item.CasID {
		return memcache.ErrCASConflict
	}
	return swap(current.Token)
}

// Increment adds delta to a decimal counter and returns the result, which wraps
// at 2^64. It returns memcache.ErrCacheMiss if key is absent.
func (c *Client) Increment(key string, delta uint64) (uint64, error) {
	return count(c.client.Increment, key, delta)
}

// Decrement is Increment downwards. The result stops at zero.
func (c *Client) Decrement(key string, delta uint64) (uint64, error) {
	return count(c.client.Decrement, key, delta)
}

func count(call func(context.Context, string, uint64, ...highread.Option) (uint64, error), key string, delta uint64) (uint64, error) {
	if err := checkKey(key); err != nil {
		return 0, err
	}
	n, err := call(context.Background(), key, delta)
	return n, translate(err)
}

// Delete removes key, and returns memcache.ErrCacheMiss if it was absent.
func (c *Client) Delete(key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	existed, err := c.client.Delete(context.Background(), key)
	if err == nil && !existed {
		return memcache.ErrCacheMiss
	}
	return translate(err)
}

// FlushAll removes every key of the client's namespace. See [highread.Client.Flush].
func (c *Client) FlushAll() error { return translate(c.client.Flush(context.Background())) }

// DeleteAll is FlushAll.
func (c *Client) DeleteAll() error { return c.FlushAll() }

// Ping returns an error if any server does not answer, as gomemcache's does. The
// cache may be working all the same, so it makes a poor readiness check.
func (c *Client) Ping() error {
	_, err := c.client.Version(context.Background())
	return translate(err)
}

// Close closes the connections. As with gomemcache, the next call opens them
// again. To stop for good, close the highread client.
func (c *Client) Close() error {
	c.client.ResetConnections()
	return nil
}
