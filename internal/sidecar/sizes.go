package sidecar

import (
	"context"
	"errors"
	"math"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

// A value takes memory from the moment that it is asked for, and delays the replies
// behind it on the server's connection. So the sidecar learns its size first, but for a few.
const (
	// maxGuesses is how many values of unknown size may be on their way from the servers.
	maxGuesses = 16
	// largeInFlight is how many bytes of values that are known to be large may be.
	largeInFlight = 4 << 20
	largeValue    = 64 << 10
)

// sizes remembers how large keys' values were, with zero for a miss. A slot has half of a key's hash, and its size.
type sizes [1 << 19]atomic.Uint64

func (s *sizes) slot(key string) (_ *atomic.Uint64, tag uint64) {
	hash := xxhash.Sum64String(key)
	return &s[hash%uint64(len(s))], hash &^ math.MaxUint32
}

func (s *sizes) of(key string) (size int64, known bool) {
	slot, tag := s.slot(key)
	if size := slot.Load() ^ tag; size <= math.MaxUint32 {
		return int64(size), true
	}
	return 0, false
}

func (s *sizes) note(key string, size int) {
	if slot, tag := s.slot(key); slot.Load() != tag|uint64(size) {
		slot.Store(tag | uint64(size))
	}
}

func readsValue(r *wire.Request) bool {
	return r.Op == wire.Get && r.Refusal == nil && r.Want&wire.WantValue != 0
}

// within returns the first reads whose values should fit in so many bytes, and at least one.
// It adds up their sizes, and counts those that are unknown. A large value goes
// alone, so that the library reads it on a connection of its own.
func (c *conn) within(limit int64, calls []call) (_ []call, expected, unknown int64) {
	for n := range calls {
		size, known := c.expectedSize(&calls[n])
		switch {
		case n > 0 && (size >= largeValue || expected+size > limit):
			return calls[:n], expected, unknown
		case size >= largeValue:
			return calls[:1], size, 0
		case !known:
			unknown++
		}
		expected += size
	}
	return calls, expected, unknown
}

// measure asks the servers for the sizes that are unknown.
func (c *conn) measure(calls []call) {
	var unknown []*call
	for i := range calls {
		if _, known := c.expectedSize(&calls[i]); !known {
			unknown = append(unknown, &calls[i])
		}
	}
	c.atOnce(len(unknown), func(i int) {
		read := unknown[i]
		it, err := c.store.client.GetItem(context.Background(), read.Key, noValue, noBump)
		if err != nil && isPlainRead(&read.Request) {
			read.Err = err // that is its answer
		}
		c.noteSize(read.Key, it.Size, err)
	})
}

func (c *conn) noteSize(key string, size int, err error) {
	if err == nil || errors.Is(err, highread.ErrMiss) {
		c.sizes.note(key, size)
	}
}

// expectedSize is how large the value that a call is still to read was the last time.
func (c *conn) expectedSize(read *call) (size int64, known bool) {
	if !readsValue(&read.Request) || read.Err != nil {
		return 0, true
	}
	return c.sizes.of(read.Key)
}
