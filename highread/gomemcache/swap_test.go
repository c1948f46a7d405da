//go:build go1.25

package gomemcache_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
)

// undone are changes that leave a key with the "7" that it had.
var undone = map[string]func(t *testing.T, c gomemcache.Cache, key string){
	"Delete and Add": func(t *testing.T, c gomemcache.Cache, key string) {
		require.NoError(t, c.Delete(key))
		require.NoError(t, c.Add(item(key, "7")))
	},
	"the same Set": func(t *testing.T, c gomemcache.Cache, key string) { set(t, c, key, "7") },
	"up and down": func(t *testing.T, c gomemcache.Cache, key string) {
		require.NoError(t, uses["Increment"](c, key))
		require.NoError(t, uses["Decrement"](c, key))
	},
}

// swapAcross has reader read a key that home has stored, and swapper swap it, with and without a change between.
func swapAcross(t *testing.T, home, reader, swapper gomemcache.Cache) {
	fresh := func(read func(string) (*memcache.Item, error)) *memcache.Item {
		key := fmt.Sprint(rand.Uint64())
		set(t, home, key, "7")
		it, err := read(key)
		require.NoError(t, err)
		it.Value = []byte("swapped")
		return it
	}
	for readName, read := range reads(reader) {
		it := fresh(read)
		require.NoError(t, swapper.CompareAndSwap(it), readName)
		assert.Equal(t, "swapped", get(t, swapper, it.Key), readName)
		for name, change := range undone {
			for _, writer := range []gomemcache.Cache{reader, swapper} {
				it := fresh(read)
				change(t, writer, it.Key)
				err := swapper.CompareAndSwap(it)
				if assert.Error(t, err, "%s, %s", readName, name) && err != memcache.ErrCacheMiss { //nolint:errorlint // a stage may not see the other's writes
					is(t, memcache.ErrCASConflict, err)
				}
				assert.Equal(t, "7", get(t, writer, it.Key))
			}
		}
	}
}

func TestASwapNoticesAChangeThatWasUndone(t *testing.T) {
	t.Parallel()
	virtually(t, "adapter", func(t *testing.T, r *rig) {
		adapter, last := r.adapter(), r.migration(gomemcache.NewOnly)
		swapAcross(t, adapter, adapter, r.adapter())
		swapAcross(t, adapter, adapter, last)
		swapAcross(t, adapter, last, adapter)
	})
	neighbours(func(a, b gomemcache.Stage) {
		virtually(t, fmt.Sprint("read at ", a, " swapped at ", b), func(t *testing.T, r *rig) {
			reader, swapper := r.migration(a), r.migration(b)
			swapAcross(t, r.migration(gomemcache.WriteBoth), reader, swapper)
			if a != gomemcache.NewOnly { // the read is answered by old
				swapAcross(t, r.plain(), reader, swapper)
			}
			if (a == gomemcache.ReadNew || a == gomemcache.NewOnly) && b != gomemcache.WriteBoth { // only new has the key
				swapAcross(t, r.adapter(), reader, swapper)
			}
		})
	})
}

func TestASwapNoticesAChangeThatIsUndoneMeanwhile(t *testing.T) {
	t.Parallel()
	neighbours(func(a, b gomemcache.Stage) {
		virtually(t, fmt.Sprint(a, " beside ", b), func(t *testing.T, r *rig) {
			other, home := r.migration(b), r.migration(gomemcache.WriteBoth)
			for _, reader := range []gomemcache.Cache{home, r.migration(a)} {
				r.interleave(a, asking, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
					set(t, home, key, "7")
					it, err := reader.Get(key)
					require.NoError(t, err)
					it.Value = []byte("outdated")
					during(func() { _ = m.CompareAndSwap(it) }, func() {
						_ = other.Delete(key)
						_ = other.Add(item(key, "7"))
					})
					assert.NotEqual(t, "outdated", get(t, m, key))
				})
			}
		})
	})
}

// Libraries retry only a few times, so one rival must not cost a caller two of them.
func TestASwapLosesOnceToEachRival(t *testing.T) {
	t.Parallel()
	virtually(t, "read-new", func(t *testing.T, r *rig) {
		m := r.migration(gomemcache.ReadNew)
		r.lag = 5 * time.Millisecond
		rival := r.migration(gomemcache.ReadNew)
		for delay := time.Duration(0); delay < 8*r.lag; delay += r.lag / 2 {
			key := fmt.Sprint(delay)
			set(t, m, key, "")
			mine, err := m.Get(key)
			require.NoError(t, err)
			theirs := *mine
			mine.Value, theirs.Value = []byte("mine"), []byte("theirs")
			done := make(chan error)
			go func() { done <- rival.CompareAndSwap(&theirs) }()
			time.Sleep(delay)
			err = m.CompareAndSwap(mine)
			assert.NotEmpty(t, get(t, m, key), "a retry would read what the rival is about to replace")
			assert.ElementsMatch(t, []error{nil, memcache.ErrCASConflict}, []error{err, <-done})
		}
	})
}

func TestASwapDoesNotLoseAgainToTheWinnerOfAnAdd(t *testing.T) {
	t.Parallel()
	virtually(t, "read-new", func(t *testing.T, r *rig) {
		loser := r.migration(gomemcache.ReadNew)
		r.interleave(gomemcache.ReadNew, asking, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
			var read *memcache.Item
			during(func() { assert.NoError(t, m.Add(item(key, "first"))) }, func() {
				is(t, memcache.ErrNotStored, loser.Add(item(key, "second")))
				read, _ = loser.Get(key)
			})
			require.NoError(t, loser.CompareAndSwap(read))
		})
	})
}

func TestACasIDOfAnEarlierReleaseIsAccepted(t *testing.T) {
	t.Parallel()
	virtually(t, "everywhere", func(t *testing.T, r *rig) {
		clients := []gomemcache.Cache{r.adapter()}
		for _, stage := range stages {
			clients = append(clients, r.migration(stage))
		}
		for _, c := range clients {
			swap := &memcache.Item{Key: "k", Value: []byte("b"), CasID: 0x5204d8c1500300d5} // of "a"
			set(t, c, "k", "a")
			require.NoError(t, c.CompareAndSwap(swap))
			is(t, memcache.ErrCASConflict, c.CompareAndSwap(swap))
		}
	})
}

// A Touch leaves the copy's CAS alone, so it does not stop a writer who read the expiry before it.
func TestATouchIsNotUndoneByAnEarlierWrite(t *testing.T) {
	t.Parallel()
	virtually(t, "asking", func(t *testing.T, r *rig) {
		other := r.migration(gomemcache.ReadNew)
		r.interleave(gomemcache.ReadNew, asking, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
			set(t, other, key, "0")
			during(func() { assert.NoError(t, uses["Decrement"](m, key)) }, func() { assert.NoError(t, other.Touch(key, 100)) })
			copied, err := r.new.GetItem(t.Context(), key)
			require.NoError(t, err)
			assert.InDelta(t, 100, copied.TTL.Seconds(), 2)
		})
	})
}
