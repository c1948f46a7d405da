package highread_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// The two ways to flush are chosen by whether there is a namespace.
var flushNamespaces = map[string]string{"flush_all": "", "key by key": "app:"}

func TestFlushRemovesTheNamespaceAndNothingElse(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, withNamespace("app:"))
		keys := append(numbered("key", 300), "a key that is digested", "100%+sure")
		opsStore(t, client, keys, "v")
		opsPlant(t, "other:key", "theirs", fleet.Servers()...)

		require.NoError(t, client.Flush(t.Context()))
		values, err := client.GetMulti(t.Context(), keys)
		require.NoError(t, err)
		assert.Empty(t, values)
		time.Sleep(10 * time.Second) // for the notes that deletes leave
		for _, s := range fleet.Servers() {
			listed := s.Command("lru_crawler metadump hash")
			assert.Equal(t, 1+3, strings.Count(listed, "key="), "theirs, and the client's journal, status and list: %s", listed)
			assert.Equal(t, []string{"theirs"}, opsHolds("other:key", s))
		}
	})
}

func TestFlushRemovesWhatAnEarlierListOfServersLeftBehind(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, withNamespace("app:"), highreadtest.Servers(3, 0))
		opsPlant(t, "app:key", "v", fleet.Servers()...) // one of the three is not a copy
		require.NoError(t, client.Flush(t.Context()))
		assert.Equal(t, []string{"-", "-", "-"}, opsHolds("app:key", fleet.Servers()...))
	})
}

func TestFlushOfWholeServersRemovesOtherNamespacesToo(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, withNamespace("app:"))
		opsStore(t, client, numbered("key", 3), "v")
		opsPlant(t, "other:key", "theirs", fleet.Servers()...)
		require.Error(t, client.Flush(t.Context(), highread.WholeServers(), highread.Stagger(time.Second)))
		opsReads(t, client, numbered("key", 3), "v")

		require.NoError(t, client.Flush(t.Context(), highread.WholeServers()))
		opsReads(t, client, numbered("key", 3), "")
		assert.Equal(t, []string{"-", "-", "-", "-"}, opsHolds("other:key", fleet.Servers()...))
	})
}

func TestFlushComesAfterEarlierAsyncWrites(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		for _, key := range numbered("key", 100) {
			require.NoError(t, client.Set(t.Context(), key, []byte("v"), 0, highread.Async()))
		}
		require.NoError(t, client.Flush(t.Context()))
		opsReads(t, client, numbered("key", 100), "")
	})
}

func TestServerThatMissedAFlushIsNotBelievedByAnyClient(t *testing.T) {
	t.Parallel()
	for name, namespace := range flushNamespaces {
		virtualCase(t, name, func(t *testing.T) {
			fleet, _ := memoryFleet(t, withNamespace(namespace))
			missed, keys := fleet.Beta()[0], numbered("key", 20)
			var told []highread.ServerID
			client := fleet.NewClient(func(c *highread.Config) {
				c.Hooks.OnMissedWrite = func(w highread.MissedWrite) { told = append(told, w.Servers...) }
			})
			opsStore(t, client, keys, "v")
			client.Cut(missed)
			require.NoError(t, client.Flush(t.Context()))
			require.NoError(t, client.Close())
			require.Len(t, told, 1)
			assert.Equal(t, missed.Addr(), told[0].Addr)

			other := fleet.NewClient()
			opsReads(t, other, keys, "")
			opsAwaitClean(t, other)
			assert.Equal(t, []string{"-"}, opsHolds(namespace+"key0", missed))
		})
	}
}

func TestFlushThatReachesNoServerFailsAndEmptiesNoneLater(t *testing.T) {
	t.Parallel()
	for name, namespace := range flushNamespaces {
		virtualCase(t, name, func(t *testing.T) {
			fleet, writer := memoryFleet(t, withNamespace(namespace))
			opsStore(t, writer, []string{"key"}, "v")
			client := fleet.NewClient()
			client.Cut()
			require.ErrorIs(t, client.Flush(t.Context()), highread.ErrUnavailable)
			for _, h := range client.Health() {
				assert.False(t, h.NeedsCleaning, h.Server)
			}
		})
	}
}

// pauseStaggeredFlush starts a flush, and returns once it has done the first
// server and will do no other. It returns the keys that are left.
func pauseStaggeredFlush(ctx context.Context, t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) (left []string, done <-chan error) {
	t.Helper()
	first, keys := fleet.Alpha()[0], numbered("key", 100)
	opsStore(t, client, keys, "v")
	var gone []string
	for key, addrs := range serverPlacement(t, client, keys) {
		if slices.Contains(addrs, first.Addr()) {
			gone = append(gone, key)
		} else {
			left = append(left, key)
		}
	}
	result := make(chan error, 1)
	go func() { result <- client.Flush(ctx, highread.Stagger(time.Hour)) }()
	require.Eventually(t, func() bool {
		values, err := client.GetMulti(ctx, gone)
		return err == nil && len(values) == 0
	}, patience, tick)
	return left, result
}

func TestStaggeredFlushTakesOneServersKeysAtATimeAndCanBeStopped(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(4, 2))
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		left, done := pauseStaggeredFlush(ctx, t, fleet, client)
		require.NotEmpty(t, left)
		opsReads(t, client, left, "v")
		cancel()
		require.ErrorIs(t, <-done, context.Canceled)

		require.NoError(t, client.Flush(t.Context(), highread.Stagger(time.Millisecond)))
		opsReads(t, client, left, "")
	})
}

func TestStaggeredFlushHoldsUpNeitherAnotherFlushNorWritesNorClose(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(4, 2))
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		_, done := pauseStaggeredFlush(t.Context(), t, fleet, client)
		require.NoError(t, client.Flush(ctx))
		require.NoError(t, client.Set(ctx, "key", nil, 0))
		require.NoError(t, client.Close())
		assert.ErrorIs(t, <-done, highread.ErrClosed)
	})
}

func TestServersThatForbidFlushAllKeepTheirKeysUnlessWalked(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t, highreadtest.Args("-F"))
	opsStore(t, client, numbered("key", 5), "v")
	err := client.Flush(t.Context())
	assert.ErrorContains(t, err, "flush_all not allowed")
	assert.ErrorContains(t, err, fleet.Beta()[1].Addr())
	assert.NotErrorIs(t, err, highread.ErrUnavailable)
	opsReads(t, client, numbered("key", 5), "v")

	require.NoError(t, client.Flush(t.Context(), highread.Stagger(time.Millisecond)))
	opsReads(t, client, numbered("key", 5), "")
}

func TestServersThatForbidListingKeysCanOnlyBeFlushedWhole(t *testing.T) {
	t.Parallel()
	_, client := socketFleet(t, highreadtest.Args("-X"), withNamespace("app:"))
	opsStore(t, client, numbered("key", 5), "v")
	assert.ErrorContains(t, client.Flush(t.Context()), "-X")
	opsReads(t, client, numbered("key", 5), "v")

	require.NoError(t, client.Flush(t.Context(), highread.WholeServers()))
	opsReads(t, client, numbered("key", 5), "")
}
