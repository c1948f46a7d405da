//go:build go1.25

package integration_test

import (
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

const megabit = 1_000_000 / 8

// counted counts the bytes that a client receives.
type counted struct {
	net.Conn
	total *atomic.Int64
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.total.Add(int64(n))
	return n, err
}

func TestLargeRepliesOnAFullLinkAreNeitherTimedOutNorHedged(t *testing.T) {
	race.Skip(t)
	t.Parallel()
	read := func(rate, n, size int) script {
		return func(t *testing.T, f *fleet) {
			var received atomic.Int64
			c := f.NewClient(wrapping(func(conn net.Conn, _ string) net.Conn { return counted{conn, &received} }))
			keys := named("key", n)
			setAll(t, c, keys, strings.Repeat("v", size))
			c.Throttle(rate)
			const rounds = 2
			for range rounds {
				found, err := c.GetMulti(ctx, keys)
				require.NoError(t, err)
				require.Len(t, found, n)
				require.Len(t, get(t, c, keys[0]), size)
			}
			assertNoneBlamed(t, f, c.Health())
			for _, h := range c.Health() {
				assert.Zero(t, h.Hedges)
			}
			assert.Less(t, int(received.Load()), (rounds*(n+1)+12)*size, "the values, and a few comparisons of copies")
		}
	}
	drillCase(t, "1 Gbit", virtual, read(1000*megabit, 40, 250_000), twoServers)
	drillCase(t, "longer than four timeouts", virtual, read(10*megabit, 20, 250_000), twoServers)
}

// trickling slows to a byte every few milliseconds, once it is told to.
type trickling struct {
	net.Conn
	slow *atomic.Bool
}

func (c trickling) Read(p []byte) (int, error) {
	if c.slow.Load() {
		time.Sleep(2 * time.Millisecond)
		p = p[:1]
	}
	return c.Conn.Read(p)
}

func TestAServerThatOnlyTricklesIsGivenUpOn(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		var slow atomic.Bool
		c := f.NewClient(wrappingSome(f.Alpha()[:1], func(conn net.Conn) net.Conn { return trickling{conn, &slow} }))
		keys := named("key", 8)
		setAll(t, c, keys, strings.Repeat("v", 50_000))
		slow.Store(true)
		defer time.Sleep(time.Second) // for the last slow read
		defer slow.Store(false)
		for began := time.Now(); c.Health()[0].Up; time.Sleep(20 * time.Millisecond) {
			require.Less(t, time.Since(began), 3*time.Second)
			asked := time.Now()
			found, err := c.GetMulti(ctx, keys)
			require.NoError(t, err)
			require.Len(t, found, len(keys))
			require.Less(t, time.Since(asked), 200*time.Millisecond, "another copy is asked")
		}
	})
}

func TestABacklogOfWritesSlowsOnlyTheWriter(t *testing.T) {
	race.Skip(t)
	t.Parallel()
	write := func(rate, n, size int) script {
		return func(t *testing.T, f *fleet) {
			c := f.NewClient()
			require.NoError(t, c.Set(ctx, "small", []byte("v"), 0))
			c.Throttle(rate)
			byKey := withValue(named("key", n), strings.Repeat("v", size))
			done := make(chan error, 1)
			go func() { done <- c.SetMulti(ctx, byKey, 0) }()
			var slowest time.Duration
			for len(done) == 0 {
				began := time.Now()
				require.Equal(t, "v", get(t, c, "small"))
				require.NoError(t, c.Set(ctx, "small", []byte("v"), 0))
				slowest = max(slowest, time.Since(began))
				time.Sleep(20 * time.Millisecond)
			}
			require.NoError(t, <-done)
			assertNoneBlamed(t, f, c.Health())
			assert.Less(t, slowest, 100*time.Millisecond)
		}
	}
	drillCase(t, "large values", virtual, write(200*megabit, 10, 500_000), twoServers)
	drillCase(t, "many middling values", virtual, write(200*megabit, 500, 10_000), twoServers)
	drillCase(t, "one value that takes several timeouts", virtual, write(10*megabit, 2, 1_000_000), twoServers)
}

func TestALargeWriteDoesNotWaitLongerForAFrozenServer(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c, value := f.NewClient(), make([]byte, 1_000_000)
		require.NoError(t, c.Set(ctx, "k", value, 0))
		f.Alpha()[0].Freeze()
		began := time.Now()
		require.NoError(t, c.Set(ctx, "k", value, 0))
		assert.Less(t, time.Since(began), time.Second)
	})
}
