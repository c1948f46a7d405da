//go:build go1.25

package gomemcache_test

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// subject is two clients of one cache, as two processes would have.
type subject struct {
	gomemcache.Cache
	other gomemcache.Cache
	rig   *rig
}

// TestSuite holds every client to what gomemcache itself does.
func TestSuite(t *testing.T) {
	t.Parallel()
	pairs := map[string]func(r *rig) (a, b gomemcache.Cache){
		"gomemcache": func(r *rig) (a, b gomemcache.Cache) { return r.plain(), r.plain() },
		"adapter":    func(r *rig) (a, b gomemcache.Cache) { return r.adapter(), r.adapter() },
		"guessing": func(r *rig) (a, b gomemcache.Cache) {
			return r.migration(gomemcache.ReadNew, guessing), r.migration(gomemcache.ReadNew, guessing)
		},
	}
	for i, stage := range stages {
		pairs[string(stage)] = func(r *rig) (a, b gomemcache.Cache) { return r.migration(stage), r.migration(stage) }
		if stage == gomemcache.WriteBoth || stage == gomemcache.ReadNew {
			pairs[fmt.Sprint(stage, " beside ", stages[i-1])] = func(r *rig) (a, b gomemcache.Cache) {
				return r.migration(stage), r.migration(stages[i-1])
			}
		}
	}
	for name, pair := range pairs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start := func(r *rig) subject {
				a, b := pair(r)
				return subject{a, b, r}
			}
			if name != "gomemcache" && name != "read-new" {
				if name != "adapter" && name != "new-only" {
					race.Skip(t)
				}
				for name, test := range suite {
					virtually(t, name, func(t *testing.T, r *rig) { test(t, start(r)) })
				}
				return
			}
			// The reference, and the stage that uses everything, meet memcached itself.
			s := start(newRig(t, highreadtest.RealIfInstalled()))
			for name, test := range suite {
				t.Run(name, func(t *testing.T) { test(t, s) })
			}
		})
	}
}

var suite = map[string]func(*testing.T, subject){
	"absent keys": absentKeys, "stores": stores, "flags": flags, "malformed keys": malformedKeys,
	"counters": counters, "expiration": expiration, "swaps": swaps, "large values": largeValues,
	"no update is lost": noUpdateIsLost, "add has one winner": addHasOneWinner, "tags": tags, "housekeeping": housekeeping,
}

func absentKeys(t *testing.T, s subject) {
	it, err := s.Get("absent")
	is(t, memcache.ErrCacheMiss, err)
	assert.Nil(t, it)
	it, err = s.GetAndTouch("absent", 10)
	is(t, memcache.ErrCacheMiss, err)
	assert.Nil(t, it)
	is(t, memcache.ErrCacheMiss, s.Touch("absent", 10))
	is(t, memcache.ErrCacheMiss, s.Delete("absent"))
	is(t, memcache.ErrCacheMiss, s.CompareAndSwap(item("absent", "x")))
	is(t, memcache.ErrNotStored, s.Replace(item("absent", "x")))
	is(t, memcache.ErrNotStored, s.Append(item("absent", "x")))
	is(t, memcache.ErrNotStored, s.Prepend(item("absent", "x")))
	_, err = s.Increment("absent", 1)
	is(t, memcache.ErrCacheMiss, err)
	_, err = s.Decrement("absent", 1)
	is(t, memcache.ErrCacheMiss, err)
	for _, keys := range [][]string{nil, {"absent"}} {
		items, err := s.GetMulti(keys)
		require.NoError(t, err)
		assert.Equal(t, map[string]*memcache.Item{}, items)
	}
}

func stores(t *testing.T, s subject) {
	for _, key := range []string{"plain", "Hello_世界", "~hr~hints1", strings.Repeat("k", 250)} {
		require.NoError(t, s.Add(item(key, "x")))
		is(t, memcache.ErrNotStored, s.other.Add(item(key, "y")))
		require.NoError(t, s.other.Replace(item(key, "b")))
		require.NoError(t, s.Append(item(key, "\r\nEND\r\n")))
		require.NoError(t, s.Prepend(item(key, "a")))
		assert.Equal(t, "ab\r\nEND\r\n", get(t, s.other, key))
		require.NoError(t, s.Set(&memcache.Item{Key: key}))
		it, err := s.Get(key)
		require.NoError(t, err)
		assert.Equal(t, []byte{}, it.Value)
		require.NoError(t, s.other.Delete(key))
		assert.Equal(t, missing, get(t, s, key))
	}
}

// reads are the three ways to get an item.
func reads(c gomemcache.Cache) map[string]func(key string) (*memcache.Item, error) {
	return map[string]func(string) (*memcache.Item, error){
		"Get":         c.Get,
		"GetAndTouch": func(key string) (*memcache.Item, error) { return c.GetAndTouch(key, 1000) },
		"GetMulti": func(key string) (*memcache.Item, error) {
			items, err := c.GetMulti([]string{key, "absent", key})
			if err == nil && len(items) != 1 {
				err = fmt.Errorf("got %d items", len(items))
			}
			return items[key], err
		},
	}
}

func flags(t *testing.T, s subject) {
	for _, flags := range []uint32{0, 123, math.MaxUint32} {
		require.NoError(t, s.other.Set(&memcache.Item{Key: "flags", Value: []byte("1"), Flags: flags, Expiration: 100}))
		require.NoError(t, s.Append(&memcache.Item{Key: "flags", Value: []byte("0"), Flags: 9}))
		_, err := s.Increment("flags", 1)
		require.NoError(t, err)
		for name, read := range reads(s) {
			it, err := read("flags")
			require.NoError(t, err, name)
			assert.Equal(t, &memcache.Item{Key: "flags", Value: []byte("11"), Flags: flags, CasID: it.CasID}, it, name)
		}
	}
}

func malformedKeys(t *testing.T, s subject) {
	for _, key := range []string{"a b", "a\r\nflush_all", "a\x00", "a\x7f", strings.Repeat("k", 251)} {
		for _, read := range reads(s) {
			_, err := read(key)
			is(t, memcache.ErrMalformedKey, err)
		}
		for _, store := range []func(*memcache.Item) error{s.Set, s.Add, s.Replace, s.Append, s.Prepend, s.CompareAndSwap} {
			is(t, memcache.ErrMalformedKey, store(item(key, "x")))
		}
		for _, count := range []func(string, uint64) (uint64, error){s.Increment, s.Decrement} {
			_, err := count(key, 1)
			is(t, memcache.ErrMalformedKey, err)
		}
		is(t, memcache.ErrMalformedKey, s.Touch(key, 1))
		is(t, memcache.ErrMalformedKey, s.Delete(key))
	}
	_, err := s.Get("")
	require.Error(t, err)
	require.NotErrorIs(t, err, memcache.ErrCacheMiss)
}

func counters(t *testing.T, s subject) {
	set(t, s, "n", "42")
	for _, step := range []struct {
		count       func(string, uint64) (uint64, error)
		delta, want uint64
	}{{s.Increment, 8, 50}, {s.other.Decrement, 49, 1}, {s.Decrement, 5, 0}, {s.Increment, math.MaxUint64, math.MaxUint64}, {s.other.Increment, 3, 2}} {
		n, err := step.count("n", step.delta)
		require.NoError(t, err)
		assert.Equal(t, step.want, n)
		assert.Equal(t, fmt.Sprint(step.want), strings.TrimRight(get(t, s, "n"), " "))
	}
	set(t, s, "n", "word")
	_, err := s.Increment("n", 1)
	require.EqualError(t, err, "memcache: client error: cannot increment or decrement non-numeric value")
	assert.Equal(t, "word", get(t, s, "n"))
}

// ttls returns the seconds that key has left on each server that has it, or -1 for no expiry.
func (r *rig) ttls(key string) (all []int64) {
	for _, server := range r.fleet.Servers() {
		var ttl int64
		var flags uint32 // the marker that a Delete leaves on the leader goes just after it returns
		if _, err := fmt.Sscanf(server.Command("mg "+key+" f t"), "HD f%d t%d", &flags, &ttl); err == nil && !model.IsMarker(flags) {
			all = append(all, ttl)
		}
	}
	return all
}

func expiration(t *testing.T, s subject) {
	const key, month = "ttl", 30 * 24 * 60 * 60
	now := int32(time.Now().Unix())
	calls := map[string]func(*memcache.Item) error{
		"Set": s.Set, "Replace": s.Replace, "CompareAndSwap": s.CompareAndSwap,
		"Add":   func(it *memcache.Item) error { return errors.Join(s.Delete(key), s.Add(it)) },
		"Touch": func(it *memcache.Item) error { return s.Touch(key, it.Expiration) },
		"GetAndTouch": func(it *memcache.Item) error {
			_, err := s.GetAndTouch(key, it.Expiration)
			return err
		},
	}
	const gone = 0
	for expiration, want := range map[int32]int64{0: -1, 500: 500, month: month, now + 900: 900, now + 2*month: 2 * month, -1: gone, month + 1: gone, now - 100: gone} {
		for name, call := range calls {
			require.NoError(t, s.Set(&memcache.Item{Key: key, Value: []byte("1"), Expiration: 5000}))
			it, err := s.Get(key)
			require.NoError(t, err)
			it.Expiration = expiration
			require.NoError(t, call(it), "%s %d", name, expiration)
			if want == gone {
				assert.Equal(t, missing, get(t, s, key), "%s %d", name, expiration)
				continue
			}
			_, err = s.Increment(key, 1) // which must leave the expiry alone
			require.NoError(t, err)
			ttls := s.rig.ttls(key)
			require.NotEmpty(t, ttls)
			for _, ttl := range ttls {
				assert.InDelta(t, want, ttl, float64(min(want+1, 60)), "%s %d", name, expiration)
			}
		}
	}
}

func swaps(t *testing.T, s subject) {
	for name, read := range reads(s) {
		if _, plain := s.Cache.(*memcache.Client); plain && name == "GetAndTouch" {
			continue // it gives no CasID
		}
		set(t, s, "cas", "one")
		is(t, memcache.ErrCASConflict, s.CompareAndSwap(item("cas", "never read")))
		it, err := read("cas")
		require.NoError(t, err)
		require.NoError(t, s.Touch("cas", 100))
		passed := &memcache.Item{Key: "cas", Value: []byte("two"), Flags: 2, CasID: it.CasID}
		require.NoError(t, s.other.CompareAndSwap(passed), name)
		is(t, memcache.ErrCASConflict, s.CompareAndSwap(it))

		it, err = read("cas")
		require.NoError(t, err)
		assert.Equal(t, uint32(2), it.Flags)
		set(t, s.other, "cas", "two") // only the flags change
		is(t, memcache.ErrCASConflict, s.CompareAndSwap(it))

		it, err = read("cas")
		require.NoError(t, err)
		require.NoError(t, s.other.Delete("cas"))
		require.NoError(t, s.other.Add(item("cas", "two"))) // as it was
		is(t, memcache.ErrCASConflict, s.CompareAndSwap(it))
		require.NoError(t, s.Delete("cas"))
		is(t, memcache.ErrCacheMiss, s.CompareAndSwap(it))
	}
}

func largeValues(t *testing.T, s subject) {
	half := strings.Repeat("x", 600_000)
	set(t, s, "large", half)
	is(t, memcache.ErrNotStored, s.Append(item("large", half)))
	assert.Len(t, get(t, s, "large"), len(half))
	require.ErrorContains(t, s.Set(item("large", half+half)), "too large")
	assert.Equal(t, missing, get(t, s, "large"))
}

func noUpdateIsLost(t *testing.T, s subject) {
	const each, rounds = 3, 5
	set(t, s, "swapped", "0")
	set(t, s, "counted", "0")
	together([]gomemcache.Cache{s, s.other}, each, func(c gomemcache.Cache, worker int) {
		read := reads(c)[[]string{"Get", "GetMulti"}[worker/2%2]]
		for done := 0; done < rounds; {
			it, err := read("swapped")
			if !assert.NoError(t, err) {
				return
			}
			n, _ := strconv.Atoi(string(it.Value))
			it.Value = []byte(strconv.Itoa(n + 1))
			if err := c.CompareAndSwap(it); errors.Is(err, memcache.ErrCASConflict) {
				continue
			} else if !assert.NoError(t, err) {
				return
			}
			done++
			counted, err := c.Increment("counted", 1)
			assert.NoError(t, err)
			if it, err := c.Get("counted"); assert.NoError(t, err) {
				n, _ := strconv.ParseUint(string(it.Value), 10, 64)
				assert.GreaterOrEqual(t, n, counted, "a stale read")
			}
		}
	})
	for _, c := range []gomemcache.Cache{s, s.other} {
		assert.Equal(t, fmt.Sprint(2*each*rounds), get(t, c, "swapped"))
		assert.Equal(t, fmt.Sprint(2*each*rounds), get(t, c, "counted"))
	}
}

func addHasOneWinner(t *testing.T, s subject) {
	for round := range 10 {
		var winners atomic.Int32
		together([]gomemcache.Cache{s, s.other}, 3, func(c gomemcache.Cache, _ int) {
			if err := c.Add(item(fmt.Sprint("lock", round), "mine")); err == nil {
				winners.Add(1)
			} else {
				is(t, memcache.ErrNotStored, err)
			}
		})
		assert.EqualValues(t, 1, winners.Load())
	}
}

// tags does as caching libraries do: it keeps a list of keys under a tag, with Add
// and CompareAndSwap, and then deletes every key on the list.
func tags(t *testing.T, s subject) {
	const each = 3
	together([]gomemcache.Cache{s, s.other}, each, func(c gomemcache.Cache, worker int) {
		key := fmt.Sprint("tagged", worker)
		assert.NoError(t, c.Set(item(key, "x")))
		for {
			list, err := c.Get("tag")
			if errors.Is(err, memcache.ErrCacheMiss) {
				err = c.Add(item("tag", key))
			} else if err == nil {
				list.Value = append(list.Value, " "+key...)
				err = c.CompareAndSwap(list)
			}
			if !errors.Is(err, memcache.ErrNotStored) && !errors.Is(err, memcache.ErrCASConflict) {
				assert.NoError(t, err)
				return
			}
		}
	})
	for _, key := range strings.Fields(get(t, s, "tag")) {
		require.NoError(t, s.Delete(key))
	}
	for worker := range 2 * each {
		assert.Equal(t, missing, get(t, s.other, fmt.Sprint("tagged", worker)))
	}
}

func housekeeping(t *testing.T, s subject) {
	require.NoError(t, s.Ping())
	set(t, s, "kept", "x")
	require.NoError(t, s.Close())
	assert.Equal(t, "x", get(t, s, "kept"), "a closed client can still be used")
}

func TestFlushAll(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		for name, client := range map[string]func(*rig) gomemcache.Cache{
			"gomemcache": func(r *rig) gomemcache.Cache { return r.plain() },
			"adapter":    func(r *rig) gomemcache.Cache { return r.adapter() },
			"migration":  func(r *rig) gomemcache.Cache { return r.migration(gomemcache.ReadNew) },
		} {
			c := client(newRig(t, highreadtest.InMemory()))
			set(t, c, "k", "x")
			require.NoError(t, c.FlushAll(), name)
			assert.Equal(t, missing, get(t, c, "k"), name)
			require.NoError(t, c.DeleteAll(), name)
		}
	})
}

func TestCacheHasEveryMethodOfGomemcache(t *testing.T) {
	t.Parallel()
	// The compiler has checked that it has no others.
	assert.Equal(t, reflect.TypeFor[*memcache.Client]().NumMethod(), reflect.TypeFor[gomemcache.Cache]().NumMethod())
}
