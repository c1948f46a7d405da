package highread_test

import (
	"bytes"
	"context"
	"errors"
	"math"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestTTLsMeanTheSameOnEitherSideOfMemcachedsLimits(t *testing.T) {
	t.Parallel()
	_, c := socketFleet(t)
	const day = 24 * time.Hour
	for ttl, want := range map[time.Duration]time.Duration{
		0: 0, 30 * day: 30 * day, 30*day + time.Second: 30 * day, 400 * day: 400 * day, 50 * 365 * day: 0, math.MaxInt64: 0,
	} {
		require.NoError(t, c.Set(t.Context(), "k", []byte("v"), ttl))
		coreAssertTTL(t, want, coreItem(t, c.Client, "k").TTL)
		require.NoError(t, c.Append(t.Context(), "k", []byte("w")), "which copies the remaining TTL")
		for range 4 {
			coreAssertTTL(t, want, coreItem(t, c.Client, "k").TTL)
		}
	}
	require.NoError(t, c.Set(t.Context(), "k", []byte("v"), -time.Second))
	assert.ErrorIs(t, coreGetErr(t, c.Client, "k"), highread.ErrMiss)
}

func TestATTLUnderASecondStillExpires(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		require.NoError(t, c.Set(t.Context(), "k", []byte("v"), time.Nanosecond))
		coreEventually(t, "the key expires", func() bool { return errors.Is(coreGetErr(t, c.Client, "k"), highread.ErrMiss) })
	})
}

func TestJitterOnlyShortensTTLs(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		keys, values := coreValues(30)
		require.NoError(t, c.SetMulti(t.Context(), values, 10*time.Hour, highread.Jitter(0.5)))
		minutes := map[time.Duration]bool{}
		for _, key := range keys {
			ttl := coreItem(t, c.Client, key).TTL
			assert.InDelta(t, 7.5, ttl.Hours(), 2.52)
			minutes[ttl/time.Minute] = true
		}
		assert.Greater(t, len(minutes), 10)
	})
}

func TestAnOversizeConditionalWriteFailsAloneAndKeepsTheOldValue(t *testing.T) {
	t.Parallel()
	fleet, c := socketFleet(t)
	largest := strings.Repeat("x", 1<<20-60)
	coreSet(t, c.Client, "k", largest)
	assert.ErrorIs(t, c.Add(t.Context(), "k", []byte(largest+"x"), 0), highread.ErrTooLarge)
	assert.ErrorIs(t, c.Replace(t.Context(), "k", []byte(largest+"x"), 0), highread.ErrTooLarge)
	assert.ErrorIs(t, c.Append(t.Context(), "k", []byte("x")), highread.ErrTooLarge, "memcached answers as for a missing key")
	coreAssertCopies(t, fleet, "k", largest)
	coreAssertNoPenalty(t, c.Client)
}

func TestAnOversizeSetRemovesTheOldValue(t *testing.T) {
	virtually(t, func(t *testing.T) {
		huge := make([]byte, 1<<20)
		for name, set := range map[string]func(*highread.Client) error{
			"Set":      func(c *highread.Client) error { return c.Set(t.Context(), "k", huge, 0) },
			"Async":    func(c *highread.Client) error { return c.Set(t.Context(), "k", huge, 0, highread.Async()) },
			"SetMulti": func(c *highread.Client) error { return c.SetMulti(t.Context(), map[string][]byte{"k": huge}, 0) },
		} {
			fleet, c := memoryFleet(t)
			coreSet(t, c.Client, "k", "old")
			assert.ErrorIs(t, set(c.Client), highread.ErrTooLarge, name)
			coreAssertNoPenalty(t, c.Client)
			require.NoError(t, c.Close())
			for _, server := range fleet.Servers() {
				_, found := server.Peek("k")
				assert.False(t, found, name)
			}
		}
	})
}

// A server that refuses a value drops the old one, so the others must too.
func TestARefusalByAServerOfUnknownLimitLeavesTheCopiesAlike(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Set", "Replace"} {
		fleet, _ := socketFleet(t)
		c := fleet.NewClient(func(c *highread.Config) {
			c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				conn, err := coreDial(ctx, network, addr)
				return coreEditedConn{conn, func(p []byte) []byte {
					return bytes.Replace(p, []byte("stats settings"), []byte("stats withheld"), 1)
				}}, err
			}
		})
		write := c.Set
		if name == "Replace" {
			write = c.Replace
		}
		coreSet(t, c.Client, "k", "old")
		assert.ErrorIs(t, write(t.Context(), "k", make([]byte, 2<<20), 0), highread.ErrTooLarge, name)
		coreEventually(t, "the copies agree after "+name, func() bool {
			_ = coreGetErr(t, c.Client, "k") // which repairs
			states := map[string]bool{}
			for _, server := range fleet.Servers() {
				states[server.Command("mg k v")] = true
			}
			return len(states) == 1
		})
		coreAssertNoPenalty(t, c.Client)
	}
}

func TestOtherClientsPlaceholdersAndStaleItemsAreReadAsValues(t *testing.T) {
	t.Parallel()
	fleet, c := socketFleet(t, highreadtest.Real())
	coreSet(t, c.Client, "stale", "v")
	for _, server := range fleet.Servers() {
		server.Command("mg placeholder N600\r\nmd stale I")
	}
	for range 8 {
		assert.Equal(t, "v", coreGet(t, c.Client, "stale"))
		assert.Empty(t, coreGet(t, c.Client, "placeholder"))
	}
	assert.ErrorIs(t, c.Add(t.Context(), "placeholder", nil, 0), highread.ErrNotStored)
	require.NoError(t, c.Append(t.Context(), "placeholder", []byte("v")))
	coreAssertCopies(t, fleet, "placeholder", "v")
	coreAssertNoPenalty(t, c.Client)
}

func TestServersWithoutCASSaySo(t *testing.T) {
	t.Parallel()
	_, c := socketFleet(t, highreadtest.Args("-C"))
	err := c.Set(t.Context(), "k", nil, 0)
	assert.ErrorIs(t, err, highread.ErrUnavailable)
	assert.ErrorContains(t, err, "CAS disabled (-C)")
}
