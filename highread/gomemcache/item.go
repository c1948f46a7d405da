package gomemcache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/meta"
)

// newItem returns what a read of new found.
func newItem(key string, found highread.Item) *memcache.Item {
	return &memcache.Item{Key: key, Value: found.Value, Flags: found.Flags, CasID: found.CAS}
}

// holds reports whether item has this content.
func holds(item *memcache.Item, value []byte, flags uint32) bool {
	return item.Flags == flags && bytes.Equal(item.Value, value)
}

// contentID identifies an item by its content, and is never zero. Earlier
// releases give it as the CasID, and their processes may pass one on, so it must not change.
func contentID(key string, value []byte, flags uint32) uint64 {
	var head [5]byte
	binary.BigEndian.PutUint32(head[:], flags)
	head[4] = byte(len(key))
	var digest xxhash.Digest
	digest.Reset()
	_, _ = digest.Write(head[:]) // a digest takes every write
	_, _ = digest.WriteString(key)
	_, _ = digest.Write(value)
	return max(digest.Sum64(), 1)
}

// ttlOf converts an Expiration, which is a Unix time if it is over 30 days. The
// result is negative for one that has passed.
func ttlOf(expiration int32) time.Duration {
	const maxRelative = 30 * 24 * 60 * 60
	seconds := int64(expiration)
	if seconds > maxRelative {
		if seconds -= time.Now().Unix(); seconds == 0 {
			seconds = -1 // zero would be for ever
		}
	}
	return time.Duration(seconds) * time.Second
}

// checkKey refuses the keys that gomemcache cannot use, although highread could.
func checkKey(key string) error {
	if !meta.ValidKey(key) {
		return memcache.ErrMalformedKey
	}
	return nil
}

func checkItem(item *memcache.Item) error {
	if item == nil {
		return errNilItem
	}
	return checkKey(item.Key)
}

var (
	errNilItem = errors.New("gomemcache: the item is nil")
	// errNotNumber has gomemcache's text, which is all that its callers have to go by.
	errNotNumber = errors.New("memcache: client error: cannot increment or decrement non-numeric value")
)

// translate returns gomemcache's error for highread's, if it has one.
func translate(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, highread.ErrMiss):
		return memcache.ErrCacheMiss
	case errors.Is(err, highread.ErrNotStored):
		return memcache.ErrNotStored
	case errors.Is(err, highread.ErrConflict):
		return memcache.ErrCASConflict
	case errors.Is(err, highread.ErrNoServers):
		return memcache.ErrNoServers
	case errors.Is(err, highread.ErrNotNumber):
		return errNotNumber
	}
	return err
}
