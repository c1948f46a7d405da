//go:build go1.25

package highread_test

import (
	"context"
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// coreCommandSuite is run over every transport. Each case has a key of its own.
var coreCommandSuite = map[string]func(t *testing.T, c *highread.Client, key string){
	"values come back as stored": func(t *testing.T, c *highread.Client, key string) {
		assert.Equal(t, highread.ErrMiss, coreGetErr(t, c, key))
		for _, value := range []string{"v", "", "\x00\xff\r\nEND\r\nEN\r\n", strings.Repeat("large\r\n", 40_000)} {
			coreSet(t, c, key, value)
			for range 4 {
				assert.True(t, value == coreGet(t, c, key), "%.20q", value)
			}
		}
	},
	"GetInto appends": func(t *testing.T, c *highread.Client, key string) {
		got, err := c.GetInto(t.Context(), key, []byte("a"))
		assert.ErrorIs(t, err, highread.ErrMiss)
		coreSet(t, c, key, "b")
		got, err = c.GetInto(t.Context(), key, got)
		require.NoError(t, err)
		assert.Equal(t, "ab", string(got))
	},
	"GetItem has flags and TTL": func(t *testing.T, c *highread.Client, key string) {
		require.NoError(t, c.Set(t.Context(), key, []byte("abc"), time.Hour, highread.WithFlags(math.MaxUint32)))
		item := coreItem(t, c, key)
		assert.Equal(t, "abc", string(item.Value))
		assert.EqualValues(t, uint32(math.MaxUint32), item.Flags)
		coreAssertTTL(t, time.Hour, item.TTL)
		item = coreItem(t, c, key, highread.NoValue(), highread.NoBump())
		assert.Nil(t, item.Value)
		assert.Equal(t, 3, item.Size)
		assert.Equal(t, highread.Item{Value: []byte("abc"), Flags: math.MaxUint32, Size: 3}, coreItem(t, c, key, highread.NoTimes()))
		assert.Equal(t, highread.Item{Flags: math.MaxUint32, Size: 3}, coreItem(t, c, key, highread.NoTimes(), highread.NoValue()))
	},
	"Delete says whether the key existed": func(t *testing.T, c *highread.Client, key string) {
		coreSet(t, c, key, "")
		for _, want := range []bool{true, false} {
			existed, err := c.Delete(t.Context(), key)
			require.NoError(t, err)
			assert.Equal(t, want, existed)
			assert.ErrorIs(t, coreGetErr(t, c, key), highread.ErrMiss)
		}
	},
	"only Add creates a key": func(t *testing.T, c *highread.Client, key string) {
		ctx := t.Context()
		assert.Equal(t, highread.ErrNotStored, c.Replace(ctx, key, []byte("x"), 0))
		assert.Equal(t, highread.ErrNotStored, c.Append(ctx, key, []byte("x")))
		assert.Equal(t, highread.ErrNotStored, c.Prepend(ctx, key, []byte("x")))
		require.NoError(t, c.Add(ctx, key, []byte("added"), 0))
		assert.Equal(t, highread.ErrNotStored, c.Add(ctx, key, []byte("x"), 0))
		assert.Equal(t, "added", coreGet(t, c, key))
		require.NoError(t, c.Replace(ctx, key, []byte("replaced"), 0))
		assert.Equal(t, "replaced", coreGet(t, c, key))
	},
	"Append and Prepend keep flags and TTL": func(t *testing.T, c *highread.Client, key string) {
		require.NoError(t, c.Add(t.Context(), key, []byte("b"), time.Hour, highread.WithFlags(7)))
		require.NoError(t, c.Append(t.Context(), key, []byte("c")))
		require.NoError(t, c.Prepend(t.Context(), key, []byte("a")))
		for range 4 {
			item := coreItem(t, c, key)
			assert.Equal(t, "abc", string(item.Value))
			assert.EqualValues(t, 7, item.Flags)
			coreAssertTTL(t, time.Hour, item.TTL)
		}
	},
	"Touch changes only the TTL": func(t *testing.T, c *highread.Client, key string) {
		assert.Equal(t, highread.ErrMiss, c.Touch(t.Context(), key, time.Hour))
		_, err := c.GetAndTouch(t.Context(), key, time.Hour)
		assert.Equal(t, highread.ErrMiss, err)
		coreSet(t, c, key, "v")
		require.NoError(t, c.Touch(t.Context(), key, time.Hour))
		for range 4 {
			coreAssertTTL(t, time.Hour, coreItem(t, c, key).TTL)
		}
		value, err := c.GetAndTouch(t.Context(), key, 0)
		require.NoError(t, err)
		assert.Equal(t, "v", string(value))
		assert.Zero(t, coreItem(t, c, key).TTL)
		require.NoError(t, c.Touch(t.Context(), key, -1))
		assert.ErrorIs(t, coreGetErr(t, c, key), highread.ErrMiss)
	},
	"counters wrap upwards and stop at zero": func(t *testing.T, c *highread.Client, key string) {
		ctx := t.Context()
		count := func(n uint64, err error) uint64 {
			require.NoError(t, err)
			return n
		}
		_, err := c.Decrement(ctx, key, 1)
		assert.Equal(t, highread.ErrMiss, err)
		assert.EqualValues(t, 8, count(c.Increment(ctx, key, 2, highread.Initial(8, time.Hour))))
		assert.EqualValues(t, 10, count(c.Increment(ctx, key, 2, highread.Initial(8, 0))))
		assert.EqualValues(t, 9, count(c.Decrement(ctx, key, 1)))
		assert.Equal(t, "9", strings.TrimRight(coreGet(t, c, key), " "))
		assert.EqualValues(t, 8, count(c.Increment(ctx, key, math.MaxUint64)))
		assert.Zero(t, count(c.Decrement(ctx, key, 100)))
		coreAssertTTL(t, time.Hour, coreItem(t, c, key).TTL)
		for _, value := range []string{"text", "", "-1"} {
			coreSet(t, c, key, value)
			_, err = c.Increment(ctx, key, 1)
			assert.ErrorIs(t, err, highread.ErrNotNumber, "%q", value)
		}
	},
	"a token works once": func(t *testing.T, c *highread.Client, key string) {
		ctx := t.Context()
		coreSet(t, c, key, "one")
		token := coreItem(t, c, key, highread.WithToken()).Token
		assert.Equal(t, highread.ErrConflict, c.CompareAndSwap(ctx, key, nil, 0, highread.Token{}))
		require.NoError(t, c.CompareAndSwap(ctx, key, []byte("two"), 0, token))
		assert.Equal(t, highread.ErrConflict, c.CompareAndSwap(ctx, key, nil, 0, token))
		assert.Equal(t, highread.ErrConflict, c.CompareAndDelete(ctx, key, token))
		assert.Equal(t, "two", coreGet(t, c, key))
		require.NoError(t, c.CompareAndDelete(ctx, key, coreItem(t, c, key, highread.WithToken()).Token))
		assert.Equal(t, highread.ErrMiss, c.CompareAndSwap(ctx, key, nil, 0, token))
	},
	"Update creates, retries and can refuse": func(t *testing.T, c *highread.Client, key string) {
		var seen []string
		require.NoError(t, c.Update(t.Context(), key, 0, func(old []byte, found bool) ([]byte, error) {
			if seen = append(seen, string(old)); !found {
				require.NoError(t, c.Set(t.Context(), key, []byte("rival"), 0, highread.WithFlags(7)))
			}
			return append(old, '!'), nil
		}))
		assert.Equal(t, []string{"", "rival"}, seen)
		refusal := errors.New("refused")
		assert.Equal(t, refusal, c.Update(t.Context(), key, 0, func([]byte, bool) ([]byte, error) { return nil, refusal }))
		assert.Equal(t, "rival!", coreGet(t, c, key))
		assert.EqualValues(t, 7, coreItem(t, c, key).Flags)
	},
	"Fetch loads what is absent or invalidated": func(t *testing.T, c *highread.Client, key string) {
		for _, want := range []string{"first", "second"} {
			for _, load := range []func(context.Context) ([]byte, error){loadsValue(want), mustNotLoad} {
				value, err := c.Fetch(t.Context(), key, time.Hour, load)
				require.NoError(t, err)
				assert.Equal(t, want, string(value))
			}
			require.NoError(t, c.Invalidate(t.Context(), key))
		}
	},
	"calls on many keys": func(t *testing.T, c *highread.Client, key string) {
		keys, values := coreValues(40)
		values[key] = []byte{}
		require.NoError(t, c.SetMulti(t.Context(), values, 0))
		got, err := c.GetMulti(t.Context(), append(keys, "absent", key, keys[0]))
		require.NoError(t, err)
		assert.Equal(t, values, got)
		require.NoError(t, c.DeleteMulti(t.Context(), append(keys, "absent")))
		got, err = c.GetMulti(t.Context(), append(keys, key))
		require.NoError(t, err)
		assert.Equal(t, map[string][]byte{key: {}}, got)
	},
	"Flush removes everything": func(t *testing.T, c *highread.Client, key string) {
		coreSet(t, c, key, "v")
		require.NoError(t, c.Flush(t.Context()))
		assert.ErrorIs(t, coreGetErr(t, c, key), highread.ErrMiss)
	},
	"Stats and Version label each server": func(t *testing.T, c *highread.Client, _ string) {
		stats, err := c.Stats(t.Context())
		require.NoError(t, err)
		versions, err := c.Version(t.Context())
		require.NoError(t, err)
		for i, label := range []string{"alpha 1 (", "alpha 2 (", "beta 1 (", "beta 2 ("} {
			assert.Contains(t, stats[i].Server.String(), label)
			assert.Equal(t, highread.ServerVersion{Server: stats[i].Server, Version: stats[i].Values["version"]}, versions[i])
		}
	},
}

func coreItem(t *testing.T, c *highread.Client, key string, options ...highread.Option) highread.Item {
	t.Helper()
	item, err := c.GetItem(t.Context(), key, options...)
	require.NoError(t, err)
	return item
}

func coreAssertTTL(t *testing.T, want, got time.Duration) {
	t.Helper()
	assert.InDelta(t, want.Seconds(), got.Seconds(), 60)
}

// coreWrites returns every call that writes one key.
func coreWrites(ctx context.Context, c *highread.Client, key string) map[string]func() error {
	v := []byte("1")
	return map[string]func() error{
		"Set":              func() error { return c.Set(ctx, key, v, 0) },
		"Add":              func() error { return c.Add(ctx, key, v, 0) },
		"Replace":          func() error { return c.Replace(ctx, key, v, 0) },
		"Append":           func() error { return c.Append(ctx, key, v) },
		"Prepend":          func() error { return c.Prepend(ctx, key, v) },
		"Touch":            func() error { return c.Touch(ctx, key, time.Hour) },
		"Invalidate":       func() error { return c.Invalidate(ctx, key) },
		"SetMulti":         func() error { return c.SetMulti(ctx, map[string][]byte{key: v}, 0) },
		"DeleteMulti":      func() error { return c.DeleteMulti(ctx, []string{key}) },
		"CompareAndSwap":   func() error { return c.CompareAndSwap(ctx, key, v, 0, highread.Token{}) },
		"CompareAndDelete": func() error { return c.CompareAndDelete(ctx, key, highread.Token{}) },
		"Update":           func() error { return c.Update(ctx, key, 0, func([]byte, bool) ([]byte, error) { return v, nil }) },
		"Delete":           func() error { _, err := c.Delete(ctx, key); return err },
		"GetAndTouch":      func() error { _, err := c.GetAndTouch(ctx, key, time.Hour); return err },
		"Increment":        func() error { _, err := c.Increment(ctx, key, 1); return err },
		"Decrement":        func() error { _, err := c.Decrement(ctx, key, 1); return err },
	}
}

// coreCalls is coreWrites with the reads.
func coreCalls(ctx context.Context, c *highread.Client, key string) map[string]func() error {
	calls := coreWrites(ctx, c, key)
	calls["Get"] = func() error { _, err := c.Get(ctx, key); return err }
	calls["GetInto"] = func() error { _, err := c.GetInto(ctx, key, nil); return err }
	calls["GetItem"] = func() error { _, err := c.GetItem(ctx, key); return err }
	calls["GetMulti"] = func() error { _, err := c.GetMulti(ctx, []string{key}); return err }
	return calls
}

func coreAssertAllFail(t *testing.T, calls map[string]func() error, want error) {
	t.Helper()
	for name, call := range calls {
		assert.ErrorIs(t, call(), want, name)
	}
}

func TestEveryWriteLeavesItsCopiesAlikeAndNoOthers(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, c := memoryFleet(t, highreadtest.Servers(3, 3))
		for name, write := range coreWrites(t.Context(), c.Client, "k") {
			coreSet(t, c.Client, "k", "5")
			if err := write(); !errors.Is(err, highread.ErrNotStored) && !errors.Is(err, highread.ErrConflict) {
				require.NoError(t, err, name)
			}
			fleet.Copies("k")[0].Peek("k") // which waits for a Delete's last marker to go
			want, holders := fleet.Copies("k")[0].Command("mg k v f"), 0
			for _, server := range fleet.Copies("k") {
				assert.Equal(t, want, server.Command("mg k v f"), name)
			}
			for _, server := range fleet.Servers() {
				if _, found := server.Peek("k"); found {
					holders++
				}
			}
			if strings.HasPrefix(name, "Delete") {
				assert.Zero(t, holders, name)
			} else {
				assert.Equal(t, 4, holders, name)
			}
		}
	})
}

func TestValuesAndFlagsAreStoredWithNoEnvelope(t *testing.T) {
	t.Parallel()
	fleet, c := socketFleet(t)
	require.NoError(t, c.Set(t.Context(), "k", []byte("abc"), 0, highread.WithFlags(42)))
	for _, server := range fleet.Servers() {
		assert.Equal(t, "VALUE k 42 3\r\nabc\r\nEND\r\n", server.Command("get k"))
	}
}

func TestManyKeysSpanBatchesAndFailOneByOne(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		keys, values := coreValues(2500)
		values[""], values["large"] = nil, make([]byte, 2<<20)
		var failed highread.KeyErrors
		require.ErrorAs(t, c.SetMulti(t.Context(), values, 0), &failed)
		assert.Len(t, failed, 2)
		assert.ErrorIs(t, failed[""], highread.ErrInvalidKey)
		assert.ErrorIs(t, failed["large"], highread.ErrTooLarge)
		delete(values, "")
		delete(values, "large")

		got, err := c.GetMulti(t.Context(), append(keys, ""))
		require.ErrorAs(t, err, &failed)
		assert.Len(t, failed, 1)
		assert.Equal(t, values, got)

		got, err = c.GetMulti(t.Context(), nil)
		assert.Empty(t, got)
		assert.NoError(t, errors.Join(err, c.SetMulti(t.Context(), nil, 0), c.DeleteMulti(t.Context(), nil)))
	})
}

func TestErrorLinesReachOnlyTheCallsThatCausedThem(t *testing.T) {
	t.Parallel()
	_, c := socketFleet(t)
	keys, values := coreValues(16)
	require.NoError(t, c.SetMulti(t.Context(), values, 0))
	var callers sync.WaitGroup
	for _, key := range keys {
		callers.Go(func() {
			for range 10 {
				_, err := c.Increment(t.Context(), key, 1)
				assert.ErrorIs(t, err, highread.ErrNotNumber)
				value, _ := c.Get(t.Context(), key)
				assert.Equal(t, key, string(value))
			}
		})
	}
	callers.Wait()
	coreAssertNoPenalty(t, c.Client)
}

func TestWrongOptionsFailTheCallAndChangeNothing(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		for want, option := range map[string]highread.Option{
			"does not take the option Initial": highread.Initial(1, 0),
			"reserved":                         highread.WithFlags(0x68724d07),
			"from 0 to 1":                      highread.Jitter(math.NaN()),
		} {
			assert.ErrorContains(t, c.Set(t.Context(), "k", nil, 0, option), want)
		}
		assert.ErrorContains(t, c.Update(t.Context(), "k", 0, nil), "nil")
		_, err := c.Get(t.Context(), "k", highread.Option{})
		assert.Equal(t, highread.ErrMiss, err)
	})
}

func TestMarkersAreAbsentToEveryCommand(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, c := memoryFleet(t)
		for flags := 0x68724d00; flags <= 0x68724d07; flags++ {
			key := strconv.Itoa(flags)
			for _, server := range fleet.Servers() {
				server.Command("set " + key + " " + key + " 0 0\r\n\r\n")
			}
			assert.ErrorIs(t, coreGetErr(t, c.Client, key), highread.ErrMiss)
			got, err := c.GetMulti(t.Context(), []string{key})
			require.NoError(t, err)
			assert.Empty(t, got)
			assert.ErrorIs(t, c.Append(t.Context(), key, []byte("x")), highread.ErrNotStored)
			assert.ErrorIs(t, c.Touch(t.Context(), key, 0), highread.ErrMiss)
			require.NoError(t, c.Add(t.Context(), key, []byte("v"), 0))
			coreAssertCopies(t, fleet, key, "v")
		}
	})
}
