//go:build go1.25

package integration_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestPromise7ACancellationStormHarmsNothing(t *testing.T) {
	drill(t, memcached, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		c.Delay(time.Millisecond)
		keys := named("key", 16)
		for _, key := range keys {
			setAll(t, c, []string{key}, key)
		}
		dials := c.Dials()
		var cancelled atomic.Int64
		together(len(keys), func(worker int) {
			key := keys[worker]
			for range 30 {
				short, cancel := context.WithTimeout(ctx, rand.N(3*time.Millisecond))
				value := []byte(key)
				err := c.Set(short, key, value, 0)
				clear(value) // the client must be working on its own copy
				got, getErr := c.Get(short, key)
				found, multiErr := c.GetMulti(short, keys)
				cancel()
				for _, err := range []error{err, getErr, multiErr} {
					if err != nil && assert.ErrorIs(t, err, context.DeadlineExceeded) {
						cancelled.Add(1)
					}
				}
				if getErr == nil {
					assert.Equal(t, key, string(got))
				}
				for key, value := range found {
					assert.Equal(t, key, string(value))
				}
			}
		})
		assert.Positive(t, cancelled.Load())
		assert.Equal(t, dials, c.Dials())
		for _, s := range f.Servers() {
			assert.Zero(t, healthOf(c, s).Errors)
		}
		for _, key := range keys {
			requireAll(t, c, []string{key}, key)
		}
	})
}

func TestPromise7CloseUnderLoadReleasesEveryone(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 32)
		setAll(t, c, keys, "1")
		var started, closed atomic.Int64
		done := make(chan struct{})
		go func() {
			defer close(done)
			together(len(keys), func(worker int) {
				calls := []func() error{
					func() error { _, err := c.Get(ctx, keys[worker]); return err },
					func() error { _, err := c.GetMulti(ctx, keys); return err },
					func() error { return c.Set(ctx, keys[worker], []byte("1"), 0) },
					func() error { _, err := c.Increment(ctx, keys[worker], 1); return err },
				}
				for started.Add(1); !errors.Is(calls[worker%len(calls)](), highread.ErrClosed); {
					continue
				}
				closed.Add(1)
			})
		}()
		eventually(t, "the load is running", func() bool { return started.Load() == int64(len(keys)) })
		f.Servers()[0].Freeze() // writers now wait for it, for up to an hour
		together(3, func(int) { assert.NoError(t, c.Client.Close()) })
		<-done
		assert.EqualValues(t, len(keys), closed.Load())
		for _, s := range f.Servers()[1:] {
			eventually(t, "only the harness is connected", func() bool { return s.Stat("curr_connections") <= 2 })
		}
	}, timeout(time.Hour))
}

func TestPromise7OneClientsBadNetworkCostsOthersOnlyItsKeys(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		unlucky, other, far := f.NewClient(), f.NewClient(), f.Servers()[3]
		quiet := named("quiet", 100)
		setAll(t, other, quiet, "value")
		unlucky.Cut(far)
		setAll(t, unlucky, named("busy", 100), "value")
		eventually(t, "the other client knows", func() bool { return get(t, other, quiet[0]) != "" && healthOf(other, far).PendingHints > 0 })

		before := far.Stat("get_hits")
		requireAll(t, other, quiet, "value")
		assert.Greater(t, far.Stat("get_hits")-before, uint64(len(quiet)/2))
		assert.True(t, healthOf(other, far).Up)
		assert.Zero(t, far.Stat("cmd_flush"))
	})
}

func TestPromise7CleaningAFullServerDoesNotStallIt(t *testing.T) {
	drill(t, memcachedOnly, func(t *testing.T, f *fleet) {
		c, away := f.NewClient(), f.Servers()[0]
		// A listing spends three bytes on each colon, which makes it more than the sockets can hold.
		keys := named(strings.Repeat(":", 240), race.Pick(20_000, 4_000))
		var items strings.Builder
		for _, key := range keys {
			fmt.Fprintf(&items, "ms %s 1 q\r\nx\r\n", key)
		}
		away.Command(items.String() + "version")
		require.EqualValues(t, len(keys), away.Stat("curr_items"))
		c.Cut(away)
		require.NoError(t, c.Flush(ctx))
		c.Heal(away)
		eventually(t, "it is up", func() bool { return healthOf(c, away).Up })
		failures := healthOf(c, away).Errors
		requireUntilSettled(t, c, keys[:4], absent)
		assert.Equal(t, failures, healthOf(c, away).Errors)
		assert.Less(t, away.Stat("curr_items"), uint64(6), "the client's own five records")
		assert.Zero(t, away.Stat("cmd_flush"), "the client never flushes on its own")
	}, twoServers)
}
