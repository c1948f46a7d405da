//go:build go1.25

package highreadtest_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// inBubbles runs a test in virtual time, with and without TLS.
func inBubbles(t *testing.T, test func(*testing.T, *highreadtest.Fleet, *highreadtest.Client)) {
	for name, opts := range map[string][]highreadtest.Option{"plain": nil, "TLS": {highreadtest.TLS()}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				fleet, client := highreadtest.New(t, append(opts, highreadtest.InMemory())...)
				test(t, fleet, client)
			})
		})
	}
}

func healthy(client *highreadtest.Client) bool {
	return !slices.ContainsFunc(client.Health(), func(h highread.ServerHealth) bool { return !h.Up || h.PendingHints > 0 })
}

func TestSleepingExpiresATTL(t *testing.T) {
	inBubbles(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), time.Hour))
		time.Sleep(time.Hour - 2*time.Second)
		_, err := client.Get(t.Context(), "key")
		require.NoError(t, err)
		time.Sleep(2 * time.Second)
		_, err = client.Get(t.Context(), "key")
		assert.ErrorIs(t, err, highread.ErrMiss)
		assert.False(t, holds(fleet.Alpha()[0], "key"))
	})
}

func TestEveryFaultAndItsCureWorkInVirtualTime(t *testing.T) {
	type (
		client = highreadtest.Client
		server = highreadtest.Server
	)
	heal := func(c *client, s *server) { c.Heal(s) }
	for name, fault := range map[string]struct{ begin, end func(*client, *server) }{
		"kill":       {func(_ *client, s *server) { s.Kill() }, func(_ *client, s *server) { s.Restart() }},
		"freeze":     {func(_ *client, s *server) { s.Freeze() }, func(_ *client, s *server) { s.Thaw() }},
		"cut":        {func(c *client, s *server) { c.Cut(s) }, heal},
		"black hole": {func(c *client, s *server) { c.BlackHole(s) }, heal},
		"delay":      {func(c *client, s *server) { c.Delay(time.Minute, s) }, heal},
		"throttle":   {func(c *client, s *server) { c.Throttle(1, s) }, heal},
	} {
		t.Run(name, func(t *testing.T) {
			inBubbles(t, func(t *testing.T, fleet *highreadtest.Fleet, c *client) {
				victim := fleet.Copies("key")[0]
				require.NoError(t, c.Set(t.Context(), "key", []byte("old"), 0))
				fault.begin(c, victim)
				require.NoError(t, c.Set(t.Context(), "key", []byte("new"), 0))
				require.False(t, healthy(c))
				time.Sleep(time.Hour)

				fault.end(c, victim)
				require.Eventually(t, func() bool {
					value, err := c.Get(t.Context(), "key")
					assert.NoError(t, err)
					assert.Equal(t, "new", string(value))
					held, _ := victim.Peek("key")
					return healthy(c) && string(held) == "new"
				}, 5*time.Minute, 100*time.Millisecond)

				fault.begin(c, victim) // a test may end with a fault in place
				require.NoError(t, c.Set(t.Context(), "key", []byte("last"), 0))
			})
		})
	}
}

func TestACallInMemoryTakesNoTime(t *testing.T) {
	inBubbles(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		start := time.Now()
		go func() { assert.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0)) }()
		synctest.Wait()
		assert.True(t, holds(fleet.Alpha()[0], "key"))
		assert.Zero(t, time.Since(start))
	})
}

func TestCallersThatNeverPauseDoNotStopTheClock(t *testing.T) {
	inBubbles(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		server := fleet.Alpha()[0]
		var callers sync.WaitGroup
		for _, call := range []func(){
			func() { assert.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0)) },
			func() { server.Peek("key") },
			func() { server.Stat("pid") },
		} {
			callers.Go(func() {
				for ctx.Err() == nil {
					call()
				}
			})
		}
		callers.Wait()

		time.Sleep(time.Second)
		start := time.Now()
		assert.True(t, holds(server, "key"))
		assert.Zero(t, time.Since(start), "the load is over")
	})
}

func TestAClientOfOnesOwnReachesAFleetInMemory(t *testing.T) {
	inBubbles(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		config, spare := fleet.Config(), fleet.AddServer()
		config.Beta = []string{spare.Addr()}
		own, err := highread.New(config)
		require.NoError(t, err)
		defer own.Close()
		require.NoError(t, own.Set(t.Context(), "key", []byte("value"), 0))
		assert.True(t, holds(spare, "key"))
	})
}
