//go:build go1.25

package hotcache_test

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/hotcache"
)

const patience = 30 * time.Second

// start returns a client with a cache in which nothing gets too old, and a client without one.
func start(t *testing.T) (fleet *highreadtest.Fleet, hot, plain *highreadtest.Client) {
	fleet, plain = highreadtest.New(t, highreadtest.InMemory())
	return fleet, withCache(t, fleet, time.Hour), plain
}

func withCache(t testing.TB, fleet *highreadtest.Fleet, maxAge time.Duration) *highreadtest.Client {
	return fleet.NewClient(func(c *highread.Config) { c.Local = newCache(t, hotcache.Config{MaxAge: maxAge}) })
}

// read returns the value of "key", or the text of the error.
func read(ctx context.Context, c *highreadtest.Client) string {
	value, err := c.Get(ctx, "key")
	if err != nil {
		return err.Error()
	}
	return string(value)
}

func loads(value string) func(context.Context) ([]byte, error) {
	return func(context.Context) ([]byte, error) { return []byte(value), nil }
}

func errOf(_ any, err error) error { return err }

func TestEveryKindOfReadIsServedFromTheCacheAndGetsItsOwnSlice(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		_, hot, plain := start(t)
		ctx := t.Context()
		for key, read := range map[string]func(key string) ([]byte, error){
			"Get":   func(key string) ([]byte, error) { return hot.Get(ctx, key) },
			"Fetch": func(key string) ([]byte, error) { return hot.Fetch(ctx, key, 0, loads("loaded")) },
			"RefreshEarly": func(key string) ([]byte, error) {
				return hot.Fetch(ctx, key, 0, loads("loaded"), highread.RefreshEarly(time.Minute))
			},
			"View": func(key string) ([]byte, error) { return highread.NewView(hot.Client, highread.Bytes()).Get(ctx, key) },
			"GetInto": func(key string) ([]byte, error) {
				value, err := hot.GetInto(ctx, key, []byte("prefix"))
				return value[len("prefix"):], err
			},
			"GetMulti": func(key string) ([]byte, error) {
				values, err := hot.GetMulti(ctx, []string{"absent", key})
				return values[key], err
			},
			"FetchMulti": func(key string) ([]byte, error) {
				values, err := hot.FetchMulti(ctx, []string{key}, 0, func(context.Context, []string) (map[string][]byte, error) { return nil, nil })
				return values[key], err
			},
		} {
			for _, written := range []string{"first", "second", "third"} {
				require.NoError(t, plain.Set(ctx, key, []byte(written), 0))
				value, err := read(key)
				require.NoError(t, err)
				assert.Equal(t, "first", string(value), key)
				clear(value)
			}
			item, err := hot.GetItem(ctx, key)
			require.NoError(t, err)
			assert.Equal(t, "third", string(item.Value), "GetItem always asks a server")
		}
	})
}

func TestOwnWriteOfEveryKindEvicts(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		_, hot, plain := start(t)
		ctx, miss, value := t.Context(), highread.ErrMiss.Error(), []byte("3")
		token := func() highread.Token {
			item, err := plain.GetItem(ctx, "key", highread.WithToken())
			require.NoError(t, err)
			return item.Token
		}
		for name, c := range map[string]struct {
			write func() error
			want  string
		}{
			"Set":              {func() error { return hot.Set(ctx, "key", value, 0) }, "3"},
			"SetMulti":         {func() error { return hot.SetMulti(ctx, map[string][]byte{"key": value}, 0) }, "3"},
			"Add":              {func() error { return errors.Join(errOf(plain.Delete(ctx, "key")), hot.Add(ctx, "key", value, 0)) }, "3"},
			"Replace":          {func() error { return hot.Replace(ctx, "key", value, 0) }, "3"},
			"Append":           {func() error { return hot.Append(ctx, "key", value) }, "53"},
			"Prepend":          {func() error { return hot.Prepend(ctx, "key", value) }, "35"},
			"Increment":        {func() error { return errOf(hot.Increment(ctx, "key", 1)) }, "6"},
			"Decrement":        {func() error { return errOf(hot.Decrement(ctx, "key", 1)) }, "4"},
			"CompareAndSwap":   {func() error { return hot.CompareAndSwap(ctx, "key", value, 0, token()) }, "3"},
			"CompareAndDelete": {func() error { return hot.CompareAndDelete(ctx, "key", token()) }, miss},
			"Update": {func() error {
				return hot.Update(ctx, "key", 0, func([]byte, bool) ([]byte, error) { return value, nil })
			}, "3"},
			"Delete":      {func() error { return errOf(hot.Delete(ctx, "key")) }, miss},
			"DeleteMulti": {func() error { return hot.DeleteMulti(ctx, []string{"key"}) }, miss},
			"Invalidate":  {func() error { return hot.Invalidate(ctx, "key") }, miss},
			"Touch":       {func() error { return hot.Touch(ctx, "key", -1) }, miss},
			"GetAndTouch": {func() error { return errOf(hot.GetAndTouch(ctx, "key", -1)) }, miss},
			"Flush":       {func() error { return hot.Flush(ctx) }, miss},
			"Async": {func() error {
				// Reading with a token takes its turn after the queued write, and evicts nothing.
				return errors.Join(hot.Set(ctx, "key", value, 0, highread.Async()), errOf(hot.GetItem(ctx, "key", highread.WithToken())))
			}, "3"},
		} {
			// Only the cache has the 0, so reading it shows that the entry is there to be evicted.
			require.NoError(t, hot.Set(ctx, "key", []byte("0"), 0))
			require.Equal(t, "0", read(ctx, hot))
			require.NoError(t, plain.Set(ctx, "key", []byte("5"), 0))
			require.Equal(t, "0", read(ctx, hot))

			require.NoError(t, c.write(), name)
			assert.Equal(t, c.want, read(ctx, hot), name)
		}
	})
}

func TestBackgroundRefreshEvicts(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		_, hot, _ := start(t)
		require.NoError(t, hot.Set(t.Context(), "key", []byte("old"), 10*time.Minute))
		value, err := hot.Fetch(t.Context(), "key", 0, loads("new"), highread.RefreshEarly(time.Hour))
		require.NoError(t, err)
		assert.Equal(t, "old", string(value))
		assert.Eventually(t, func() bool { return read(t.Context(), hot) == "new" }, patience, 5*time.Millisecond)
	})
}

func TestReadsThatRaceWithOwnWritesNeverBringBackAnOlderValue(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet, _, _ := start(t)
		// Readers get no hit, so they are always at the servers when a write lands.
		cache := &forgetful{LocalCache: newCache(t, hotcache.Config{MaxAge: time.Hour})}
		hot := fleet.NewClient(func(c *highread.Config) { c.Local = cache })
		ctx := t.Context()
		var done atomic.Bool
		var readers sync.WaitGroup
		defer readers.Wait()
		defer done.Store(true)
		for range 2 {
			readers.Go(func() {
				for !done.Load() {
					read(ctx, hot)
					_, _ = hot.GetMulti(ctx, []string{"key"})
				}
			})
		}
		for i := 1; i <= 200; i++ {
			want := strconv.Itoa(i)
			switch i % 5 {
			case 1:
				require.NoError(t, hot.Add(ctx, "key", []byte(want), 0))
			case 2:
				require.NoError(t, errOf(hot.Increment(ctx, "key", 1)))
			case 3:
				require.NoError(t, hot.Set(ctx, "key", []byte(want), 0))
			case 4:
				require.NoError(t, hot.Update(ctx, "key", 0, func([]byte, bool) ([]byte, error) { return []byte(want), nil }))
			default:
				want = highread.ErrMiss.Error()
				require.NoError(t, []func() error{
					func() error { return errOf(hot.Delete(ctx, "key")) },
					func() error { return hot.Invalidate(ctx, "key") },
				}[i/5%2]())
			}
			if value, _, ok := cache.LocalCache.Get("key"); ok {
				require.Equal(t, want, string(value))
			}
			require.Equal(t, want, read(ctx, hot))
		}
	})
}

// forgetful fills a cache but never answers from it.
type forgetful struct{ highread.LocalCache }

func (forgetful) Get(string) ([]byte, uint32, bool) { return nil, 0, false }

// pausing calls pause before the first value is put in.
type pausing struct {
	highread.LocalCache
	paused atomic.Bool
	pause  func(key string)
}

func (p *pausing) Set(key string, value []byte, flags uint32) {
	if !p.paused.Swap(true) {
		p.pause(key)
	}
	p.LocalCache.Set(key, value, flags)
}

func TestValueReadBeforeAnOwnWriteIsNotCachedAfterIt(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet, _, plain := start(t)
		ctx, other := t.Context(), map[string]string{"a": "b", "b": "a"}
		for name, write := range map[string]func(c *highreadtest.Client, key string) error{
			"Set":        func(c *highreadtest.Client, key string) error { return c.Set(ctx, key, []byte("new"), 0) },
			"Append":     func(c *highreadtest.Client, key string) error { return c.Append(ctx, key, []byte("er")) },
			"Delete":     func(c *highreadtest.Client, key string) error { return errOf(c.Delete(ctx, key)) },
			"Invalidate": func(c *highreadtest.Client, key string) error { return c.Invalidate(ctx, key) },
		} {
			require.NoError(t, plain.SetMulti(ctx, map[string][]byte{"a": []byte("old"), "b": []byte("old")}, 0))
			cache := &pausing{LocalCache: newCache(t, hotcache.Config{MaxAge: time.Hour})}
			hot := fleet.NewClient(func(c *highread.Config) { c.Local = cache })
			// One reply has both keys. While one is being put in, the other is overwritten.
			var written string
			cache.pause = func(key string) {
				written = other[key]
				assert.NoError(t, write(hot, written))
			}
			values, err := hot.GetMulti(ctx, []string{"a", "b"})
			require.NoError(t, err)
			require.Equal(t, "old", string(values[written]), name)
			value, _ := hot.Get(ctx, written)
			assert.NotEqual(t, "old", string(value), name)
		}
	})
}

func TestAnotherClientsWriteShowsOnceMaxAgeHasPassed(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const maxAge = 50 * time.Millisecond
		fleet, _, plain := start(t)
		hot := withCache(t, fleet, maxAge)
		require.NoError(t, plain.Set(t.Context(), "key", []byte("old"), 0))
		require.Equal(t, "old", read(t.Context(), hot))
		filled := time.Now()
		require.NoError(t, plain.Set(t.Context(), "key", []byte("new"), 0))
		for ; time.Since(filled) < maxAge; time.Sleep(time.Millisecond) {
			read(t.Context(), hot) // use does not keep it alive
		}
		assert.Equal(t, "new", read(t.Context(), hot))
	})
}

func TestMissesAndMarkersAreNotCached(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		_, hot, plain := start(t)
		ctx, miss := t.Context(), highread.ErrMiss.Error()
		require.Equal(t, miss, read(ctx, hot))
		require.NoError(t, plain.Set(ctx, "key", []byte("old"), 0))
		require.NoError(t, plain.Invalidate(ctx, "key"))
		require.Equal(t, miss, read(ctx, hot))
		require.NoError(t, plain.Set(ctx, "key", []byte("new"), 0))
		assert.Equal(t, "new", read(ctx, hot))
	})
}

func BenchmarkGet(b *testing.B) {
	fleet, plain := highreadtest.New(b, highreadtest.RealIfInstalled())
	keys := make([]string, 100)
	for i := range keys {
		keys[i] = "key" + strconv.Itoa(i)
		require.NoError(b, plain.Set(b.Context(), keys[i], make([]byte, 100), 0))
	}
	for _, name := range []string{"without", "with"} {
		b.Run(name, func(b *testing.B) {
			config := fleet.Config() // a client with no test links in its way
			if name == "with" {
				config.Local = newCache(b, hotcache.Config{})
			}
			client, err := highread.New(config)
			require.NoError(b, err)
			defer client.Close()
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for i := 0; pb.Next(); i++ {
					if _, err := client.Get(context.Background(), keys[i%len(keys)]); err != nil {
						b.Error(err)
						return
					}
				}
			})
		})
	}
}
