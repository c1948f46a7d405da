package highread_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// batchSource has every key but "nowhere", and records what it is asked for.
type batchSource struct {
	held *heldLoad // if set, each load waits for it, and returns its error

	mu      sync.Mutex
	batches [][]string
}

func (s *batchSource) load(ctx context.Context, missing []string) (map[string][]byte, error) {
	s.mu.Lock()
	s.batches = append(s.batches, missing)
	s.mu.Unlock()
	if s.held != nil {
		if _, err := s.held.load(ctx); err != nil {
			return nil, err
		}
	}
	values := map[string][]byte{"unasked": []byte("loaded")}
	for _, key := range missing {
		values[key] = []byte("loaded")
	}
	delete(values, "nowhere")
	return values, nil
}

func (s *batchSource) asked() [][]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.batches)
}

type batchOutcome struct {
	values map[string]string
	err    error
}

func (s *batchSource) fetch(ctx context.Context, c *highreadtest.Client, keys []string, options ...highread.Option) batchOutcome {
	values, err := c.FetchMulti(ctx, keys, time.Hour, s.load, options...)
	outcome := batchOutcome{map[string]string{}, err}
	for key, value := range values {
		outcome.values[key] = string(value)
	}
	return outcome
}

func (s *batchSource) fetchInBackground(ctx context.Context, c *highreadtest.Client, keys ...string) <-chan batchOutcome {
	done := make(chan batchOutcome, 1)
	go func() { done <- s.fetch(ctx, c, keys) }()
	return done
}

func TestFetchMultiLoadsTheMissingKeysInOneCall(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.SetMulti(t.Context(), map[string][]byte{"hit": []byte("cached"), "stale": []byte("old")}, 0))
		require.NoError(t, client.Invalidate(t.Context(), "stale"))
		var source batchSource
		want := batchOutcome{values: map[string]string{"hit": "cached", "a": "loaded", "stale": "loaded"}}

		assert.Equal(t, want, source.fetch(t.Context(), client, []string{"stale", "a", "hit", "nowhere", "a"}))
		assert.Equal(t, want, source.fetch(t.Context(), fleet.NewClient(), []string{"a", "hit", "stale"}))
		assert.Equal(t, batchOutcome{values: map[string]string{}}, source.fetch(t.Context(), client, nil))
		assert.Equal(t, [][]string{{"a", "nowhere", "stale"}}, source.asked())
		_, err := client.Get(t.Context(), "unasked")
		assert.ErrorIs(t, err, highread.ErrMiss)
	})
}

func TestFetchMultiRemembersNotFoundOnlyWithCacheMisses(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		var source batchSource
		remember := highread.CacheMisses(time.Hour)
		for i, step := range []struct {
			option highread.Option
			loads  int
		}{{loads: 1}, {remember, 2}, {remember, 2}, {loads: 3}} {
			assert.Equal(t, batchOutcome{values: map[string]string{}}, source.fetch(t.Context(), client, []string{"nowhere"}, step.option))
			assert.Len(t, source.asked(), step.loads, "step %d", i)
		}
	})
}

func TestFetchMultiCallsThatOverlapLoadEachKeyOnce(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		keys := numbered("key", 40)
		var source batchSource
		var callers []<-chan batchOutcome
		for i := range 5 {
			client := fleet.NewClient()
			for range 2 {
				callers = append(callers, source.fetchInBackground(t.Context(), client, keys[5*i:5*i+20]...))
			}
		}
		for _, caller := range callers {
			got := patternReceive(t, caller)
			assert.NoError(t, got.err)
			assert.Len(t, got.values, 20)
		}
		assert.ElementsMatch(t, keys, slices.Concat(source.asked()...))
	})
}

func TestFetchMultiWaitsForAnothersKeyAndLoadsItOnlyIfThatOneGivesUp(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for _, c := range []struct {
			err     error
			value   string
			batches [][]string
		}{{nil, "other", [][]string{{"own"}}}, {errSourceDown, "loaded", [][]string{{"own"}, {"key"}}}} {
			fleet, client := memoryFleet(t)
			held := holdLoad(t, "other", c.err)
			fetchInBackground(t.Context(), fleet.NewClient(), held.load)
			patternReceive(t, held.started)
			var source batchSource
			batch := source.fetchInBackground(t.Context(), client, "key", "own")
			require.Eventually(t, func() bool { return len(source.asked()) == 1 }, patience, tick)
			held.finish()
			assert.Equal(t, batchOutcome{values: map[string]string{"key": c.value, "own": "loaded"}}, patternReceive(t, batch))
			assert.Equal(t, c.batches, source.asked())
		}
	})
}

func TestFetchMultiReturnsItsHitsAndFreesItsLeasesWhenTheLoaderFails(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.Set(t.Context(), "hit", []byte("cached"), 0))
		for message, fail := range map[string]func() error{
			"the source is down": func() error { return errSourceDown },
			"panicked: oh dear":  func() error { panic("oh dear") },
		} {
			values, err := client.FetchMulti(t.Context(), []string{"hit", "key"}, 0, func(context.Context, []string) (map[string][]byte, error) {
				return map[string][]byte{"key": []byte("half")}, fail()
			})
			assert.ErrorContains(t, err, message)
			assert.Equal(t, map[string][]byte{"hit": []byte("cached")}, values)
			_, leased := fleet.Copies("key")[0].Peek("key")
			assert.False(t, leased)
		}
	})
}

func TestFetchMultiReturnsItsHitsWhenCancelled(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		require.NoError(t, client.Set(t.Context(), "hit", []byte("cached"), 0))
		source := batchSource{held: holdLoad(t, "", context.Canceled)}
		ctx, cancel := context.WithCancel(t.Context())
		batch := source.fetchInBackground(ctx, client, "hit", "key")
		loading := patternReceive(t, source.held.started)
		cancel()
		assert.Equal(t, batchOutcome{map[string]string{"hit": "cached"}, context.Canceled}, patternReceive(t, batch))
		assert.Error(t, loading.Err())
		source.held.finish()
		assert.Equal(t, fetchOutcome{value: "second"}, fetchNow(t.Context(), client, loadsValue("second")))
	})
}

func TestFetchMultiLosesToWritesDuringTheLoad(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		source := batchSource{held: holdLoad(t, "", nil)}
		keys := []string{"set", "deleted", "invalidated", "untouched"}
		batch := source.fetchInBackground(t.Context(), client, keys...)
		patternReceive(t, source.held.started)
		writer := fleet.NewClient()
		require.NoError(t, writer.Set(t.Context(), "set", []byte("written"), 0))
		require.NoError(t, writer.DeleteMulti(t.Context(), []string{"deleted"}))
		require.NoError(t, writer.Invalidate(t.Context(), "invalidated"))
		source.held.finish()

		want := map[string]string{"set": "written", "deleted": "loaded", "invalidated": "loaded", "untouched": "loaded"}
		assert.Equal(t, batchOutcome{values: want}, patternReceive(t, batch))
		cached, err := client.GetMulti(t.Context(), keys)
		require.NoError(t, err)
		assert.Equal(t, map[string][]byte{"set": []byte("written"), "untouched": []byte("loaded")}, cached)
	})
}

func TestFetchMultiLoadsEveryValidKeyWhateverTheStateOfTheCache(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for _, cacheErr := range []error{nil, highread.ErrUnavailable, highread.ErrNoServers} {
			hidden, hook := hiddenErrorFeed()
			_, client := memoryFleet(t, highreadtest.Configure(hook))
			if errors.Is(cacheErr, highread.ErrUnavailable) {
				client.Cut()
			} else if errors.Is(cacheErr, highread.ErrNoServers) {
				client.ClearServers()
			}
			var source batchSource
			got := source.fetch(t.Context(), client, []string{"a", "", "b"})
			assert.Equal(t, map[string]string{"a": "loaded", "b": "loaded"}, got.values)
			assert.Equal(t, [][]string{{"a", "b"}}, source.asked())
			var failed highread.KeyErrors
			require.ErrorAs(t, got.err, &failed)
			assert.Len(t, failed, 1)
			assert.ErrorIs(t, failed[""], highread.ErrInvalidKey)
			if cacheErr != nil {
				assert.ErrorIs(t, patternReceive(t, hidden).Err, cacheErr)
			}
		}
	})
}
