package highread

import (
	"bytes"
	"context"
	"sync"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// LocalCache keeps values in this process, in front of the servers. Package
// hotcache has one. It serves Get, GetInto, GetMulti, Fetch and FetchMulti.
//
// The client's own writes evict from it. Other clients' writes and expiry do
// not, so it must bound the age of its entries. It must be safe for concurrent
// use, must not call the client, and belongs to one client.
type LocalCache interface {
	// Get returns what Set was given. The client does not change the value.
	Get(key string) (value []byte, flags uint32, ok bool)
	// Set may keep the value, or ignore it.
	Set(key string, value []byte, flags uint32)
	// Delete and Clear must have taken effect when they return.
	Delete(key string)
	Clear()
}

// local keeps a read that began before a write from filling the cache after it.
type local struct {
	cache   LocalCache
	stripes [256]struct {
		sync.Mutex
		writes uint64
	}
}

// ticket is taken before a read, and given to fill after it.
func (l *local) ticket(key keys.Key) uint64 {
	s := &l.stripes[key.Hash%uint64(len(l.stripes))]
	s.Lock()
	defer s.Unlock()
	return s.writes
}

func (l *local) fill(key keys.Key, ticket uint64, value []byte, flags uint32) {
	s := &l.stripes[key.Hash%uint64(len(l.stripes))]
	s.Lock()
	defer s.Unlock()
	if s.writes == ticket && !model.IsMarker(flags) {
		l.cache.Set(key.Name, append([]byte{}, value...), flags)
	}
}

// evict does nothing if there is no local cache. Nor does clear.
func (l *local) evict(key keys.Key) {
	if l == nil {
		return
	}
	s := &l.stripes[key.Hash%uint64(len(l.stripes))]
	s.Lock()
	defer s.Unlock()
	s.writes++
	l.cache.Delete(key.Name)
}

func (l *local) clear() {
	if l == nil {
		return
	}
	for i := range l.stripes {
		l.stripes[i].Lock()
		l.stripes[i].writes++
		l.stripes[i].Unlock()
	}
	l.cache.Clear()
}

// readThroughLocal reads a value and its flags.
func (c *Client) readThroughLocal(ctx context.Context, key keys.Key, want meta.Want, it *model.Item) error {
	if c.local == nil {
		return c.read(ctx, key, want, it)
	}
	if value, flags, ok := c.local.cache.Get(key.Name); ok && ctx.Err() == nil {
		it.TTL = meta.NoExpiry // it is not known, and must not look due for a refresh
		if it.Flags = flags; want&meta.Borrow != 0 {
			it.Value = append(it.Value, value...)
		} else {
			it.Value = bytes.Clone(value)
		}
		return nil
	}
	ticket, kept := c.local.ticket(key), len(it.Value)
	err := c.read(ctx, key, want, it)
	if err == nil {
		c.local.fill(key, ticket, it.Value[kept:], it.Flags)
	}
	return err
}

func (c *Client) readMultiThroughLocal(ctx context.Context, userKeys []string, found model.Found, failed func(int, error)) error {
	if c.local == nil {
		return c.readMulti(ctx, userKeys, 0, found, failed)
	}
	type lookup struct {
		index  int
		key    keys.Key
		ticket uint64
	}
	var rest []string
	var lookups []lookup
	for i, userKey := range userKeys {
		if key, err := c.keys.Map(userKey); err != nil {
			failed(i, err)
		} else if value, flags, ok := c.local.cache.Get(key.Name); ok {
			found(i, flags, bytes.Clone(value), model.Token{})
		} else {
			rest, lookups = append(rest, userKey), append(lookups, lookup{i, key, c.local.ticket(key)})
		}
	}
	if len(rest) == 0 {
		return ctx.Err()
	}
	return c.readMulti(ctx, rest, 0,
		func(i int, flags uint32, value []byte, token model.Token) {
			c.local.fill(lookups[i].key, lookups[i].ticket, value, flags)
			found(lookups[i].index, flags, value, token)
		},
		func(i int, err error) { failed(lookups[i].index, err) })
}
