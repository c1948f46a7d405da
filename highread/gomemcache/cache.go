package gomemcache

import "github.com/bradfitz/gomemcache/memcache"

// Cache is the methods that *memcache.Client, [Client] and [Migration] share.
// Use it wherever your code names *memcache.Client.
type Cache interface {
	Get(key string) (*memcache.Item, error)
	GetMulti(keys []string) (map[string]*memcache.Item, error)
	GetAndTouch(key string, expiration int32) (*memcache.Item, error)
	Touch(key string, seconds int32) error
	Set(item *memcache.Item) error
	Add(item *memcache.Item) error
	Replace(item *memcache.Item) error
	Append(item *memcache.Item) error
	Prepend(item *memcache.Item) error
	CompareAndSwap(item *memcache.Item) error
	Increment(key string, delta uint64) (uint64, error)
	Decrement(key string, delta uint64) (uint64, error)
	Delete(key string) error
	DeleteAll() error
	FlushAll() error
	Ping() error
	Close() error
}

var _ = []Cache{(*memcache.Client)(nil), (*Client)(nil), (*Migration)(nil)}
