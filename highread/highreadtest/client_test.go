//go:build go1.25

package highreadtest_test

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestALinkFaultAffectsOneClientUntilHealed(t *testing.T) {
	for name, fault := range map[string]func(*highreadtest.Client, ...*highreadtest.Server){
		"cut":        (*highreadtest.Client).Cut,
		"black hole": (*highreadtest.Client).BlackHole,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				fleet, other := highreadtest.New(t, highreadtest.InMemory())
				client := fleet.NewClient()
				require.NoError(t, other.Set(t.Context(), "key", []byte("value"), 0))

				fault(client)
				_, err := client.Get(t.Context(), "key")
				assert.ErrorIs(t, err, highread.ErrUnavailable)
				_, err = other.Get(t.Context(), "key")
				assert.NoError(t, err)

				client.Heal()
				assert.Eventually(t, func() bool {
					_, err := client.Get(t.Context(), "key")
					return err == nil
				}, 10*time.Second, 5*time.Millisecond)
			})
		})
	}
}

func TestCutSparesTheServersNotNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, highreadtest.InMemory())
		client.Cut(fleet.Alpha()...)
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))
		for i := range 2 {
			assert.False(t, holds(fleet.Alpha()[i], "key"))
			assert.True(t, holds(fleet.Beta()[i], "key"))
		}
		assert.GreaterOrEqual(t, client.Dials(fleet.Alpha()...), 2, "refused dials count")
		assert.Zero(t, client.Dials(fleet.AddServer()))
	})
}

func TestDelaySlowsARoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const delay = 20 * time.Millisecond
		_, client := highreadtest.New(t, highreadtest.InMemory())
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))
		client.Delay(delay)
		start := time.Now()
		_, err := client.Get(t.Context(), "key")
		require.NoError(t, err)
		assert.Equal(t, delay, time.Since(start))
	})
}

func TestLinksWrapAConfiguredDial(t *testing.T) {
	var dials atomic.Int64
	_, client := highreadtest.New(t, highreadtest.Configure(func(c *highread.Config) {
		c.Timeout = patience
		c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, addr)
		}
	}))
	require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))
	assert.GreaterOrEqual(t, dials.Load(), int64(4))

	client.Cut()
	_, err := client.Get(t.Context(), "key")
	assert.ErrorIs(t, err, highread.ErrUnavailable)
}

func TestThrottleSlowsATransfer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, client := highreadtest.New(t, highreadtest.InMemory())
		require.NoError(t, client.Set(t.Context(), "key", make([]byte, 100_000), 0))
		client.Throttle(1_000_000)
		start := time.Now()
		_, err := client.Get(t.Context(), "key")
		require.NoError(t, err)
		assert.Greater(t, time.Since(start), 95*time.Millisecond)
	})
}
