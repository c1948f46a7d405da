//go:build go1.25

package highread_test

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

var errSourceDown = errors.New("the source is down")

// heldLoad is a loader that returns when the test lets it.
type heldLoad struct {
	calls   atomic.Int64
	started chan context.Context
	finish  func()
	load    func(context.Context) ([]byte, error)
}

// holdLoad returns a loader that ignores its context, and is let go when the test ends at the latest.
func holdLoad(t *testing.T, value string, err error) *heldLoad {
	release := make(chan struct{})
	h := &heldLoad{started: make(chan context.Context, 1), finish: sync.OnceFunc(func() { close(release) })}
	h.load = func(ctx context.Context) ([]byte, error) {
		if h.calls.Add(1) == 1 {
			h.started <- ctx
		}
		<-release
		return []byte(value), err
	}
	t.Cleanup(h.finish)
	return h
}

func loadsValue(value string) func(context.Context) ([]byte, error) {
	return func(context.Context) ([]byte, error) { return []byte(value), nil }
}

func loadsNothing(context.Context) ([]byte, error) { return nil, highread.ErrMiss }

func mustNotLoad(context.Context) ([]byte, error) { return nil, errors.New("the loader was called") }

type fetchOutcome struct {
	value string
	err   error
}

func fetchNow(ctx context.Context, c *highreadtest.Client, load func(context.Context) ([]byte, error), options ...highread.Option) fetchOutcome {
	value, err := c.Fetch(ctx, "key", time.Hour, load, options...)
	return fetchOutcome{string(value), err}
}

func fetchInBackground(ctx context.Context, c *highreadtest.Client, load func(context.Context) ([]byte, error), options ...highread.Option) <-chan fetchOutcome {
	done := make(chan fetchOutcome, 1)
	go func() { done <- fetchNow(ctx, c, load, options...) }()
	return done
}

// awaitCachedValue waits for every copy, since a write in flight may be on some and not others.
func awaitCachedValue(t *testing.T, fleet *highreadtest.Fleet, want string) {
	t.Helper()
	for _, server := range fleet.Copies("key") {
		require.Eventually(t, func() bool {
			value, _ := server.Peek("key")
			return string(value) == want
		}, patience, tick)
	}
}

func TestFetchStoresWhatItLoadsOnEveryCopy(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for _, value := range []string{"value", ""} {
			fleet, client := memoryFleet(t)
			require.Equal(t, fetchOutcome{value: value}, fetchNow(t.Context(), client, loadsValue(value), highread.WithFlags(7)))
			assert.Equal(t, fetchOutcome{value: value}, fetchNow(t.Context(), fleet.NewClient(), mustNotLoad))
			copies, _, err := client.Inspect(t.Context(), "key")
			require.NoError(t, err)
			require.Len(t, copies, 4)
			for _, c := range copies {
				assert.True(t, c.Found)
				assert.Equal(t, value, string(c.Item.Value))
				assert.EqualValues(t, 7, c.Item.Flags)
				assert.InDelta(t, 3600, c.Item.TTL.Seconds(), 120)
			}
		}
	})
}

func TestFetchBy400CallersOn8ClientsLoadsOnce(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		held := holdLoad(t, "value", nil)
		var callers []<-chan fetchOutcome
		for range 8 {
			client := fleet.NewClient()
			for range 50 {
				callers = append(callers, fetchInBackground(t.Context(), client, held.load))
			}
		}
		settle()
		patternReceive(t, held.started)
		held.finish()
		for _, caller := range callers {
			assert.Equal(t, fetchOutcome{value: "value"}, patternReceive(t, caller))
		}
		assert.EqualValues(t, 1, held.calls.Load())
	})
}

func TestFetchGivesEachCallerItsOwnSlice(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		held := holdLoad(t, "value", nil)
		values := make(chan []byte, 2)
		for range 2 {
			go func() {
				value, _ := client.Fetch(t.Context(), "key", 0, held.load)
				values <- value
			}()
		}
		settle()
		held.finish()
		first, second := patternReceive(t, values), patternReceive(t, values)
		clear(first)
		assert.Equal(t, "value", string(second))
	})
}

func TestFetchSharesAFailureOnItsClientAndIsTakenOverByAnother(t *testing.T) {
	t.Parallel()
	failures := map[string]func() error{
		"the source is down":             func() error { return errSourceDown },
		"the loader panicked: oh dear":   func() error { panic("oh dear") },
		"the loader ended its goroutine": func() error { runtime.Goexit(); return nil },
	}
	for message, fail := range failures {
		virtualCase(t, message, func(t *testing.T) {
			fleet, client := memoryFleet(t)
			held, second := holdLoad(t, "", nil), holdLoad(t, "second", nil)
			second.finish()
			owner := fetchInBackground(t.Context(), client, func(ctx context.Context) ([]byte, error) {
				_, _ = held.load(ctx)
				return nil, fail()
			})
			patternReceive(t, held.started)
			near, far := fetchInBackground(t.Context(), client, second.load), fetchInBackground(t.Context(), fleet.NewClient(), second.load)
			settle()
			held.finish()

			assert.ErrorContains(t, patternReceive(t, owner).err, message)
			assert.ErrorContains(t, patternReceive(t, near).err, message)
			assert.Equal(t, fetchOutcome{value: "second"}, patternReceive(t, far))
			assert.EqualValues(t, 1, second.calls.Load())
		})
	}
}

func TestFetchReturnsTheLoadersErrorAsItIsAndLeavesNothing(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		got := fetchNow(t.Context(), client, func(context.Context) ([]byte, error) { return []byte("half"), errSourceDown })
		assert.Same(t, errSourceDown, got.err)
		assert.Empty(t, got.value)
		for _, server := range fleet.Copies("key") {
			_, found := server.Peek("key")
			assert.False(t, found)
		}
	})
}

func TestFetchIsTakenOverWhenTheLoadersProcessDies(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, doomed := memoryFleet(t)
		held := holdLoad(t, "first", nil)
		fetchInBackground(t.Context(), doomed, held.load)
		patternReceive(t, held.started)
		doomed.Cut() // to the servers it is dead: it neither renews nor releases
		assert.Equal(t, fetchOutcome{value: "second"}, patternReceive(t, fetchInBackground(t.Context(), fleet.NewClient(), loadsValue("second"))))
	})
}

func TestFetchKeepsTheLeaseOfALoaderSlowerThanIt(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		held := holdLoad(t, "slow", nil)
		owner := fetchInBackground(t.Context(), client, held.load)
		patternReceive(t, held.started)
		waiter := fetchInBackground(t.Context(), fleet.NewClient(), mustNotLoad)

		time.Sleep(10 * time.Second) // several leases
		held.finish()
		assert.Equal(t, fetchOutcome{value: "slow"}, patternReceive(t, owner))
		assert.Equal(t, fetchOutcome{value: "slow"}, patternReceive(t, waiter))
	})
}

func TestFetchIsTakenOverFromAHungLoaderThatNobodyWaitsFor(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		held := holdLoad(t, "hung", nil)
		ctx, cancel := context.WithCancel(t.Context())
		fetchInBackground(ctx, client, held.load)
		patternReceive(t, held.started)
		cancel()
		assert.Equal(t, fetchOutcome{value: "second"}, patternReceive(t, fetchInBackground(t.Context(), fleet.NewClient(), loadsValue("second"))))
	})
}

func TestFetchGivesUpAHungLoadAMinuteAfterItsOwnCallerLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, err := highread.New(highread.Config{})
		require.NoError(t, err)
		defer client.Close()
		held := holdLoad(t, "hung", nil)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		go func() { _, _ = client.Fetch(ctx, "key", 0, held.load) }()
		loading := <-held.started

		began := time.Now()
		value, err := client.Fetch(t.Context(), "key", 0, loadsValue("second"))
		require.NoError(t, err)
		assert.Equal(t, "second", string(value))
		assert.Equal(t, time.Second+time.Minute, time.Since(began))
		assert.Error(t, loading.Err())
	})
}

func TestFetchGoesOnForOthersWhenItsOwnCallerCancels(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		held := holdLoad(t, "value", nil)
		ctx, cancel := context.WithCancel(t.Context())
		owner := fetchInBackground(ctx, client, held.load)
		loading := patternReceive(t, held.started)
		waiter := fetchInBackground(t.Context(), client, mustNotLoad)
		settle()

		cancel()
		assert.ErrorIs(t, patternReceive(t, owner).err, context.Canceled)
		assert.NoError(t, loading.Err())
		held.finish()
		assert.Equal(t, fetchOutcome{value: "value"}, patternReceive(t, waiter))
	})
}

func TestFetchReportsTheErrorOfALoadWhoseCallerHasGone(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		_, client := memoryFleet(t, highreadtest.Configure(hook))
		held := holdLoad(t, "", errSourceDown)
		ctx, cancel := context.WithCancel(t.Context())
		owner := fetchInBackground(ctx, client, held.load)
		patternReceive(t, held.started)
		waiter := fetchInBackground(t.Context(), client, loadsValue("second"))
		settle()
		cancel()
		patternReceive(t, owner)
		held.finish()
		assert.ErrorIs(t, patternReceive(t, hidden).Err, errSourceDown)
		assert.Equal(t, fetchOutcome{value: "second"}, patternReceive(t, waiter))
	})
}

func TestFetchEndsTheLoadersContextWhenNobodyWaits(t *testing.T) {
	virtually(t, func(t *testing.T) {
		type traceKey struct{}
		for _, want := range []error{context.Canceled, highread.ErrClosed} {
			_, client := memoryFleet(t)
			held := holdLoad(t, "value", nil)
			ctx, cancel := context.WithCancel(context.WithValue(t.Context(), traceKey{}, "trace"))
			owner := fetchInBackground(ctx, client, held.load)
			loading := patternReceive(t, held.started)
			assert.Equal(t, "trace", loading.Value(traceKey{}))
			if errors.Is(want, context.Canceled) {
				cancel()
			} else {
				require.NoError(t, client.Close())
			}
			assert.ErrorIs(t, patternReceive(t, owner).err, want)
			patternReceive(t, loading.Done())
			cancel()
		}
	})
}

func TestFetchLosesToAWriteDuringTheLoad(t *testing.T) {
	t.Parallel()
	writes := map[string]struct {
		write    func(context.Context, *highreadtest.Client) error
		returned string
		cached   fetchOutcome
	}{
		"Set": {func(ctx context.Context, c *highreadtest.Client) error {
			return c.Set(ctx, "key", []byte("written"), 0)
		}, "written", fetchOutcome{value: "written"}},
		"Delete": {func(ctx context.Context, c *highreadtest.Client) error {
			_, err := c.Delete(ctx, "key")
			return err
		}, "loaded", fetchOutcome{err: highread.ErrMiss}},
		"Invalidate": {func(ctx context.Context, c *highreadtest.Client) error {
			return c.Invalidate(ctx, "key")
		}, "loaded", fetchOutcome{err: highread.ErrMiss}},
	}
	for name, w := range writes {
		// The lease is in the key's place if that is empty, and beside it if not.
		for _, before := range []string{"absent", "stale"} {
			virtualCase(t, name+" of a key that is "+before, func(t *testing.T) {
				fleet, client := memoryFleet(t)
				if before == "stale" {
					require.NoError(t, client.Set(t.Context(), "key", []byte("old"), 0))
					require.NoError(t, client.Invalidate(t.Context(), "key"))
				}
				held := holdLoad(t, "loaded", nil)
				owner := fetchInBackground(t.Context(), client, held.load)
				patternReceive(t, held.started)
				require.NoError(t, w.write(t.Context(), fleet.NewClient()))
				held.finish()

				assert.Equal(t, fetchOutcome{value: w.returned}, patternReceive(t, owner))
				value, err := client.Get(t.Context(), "key")
				assert.Equal(t, w.cached, fetchOutcome{string(value), err})
				for _, server := range fleet.Copies("key") {
					value, _ := server.Peek("key")
					assert.NotContains(t, string(value), "loaded")
				}
			})
		}
	}
}

func TestFetchLoadsOncePerClientWhileTheCacheIsDown(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		fleet, client := memoryFleet(t, highreadtest.Configure(hook))
		for _, server := range fleet.Servers() {
			server.Kill()
		}
		held := holdLoad(t, "value", nil)
		var callers []<-chan fetchOutcome
		for range 20 {
			callers = append(callers, fetchInBackground(t.Context(), client, held.load))
		}
		settle()
		held.finish()
		for _, caller := range callers {
			assert.Equal(t, fetchOutcome{value: "value"}, patternReceive(t, caller))
		}
		assert.EqualValues(t, 1, held.calls.Load())
		report := patternReceive(t, hidden)
		assert.ErrorIs(t, report.Err, highread.ErrUnavailable)
		assert.Equal(t, []string{"Fetch", "key"}, []string{report.Op, report.Key})
	})
}

func TestFetchReturnsItsValueWhenTheLeaderDiesDuringTheLoad(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		held := holdLoad(t, "first", nil)
		owner := fetchInBackground(t.Context(), client, held.load)
		patternReceive(t, held.started)
		fleet.Copies("key")[0].Kill()
		held.finish()
		assert.Equal(t, fetchOutcome{value: "first"}, patternReceive(t, owner))

		// The lease died with the leader, so nothing proves that no Delete came between.
		assert.Equal(t, fetchOutcome{value: "second"}, fetchNow(t.Context(), client, loadsValue("second")))
		assert.Equal(t, fetchOutcome{value: "second"}, fetchNow(t.Context(), client, mustNotLoad))
	})
}

func TestFetchReturnsAValueTooLargeToCacheAndReportsIt(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		fleet, client := memoryFleet(t, highreadtest.Configure(hook))
		got := fetchNow(t.Context(), client, loadsValue(strings.Repeat("x", 2<<20)))
		require.NoError(t, got.err)
		assert.Equal(t, 2<<20, len(got.value))
		assert.ErrorIs(t, patternReceive(t, hidden).Err, highread.ErrTooLarge)
		_, leased := fleet.Copies("key")[0].Peek("key")
		assert.False(t, leased)
	})
}

// assertAbsentToPlainCalls checks that a marker under "key" is no value to anyone.
func assertAbsentToPlainCalls(t *testing.T, c *highreadtest.Client) {
	t.Helper()
	ctx := t.Context()
	for range 8 { // reads rotate over the copies
		_, err := c.Get(ctx, "key")
		assert.ErrorIs(t, err, highread.ErrMiss)
		_, err = c.GetInto(ctx, "key", nil)
		assert.ErrorIs(t, err, highread.ErrMiss)
		_, err = c.GetItem(ctx, "key")
		assert.ErrorIs(t, err, highread.ErrMiss)
		_, err = highread.NewView(c.Client, highread.String()).Get(ctx, "key")
		assert.ErrorIs(t, err, highread.ErrMiss)
		values, err := c.GetMulti(ctx, []string{"key"})
		assert.NoError(t, err)
		assert.Empty(t, values)
	}
	_, err := c.GetItem(ctx, "key", highread.WithToken())
	assert.ErrorIs(t, err, highread.ErrMiss)
	_, err = c.GetAndTouch(ctx, "key", time.Hour)
	assert.ErrorIs(t, err, highread.ErrMiss)
	_, err = c.Increment(ctx, "key", 1)
	assert.ErrorIs(t, err, highread.ErrMiss)
	assert.ErrorIs(t, c.Append(ctx, "key", []byte("x")), highread.ErrNotStored)
	assert.ErrorIs(t, c.Replace(ctx, "key", []byte("x"), 0), highread.ErrNotStored)
}

func TestFetchLeaseIsNoValueToPlainCallsAndSurvivesThem(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		held := holdLoad(t, "value", nil)
		owner := fetchInBackground(t.Context(), client, held.load)
		patternReceive(t, held.started)
		_, leased := fleet.Copies("key")[0].Peek("key")
		require.True(t, leased)

		assertAbsentToPlainCalls(t, fleet.NewClient())
		held.finish()
		require.NoError(t, patternReceive(t, owner).err)
		assert.Equal(t, fetchOutcome{value: "value"}, fetchNow(t.Context(), client, mustNotLoad))
	})
}

func TestFetchSharesNotFoundWithItsWaitersButDoesNotRememberIt(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		held := holdLoad(t, "", highread.ErrMiss)
		callers := []<-chan fetchOutcome{fetchInBackground(t.Context(), client, held.load), fetchInBackground(t.Context(), client, held.load)}
		settle()
		held.finish()
		for _, caller := range callers {
			assert.ErrorIs(t, patternReceive(t, caller).err, highread.ErrMiss)
		}
		assert.EqualValues(t, 1, held.calls.Load())
		assert.Equal(t, fetchOutcome{value: "value"}, fetchNow(t.Context(), client, loadsValue("value"), highread.CacheMisses(time.Hour)))
	})
}

func TestCacheMissesRemembersNotFoundOnlyForCallersThatAsk(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		remember := highread.CacheMisses(time.Hour)
		require.ErrorIs(t, fetchNow(t.Context(), client, loadsNothing, remember).err, highread.ErrMiss)
		assert.ErrorIs(t, fetchNow(t.Context(), fleet.NewClient(), mustNotLoad, remember).err, highread.ErrMiss)
		assertAbsentToPlainCalls(t, client)
		assert.Equal(t, fetchOutcome{value: "value"}, fetchNow(t.Context(), client, loadsValue("value")))
		assert.Equal(t, fetchOutcome{value: "value"}, fetchNow(t.Context(), client, mustNotLoad, remember))
	})
}

func TestCacheMissesForgetsAfterItsOwnTTL(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		remember := highread.CacheMisses(time.Second)
		require.ErrorIs(t, fetchNow(t.Context(), client, loadsNothing, remember).err, highread.ErrMiss)
		assert.Eventually(t, func() bool {
			return fetchNow(t.Context(), client, loadsValue("value"), remember).value == "value"
		}, patience, 50*time.Millisecond)
	})
}

func TestFetchServesTheOldValueWhileOneCallerRefreshes(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]highread.Option{"RefreshEarly": highread.RefreshEarly(20 * time.Minute), "ServeStale": highread.ServeStale()} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, client := memoryFleet(t)
			require.NoError(t, client.Set(t.Context(), "key", []byte("old"), 10*time.Minute))
			if name == "ServeStale" {
				require.NoError(t, client.Invalidate(t.Context(), "key"))
			}
			held := holdLoad(t, "new", nil)
			for range 4 {
				c := fleet.NewClient()
				for range 10 {
					ctx, cancel := context.WithCancel(t.Context())
					require.Equal(t, fetchOutcome{value: "old"}, fetchNow(ctx, c, held.load, option))
					cancel()
				}
			}
			assert.NoError(t, patternReceive(t, held.started).Err(), "a refresh outlives its caller")
			held.finish()
			awaitCachedValue(t, fleet, "new")
			assert.Equal(t, fetchOutcome{value: "new"}, fetchNow(t.Context(), client, held.load, option))
			assert.EqualValues(t, 1, held.calls.Load())
		})
	}
}

func TestRefreshesThatHaveEndedDoNotCountTowardsTheLimit(t *testing.T) {
	virtually(t, func(t *testing.T) {
		const limit = 1024
		_, client := memoryFleet(t, highreadtest.Servers(1, 0))
		require.NoError(t, client.Set(t.Context(), "key", []byte("0"), time.Minute))
		for n := range limit + 2 { // each Fetch returns what the last one refreshed
			got := fetchNow(t.Context(), client, loadsValue(strconv.Itoa(n+1)), highread.RefreshEarly(2*time.Hour))
			require.Equal(t, fetchOutcome{value: strconv.Itoa(n)}, got)
			time.Sleep(tick)
		}
	})
}

func TestRefreshEarlyLeavesAValueWithTimeToSpare(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for _, ttl := range []time.Duration{0, time.Hour} {
			_, client := memoryFleet(t)
			require.NoError(t, client.Set(t.Context(), "key", []byte("old"), ttl))
			// A refresh would hold the key's flight, and the second Fetch would wait for it.
			held := holdLoad(t, "refreshed", nil)
			require.Equal(t, fetchOutcome{value: "old"}, fetchNow(t.Context(), client, held.load, highread.RefreshEarly(time.Minute)))
			_, err := client.Delete(t.Context(), "key")
			require.NoError(t, err)
			assert.Equal(t, fetchOutcome{value: "new"}, patternReceive(t, fetchInBackground(t.Context(), client, loadsValue("new"))))
			assert.Zero(t, held.calls.Load())
		}
	})
}

func TestRefreshEarlyWiderThanTheTTLStillLoadsAMissOnce(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		always := highread.RefreshEarly(2 * time.Hour)
		held := holdLoad(t, "value", nil)
		fetchInBackground(t.Context(), client, held.load, always)
		patternReceive(t, held.started)
		waiter := fetchInBackground(t.Context(), fleet.NewClient(), mustNotLoad, always)
		settle()
		held.finish()
		assert.Equal(t, fetchOutcome{value: "value"}, patternReceive(t, waiter))
	})
}

func TestRefreshEarlyThatFailsKeepsTheValueAndTellsTheHook(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		_, client := memoryFleet(t, highreadtest.Configure(hook))
		require.NoError(t, client.Set(t.Context(), "key", []byte("old"), 10*time.Minute))
		failing := func(context.Context) ([]byte, error) { return nil, errSourceDown }
		assert.Equal(t, fetchOutcome{value: "old"}, fetchNow(t.Context(), client, failing, highread.RefreshEarly(time.Hour)))
		assert.ErrorIs(t, patternReceive(t, hidden).Err, errSourceDown)
		assert.Equal(t, fetchOutcome{value: "old"}, fetchNow(t.Context(), client, mustNotLoad))
	})
}

func TestRefreshEarlyDoesNotLoadWhatItCouldNotStore(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		fleet, writer := memoryFleet(t)
		fleet.Copies("key")[3].Kill()
		require.NoError(t, writer.Set(t.Context(), "key", []byte("old"), 10*time.Minute))
		client := fleet.NewClient(hook, func(c *highread.Config) { c.MinCopies = 4 })
		held := holdLoad(t, "new", nil)
		// The second report needs a second refresh, so the first has ended without waiting for held.
		require.Eventually(t, func() bool {
			return fetchNow(t.Context(), client, held.load, highread.RefreshEarly(time.Hour)).value == "old" && len(hidden) >= 2
		}, patience, tick)
		assert.ErrorIs(t, patternReceive(t, hidden).Err, highread.ErrUnavailable)
		assert.Zero(t, held.calls.Load())
	})
}

func TestInvalidateHidesTheValueFromAllButServeStale(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.Set(t.Context(), "key", []byte("7"), time.Hour))
		require.NoError(t, client.Invalidate(t.Context(), "key"))
		require.NoError(t, client.Invalidate(t.Context(), "key"), "twice is as once")
		assertAbsentToPlainCalls(t, fleet.NewClient())

		held := holdLoad(t, "new", nil)
		assert.Equal(t, fetchOutcome{value: "7"}, fetchNow(t.Context(), client, held.load, highread.ServeStale()))
		patternReceive(t, held.started)
		strict := fetchInBackground(t.Context(), client, mustNotLoad)
		settle()
		held.finish()
		assert.Equal(t, fetchOutcome{value: "new"}, patternReceive(t, strict))
	})
}

func TestInvalidateLeavesNothingToServeOfAnAbsentOrDeletedKey(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		require.NoError(t, client.Invalidate(t.Context(), "key"))
		assert.Equal(t, fetchOutcome{value: "first"}, fetchNow(t.Context(), client, loadsValue("first"), highread.ServeStale()))

		require.NoError(t, client.Invalidate(t.Context(), "key"))
		existed, err := client.Delete(t.Context(), "key")
		require.NoError(t, err)
		assert.False(t, existed)
		assert.Equal(t, fetchOutcome{value: "second"}, fetchNow(t.Context(), client, loadsValue("second"), highread.ServeStale()))
	})
}

func TestInvalidateKeepsTheTTL(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.Set(t.Context(), "key", []byte("old"), 2*time.Second))
		require.NoError(t, client.Invalidate(t.Context(), "key"))
		for _, server := range fleet.Copies("key") {
			assert.Eventually(t, func() bool {
				_, found := server.Peek("key")
				return !found
			}, patience, 100*time.Millisecond)
		}
	})
}

func TestJitterSpreadsTTLsBelowTheOneGiven(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		hours := map[int]bool{}
		for _, key := range numbered("key", 30) {
			_, err := client.Fetch(t.Context(), key, 100*time.Hour, loadsValue("value"), highread.Jitter(0.5))
			require.NoError(t, err)
			item, err := client.GetItem(t.Context(), key)
			require.NoError(t, err)
			assert.InDelta(t, 75, item.TTL.Hours(), 25.1)
			hours[int(item.TTL.Hours())] = true
		}
		assert.Greater(t, len(hours), 5)
	})
}

func TestFetchRefusesBadArgumentsWithoutLoading(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		_, err := client.Fetch(t.Context(), "", 0, mustNotLoad)
		assert.ErrorIs(t, err, highread.ErrInvalidKey)
		assert.ErrorContains(t, fetchNow(t.Context(), client, nil).err, "nil")
		for name, option := range map[string]highread.Option{
			"Async": highread.Async(), "Jitter": highread.Jitter(2), "RefreshEarly": highread.RefreshEarly(0), "CacheMisses": highread.CacheMisses(-1),
		} {
			assert.ErrorContains(t, fetchNow(t.Context(), client, mustNotLoad, option).err, name)
		}
		require.NoError(t, client.Close())
		assert.ErrorIs(t, fetchNow(t.Context(), client, mustNotLoad).err, highread.ErrClosed)
	})
}
