//go:build go1.25

package integration_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// This prints the table of hit rates in docs/operations.md.
func TestHitRateOfFourCopiesAgainstOne(t *testing.T) {
	if !*full {
		t.Skip("this measurement is slow: pass -full")
	}
	const megabytes, valueSize = 32, 8000
	measure := func(t *testing.T, keys, megabytes int, replicated bool) float64 {
		f, c := highreadtest.New(t, highreadtest.Real(), patient, highreadtest.Args("-m", fmt.Sprint(megabytes)))
		defer f.Close()
		if replicated {
			return steadyHitRate(t, gomemcache.New(c.Client), keys, valueSize)
		}
		plain := memcache.New(addresses(f.Servers()...)...)
		plain.Timeout, plain.MaxIdleConns = patience, 16
		defer plain.Close()
		return steadyHitRate(t, plain, keys, valueSize)
	}
	for _, percent := range []int{15, 50, 200} {
		t.Run(fmt.Sprint(percent), func(t *testing.T) {
			keys := 4 * megabytes << 20 / valueSize * percent / 100
			one, four, roomy := measure(t, keys, megabytes, false), measure(t, keys, megabytes, true), measure(t, keys, 4*megabytes, true)
			t.Logf("data is %d%% of the memory: one copy %.1f%%, four copies %.1f%%, and with four times the memory %.1f%%", percent, one, four, roomy)
			assert.InDelta(t, one, roomy, 2)
		})
	}
}

// steadyHitRate reads keys by Zipf's law, and stores each that misses. It counts once the cache has had time to settle.
func steadyHitRate(t *testing.T, cache gomemcache.Cache, keys, valueSize int) (percent float64) {
	const callers, warming, counted = 8, 12_000, 8000 // reads by each caller
	item := func(n uint64) *memcache.Item {
		return &memcache.Item{Key: fmt.Sprint("key", n), Value: make([]byte, valueSize)}
	}
	for n := keys - 1; n >= 0; n-- {
		require.NoError(t, cache.Set(item(uint64(n))))
	}
	var hits atomic.Int64
	together(callers, func(caller int) {
		popular := rand.NewZipf(rand.New(rand.NewPCG(uint64(caller), 0)), 1.01, 1, uint64(keys-1))
		for read := range warming + counted {
			n := popular.Uint64()
			_, err := cache.Get(fmt.Sprint("key", n))
			if errors.Is(err, memcache.ErrCacheMiss) {
				err = cache.Set(item(n))
			} else if read >= warming {
				hits.Add(1)
			}
			if !assert.NoError(t, err) {
				return
			}
		}
	})
	return 100 * float64(hits.Load()) / (callers * counted)
}
