//go:build go1.25

package hotcache_test

import (
	"log"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/hotcache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newCache(t testing.TB, config hotcache.Config) highread.LocalCache {
	cache, err := hotcache.New(config)
	require.NoError(t, err)
	return cache
}

func holds(cache highread.LocalCache, key string) bool {
	_, _, ok := cache.Get(key)
	return ok
}

func TestValueIsServedForExactlyMaxAgeFromItsLastSetHoweverOftenItIsRead(t *testing.T) {
	for configured, age := range map[time.Duration]time.Duration{0: time.Second, 3 * time.Millisecond: 3 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			cache := newCache(t, hotcache.Config{MaxAge: configured})
			cache.Set("key", []byte("old"), 1)
			time.Sleep(age / 2)
			cache.Set("key", []byte("new"), 2)
			time.Sleep(age - time.Nanosecond)
			value, flags, ok := cache.Get("key")
			require.True(t, ok)
			assert.Equal(t, "new", string(value))
			assert.EqualValues(t, 2, flags)
			time.Sleep(time.Nanosecond)
			assert.False(t, holds(cache, "key"))
		})
	}
}

func TestCacheHoldsNoMoreThanMaxBytesOfLargeOrEmptyValues(t *testing.T) {
	const maxBytes = 64 << 10
	for _, size := range []int{0, 1000} {
		cache, held := newCache(t, hotcache.Config{MaxBytes: maxBytes, MaxAge: time.Hour}), 0
		for i := range 2000 {
			cache.Set(strconv.Itoa(i), make([]byte, size), 0)
		}
		for i := range 2000 {
			if key := strconv.Itoa(i); holds(cache, key) {
				held += len(key) + size + 128
			}
		}
		assert.LessOrEqual(t, held, maxBytes)
		assert.Greater(t, held, maxBytes/2)
	}
}

func TestValueLargerThanTheCacheDisplacesOnlyItsOwnKey(t *testing.T) {
	cache := newCache(t, hotcache.Config{MaxBytes: 1000, MaxAge: time.Hour})
	cache.Set("key", []byte("old"), 0)
	cache.Set("other", nil, 0)
	cache.Set("key", make([]byte, 1000), 0)
	assert.False(t, holds(cache, "key"))
	assert.True(t, holds(cache, "other"))
}

func TestDeleteAndClearTakeEffectAtOnceAndNoGoroutineIsStarted(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	cache := newCache(t, hotcache.Config{MaxAge: time.Hour})
	var workers sync.WaitGroup
	for worker := range 4 {
		workers.Go(func() {
			key := strconv.Itoa(worker)
			for i := range 500 {
				if cache.Set(key, nil, 0); i%2 == 0 {
					cache.Delete(key)
				} else {
					cache.Clear()
				}
				assert.False(t, holds(cache, key))
			}
		})
	}
	workers.Wait()
}

func TestNewRefusesNegativeBounds(t *testing.T) {
	for _, config := range []hotcache.Config{{MaxBytes: -1}, {MaxAge: -1}} {
		_, err := hotcache.New(config)
		assert.ErrorContains(t, err, "negative")
	}
}

func TestAMaxAgeWithNoUnitIsRefused(t *testing.T) {
	_, err := hotcache.New(hotcache.Config{MaxAge: 500})
	assert.ErrorContains(t, err, "MaxAge is 500ns")
	_, err = hotcache.New(hotcache.Config{MaxAge: 200 * time.Microsecond})
	assert.NoError(t, err)
}

func TestASizeThatSeemsToBeMegabytesIsLogged(t *testing.T) {
	var logged strings.Builder
	defer log.SetOutput(log.Writer())
	log.SetOutput(&logged) // where slog.Default writes
	for _, size := range []int64{0, 64, 64 << 20} {
		_, err := hotcache.New(hotcache.Config{MaxBytes: size})
		assert.NoError(t, err)
	}
	assert.Equal(t, 1, strings.Count(logged.String(), "MaxBytes is in bytes"))
}
