//go:build go1.25

package production_test

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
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
	read := func(rate, n, size int) func(*testing.T, *fleet) {
		return func(t *testing.T, f *fleet) {
			var received atomic.Int64
			c := f.NewClient(wrapping(func(conn net.Conn, _ string) net.Conn { return counted{conn, &received} }))
			keys, byKey := values(n, make([]byte, size))
			require.NoError(t, c.SetMulti(ctx, byKey, 0))
			c.Throttle(rate)
			const rounds = 3
			for range rounds {
				found, err := c.GetMulti(ctx, keys)
				require.NoError(t, err)
				require.Len(t, found, n)
				require.Len(t, get(t, c, keys[0]), size)
			}
			assertNoneBlamed(t, f, c)
			if !f.Real() {
				for _, h := range c.Health() {
					assert.Zero(t, h.Hedges)
				}
				assert.Less(t, int(received.Load()), (rounds*(n+1)+12)*size, "the values, and a few comparisons of copies")
			}
		}
	}
	t.Run("1 Gbit", func(t *testing.T) { inVirtualTime(t, read(1000*megabit, 100, 250_000)) })
	t.Run("200 Mbit", func(t *testing.T) { onBoth(t, time.Second, read(200*megabit, 50, 250_000)) })
	t.Run("longer than four timeouts", func(t *testing.T) { inVirtualTime(t, read(20*megabit, 40, 250_000)) })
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
	inVirtualTime(t, func(t *testing.T, f *fleet) {
		var slow atomic.Bool
		c := f.NewClient(wrapping(func(conn net.Conn, addr string) net.Conn {
			if addr == f.Alpha()[0].Addr() {
				return trickling{conn, &slow}
			}
			return conn
		}))
		keys, byKey := values(8, make([]byte, 50_000))
		require.NoError(t, c.SetMulti(ctx, byKey, 0))
		slow.Store(true)
		defer time.Sleep(time.Second) // for the last slow read
		defer slow.Store(false)
		for began := time.Now(); c.Health()[0].Up; time.Sleep(time.Millisecond) {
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
	write := func(rate, n, size int) func(*testing.T, *fleet) {
		return func(t *testing.T, f *fleet) {
			c := f.NewClient()
			require.NoError(t, c.Set(ctx, "small", []byte("v"), 0))
			c.Throttle(rate)
			_, byKey := values(n, make([]byte, size))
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
			assertNoneBlamed(t, f, c)
			if !f.Real() {
				assert.Less(t, slowest, 100*time.Millisecond)
			}
		}
	}
	t.Run("large values", func(t *testing.T) { onBoth(t, time.Second, write(200*megabit, race.Pick(40, 10), 500_000)) })
	t.Run("many middling values", func(t *testing.T) { inVirtualTime(t, write(200*megabit, race.Pick(1500, 300), 10_000)) })
	t.Run("one value that takes several timeouts", func(t *testing.T) { inVirtualTime(t, write(20*megabit, 2, 1_000_000)) })
}

func TestALargeWriteDoesNotWaitLongerForAFrozenServer(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, f *fleet) {
		c, value := f.NewClient(), make([]byte, 1_000_000)
		require.NoError(t, c.Set(ctx, "k", value, 0))
		f.Alpha()[0].Freeze()
		began := time.Now()
		require.NoError(t, c.Set(ctx, "k", value, 0))
		assert.Less(t, time.Since(began), time.Second)
	})
}

func TestAGetLineHasAtMost16000Bytes(t *testing.T) {
	onBoth(t, patient, func(t *testing.T, f *fleet) {
		var mu sync.Mutex
		longest := 0
		c := f.NewClient(wrapping(func(conn net.Conn, _ string) net.Conn {
			return writeHook{conn, func(p []byte) ([]byte, error) {
				mu.Lock()
				defer mu.Unlock()
				for line := range bytes.Lines(p) {
					longest = max(longest, len(line))
				}
				return p, nil
			}}
		}))
		byKey := map[string][]byte{}
		var keys []string
		for i := range 600 {
			key := fmt.Sprint(strings.Repeat("k", 240), i)
			keys, byKey[key] = append(keys, key), []byte("v")
		}
		require.NoError(t, c.SetMulti(ctx, byKey, 0))
		found, err := c.GetMulti(ctx, keys)
		require.NoError(t, err)
		assert.Len(t, found, len(keys))
		var callers sync.WaitGroup
		for _, key := range keys {
			callers.Go(func() { assert.Equal(t, "v", get(t, c, key)) })
		}
		callers.Wait()
		mu.Lock()
		defer mu.Unlock()
		assert.InDelta(t, 15_750, longest, 250)
	}, highreadtest.Servers(1, 0))
}
