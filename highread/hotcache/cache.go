// Package hotcache keeps a client's most used keys in the process, so that
// reading them asks no server.
//
// The client's own writes evict from it before they return. Other clients'
// writes, and expiry on the servers, do not. A value is served until MaxAge
// after the read that brought it in, however often it is used, so that is how
// long it can outlive its replacement, plus the time that the read took.
package hotcache

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/mistake"
)

const (
	defaultMaxBytes = 32 << 20
	defaultMaxAge   = time.Second
	// entryOverhead stands for an entry's node and its place in the table, so that tiny values are bounded too.
	entryOverhead = 128
	// tiny is a size that holds a handful of entries at most, and so was meant in another unit.
	tiny = 512
)

// Config describes a cache. The zero value works.
type Config struct {
	// MaxBytes bounds the keys and values held, with 128 bytes more for each
	// entry. The default is 32 MiB. When it is full, the least used keys go.
	MaxBytes int64
	// MaxAge is how long a value is served after it was put in. The default is 1 s.
	// One under 100 µs is refused, as a number that lacks its unit.
	MaxAge time.Duration
}

type entry struct {
	value   []byte
	flags   uint32
	expires time.Duration
}

// cache checks ages itself. Otter's expiry would need a goroutine, and so a
// Close. An entry that is too old stays, within MaxBytes, until it is replaced or evicted.
type cache struct {
	entries  *otter.Cache[string, entry]
	maxEntry int64
	maxAge   time.Duration
}

// New returns a cache for one client's [highread.Config.Local]. It starts no
// goroutine, and needs no closing.
func New(config Config) (highread.LocalCache, error) {
	if config.MaxBytes < 0 || config.MaxAge < 0 {
		return nil, fmt.Errorf("hotcache: MaxBytes and MaxAge must not be negative, got %d and %v", config.MaxBytes, config.MaxAge)
	}
	if err := mistake.CheckDuration("MaxAge", config.MaxAge, mistake.Shortest); err != nil {
		return nil, fmt.Errorf("hotcache: %w", err)
	}
	maxBytes := cmp.Or(config.MaxBytes, defaultMaxBytes)
	if maxBytes <= tiny {
		slog.Warn("hotcache: MaxBytes is in bytes, so next to nothing fits: write 64<<20 for 64 MiB", "MaxBytes", maxBytes)
	}
	if mistake.Unitless(config.MaxAge) {
		slog.Warn(mistake.UnitlessWarning, "setting", "hotcache MaxAge", "duration", config.MaxAge)
	}
	entries, err := otter.New(&otter.Options[string, entry]{
		MaximumWeight: uint64(maxBytes),
		Weigher:       func(key string, e entry) uint32 { return uint32(size(key, e.value)) },
		Executor:      func(evict func()) { evict() }, // on the caller's goroutine
	})
	if err != nil {
		return nil, fmt.Errorf("hotcache: %w", err)
	}
	return &cache{
		entries:  entries,
		maxEntry: min(maxBytes, math.MaxUint32),
		maxAge:   min(cmp.Or(config.MaxAge, defaultMaxAge), math.MaxInt64/2), // adding the time must not overflow
	}, nil
}

func size(key string, value []byte) int64 { return int64(len(key)) + int64(cap(value)) + entryOverhead }

func (c *cache) Get(key string) (value []byte, flags uint32, ok bool) {
	e, ok := c.entries.GetIfPresent(key)
	if !ok || clock.Now() >= e.expires {
		return nil, 0, false
	}
	return e.value, e.flags, true
}

func (c *cache) Set(key string, value []byte, flags uint32) {
	if size(key, value) > c.maxEntry {
		c.Delete(key)
		return
	}
	// The key may be part of something large.
	c.entries.Set(strings.Clone(key), entry{value: value, flags: flags, expires: clock.Now() + c.maxAge})
}

func (c *cache) Delete(key string) { c.entries.Invalidate(key) }

func (c *cache) Clear() { c.entries.InvalidateAll() }
