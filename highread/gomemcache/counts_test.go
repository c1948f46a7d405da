//go:build go1.25

package gomemcache_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestCountsSayWhichSideAnswered(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		m := r.migration(gomemcache.WriteBoth)
		for _, key := range []string{"a", "b", "c", "lock"} {
			set(t, r.plain(), key, "x")
		}
		get(t, m, "a")
		get(t, m, "absent")
		assert.Equal(t, gomemcache.Counts{OldHits: 1, Misses: 1}, m.Counts())

		require.NoError(t, m.SetStage(gomemcache.ReadNew))
		get(t, m, "a")
		_, err := m.GetMulti([]string{"a", "b", "absent"})
		require.NoError(t, err)
		is(t, memcache.ErrNotStored, m.Add(item("lock", "x")))
		assert.Equal(t, gomemcache.Counts{NewHits: 1, OldHits: 3, Misses: 2}, m.Counts())

		require.NoError(t, m.SetStage(gomemcache.NewOnly))
		_, err = m.GetAndTouch("b", 100)
		require.NoError(t, err)
		get(t, m, "c")
		assert.Equal(t, gomemcache.Counts{NewHits: 2, OldHits: 3, Misses: 3}, m.Counts())

		m = r.migration(gomemcache.ReadNew, guessing)
		get(t, m, "c")
		assert.Equal(t, gomemcache.Counts{OldHits: 1, Guesses: 1}, m.Counts())
	})
}

// traced is a wrapper that sees some calls.
type traced struct {
	gomemcache.Cache
	gets, sets *atomic.Int32
}

func (c traced) Get(key string) (*memcache.Item, error) { c.gets.Add(1); return c.Cache.Get(key) }
func (c traced) Set(item *memcache.Item) error          { c.sets.Add(1); return c.Cache.Set(item) }

func TestOldCanBeWrapped(t *testing.T) {
	t.Parallel()
	r := newRig(t) // on sockets, since with no Old there is no Dial to take
	for _, alone := range []bool{false, true} {
		wrapper := traced{r.plain(), new(atomic.Int32), new(atomic.Int32)}
		m := r.migration(gomemcache.OldOnly, func(c *gomemcache.MigrationConfig) {
			if c.OldCache = wrapper; alone {
				c.Old = nil
			}
		})
		require.NoError(t, m.Set(&memcache.Item{Key: "k", Value: []byte("x"), Expiration: 5000}))
		assert.Equal(t, "x", get(t, m, "k"))
		assert.EqualValues(t, 1, wrapper.gets.Load())
		assert.EqualValues(t, 1, wrapper.sets.Load())

		require.NoError(t, m.SetStage(gomemcache.WriteBoth))
		require.NoError(t, m.Append(item("k", "y")))
		copied, err := r.new.GetItem(t.Context(), "k")
		require.NoError(t, err)
		assert.InDelta(t, 5000, copied.TTL.Seconds(), 60)
	}
}
