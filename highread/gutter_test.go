package highread_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

const testGutterTTL = 5 * time.Minute

// gutterFleet returns a client with a gutter, the servers of the clusters, and the gutter's.
func gutterFleet(t *testing.T) (client *highreadtest.Client, main []*highreadtest.Server, spare *highreadtest.Server) {
	t.Helper()
	fleet, _ := memoryFleet(t)
	main, spare = fleet.Servers(), fleet.AddServer()
	return fleet.NewClient(func(c *highread.Config) { c.Gutter, c.GutterTTL = opsAddrs(spare), testGutterTTL }), main, spare
}

func TestGutterIsNotContactedWhileOneCopyIsUp(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, spare := gutterFleet(t)
		client.Cut(main[1:]...)
		opsStore(t, client, []string{"key"}, "v")
		opsReads(t, client, []string{"key"}, "v")
		opsReads(t, client, []string{"absent"}, "")
		assert.Zero(t, client.Dials(spare))
		assert.Equal(t, highread.Gutter, opsHealth(client, spare).Server.Cluster)
	})
}

func TestGutterStandsInWhileEveryCopyIsDown(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, spare := gutterFleet(t)
		ctx := t.Context()
		client.Cut(main...)
		opsReads(t, client, []string{"a"}, "")
		opsStore(t, client, []string{"a", "b"}, "v")
		opsReads(t, client, []string{"a"}, "v")
		assert.Equal(t, []string{"v"}, opsHolds("a", spare))

		existed, err := client.Delete(ctx, "a")
		require.NoError(t, err)
		assert.True(t, existed)
		require.NoError(t, client.Add(ctx, "c", []byte("refill"), 0, highread.Refill()))
		values, err := client.GetMulti(ctx, []string{"a", "b", "c"})
		require.NoError(t, err)
		assert.Equal(t, map[string][]byte{"b": []byte("v"), "c": []byte("refill")}, values)

		loads := 0
		for range 3 {
			value, err := client.Fetch(ctx, "d", 0, func(context.Context) ([]byte, error) {
				loads++
				return []byte("loaded"), nil
			})
			require.NoError(t, err)
			assert.Equal(t, "loaded", string(value))
		}
		assert.Equal(t, 1, loads)
	})
}

func TestGutterCapsEveryTTL(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, _ := gutterFleet(t)
		client.Cut(main...)
		for ttl, want := range map[time.Duration]time.Duration{
			0: testGutterTTL, time.Hour: testGutterTTL, 60 * 24 * time.Hour: testGutterTTL, time.Minute: time.Minute,
		} {
			set, fetched := "set"+ttl.String(), "fetched"+ttl.String()
			require.NoError(t, client.Set(t.Context(), set, []byte("v"), ttl))
			_, err := client.Fetch(t.Context(), fetched, ttl, func(context.Context) ([]byte, error) { return []byte("v"), nil })
			require.NoError(t, err)
			for _, key := range []string{set, fetched} {
				item, err := client.GetItem(t.Context(), key)
				require.NoError(t, err)
				assert.LessOrEqual(t, item.TTL, want, key)
				assert.Greater(t, item.TTL, want/2, key)
			}
		}
	})
}

func TestGutterDecidesNoConditionalWrite(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, _ := gutterFleet(t)
		ctx := t.Context()
		client.Cut(main...)
		opsStore(t, client, []string{"key"}, "1")
		_, err := client.Increment(ctx, "key", 1)
		assert.ErrorIs(t, err, highread.ErrUnavailable)
		assert.ErrorIs(t, client.Add(ctx, "lock", nil, 0), highread.ErrUnavailable)
		assert.ErrorIs(t, client.Append(ctx, "key", []byte("x")), highread.ErrUnavailable)
	})
}

func TestCopiesThatReturnDoNotServeWhatAGutterWriteOutdated(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, _ := gutterFleet(t)
		opsStore(t, client, []string{"set", "deleted", "untouched"}, "old")
		client.Cut(main...)
		opsStore(t, client, []string{"set"}, "new")
		_, err := client.Delete(t.Context(), "deleted")
		require.NoError(t, err)

		client.Heal()
		require.Eventually(t, func() bool {
			for _, key := range []string{"set", "deleted"} {
				value, _ := client.Get(t.Context(), key)
				assert.NotEqual(t, "old", string(value), key)
			}
			_, err := client.Get(t.Context(), "untouched")
			return err == nil
		}, patience, tick)
		opsAwaitClean(t, client)
		opsReads(t, client, []string{"set", "deleted"}, "")
	})
}

func TestGutterDoesNotServeInASecondOutageWhatWasOutdatedBetween(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, main, _ := gutterFleet(t)
		client.Cut(main...)
		opsStore(t, client, []string{"set", "flushed"}, "old")
		client.Heal()
		opsAwaitClean(t, client)
		opsStore(t, client, []string{"set"}, "new")

		client.Cut(main...)
		opsReads(t, client, []string{"set"}, "")
		opsReads(t, client, []string{"flushed"}, "old")

		client.Heal()
		opsAwaitClean(t, client)
		require.NoError(t, client.Flush(t.Context()))
		client.Cut(main...)
		opsReads(t, client, []string{"flushed"}, "")
	})
}

func TestCallFailsWhenTheGutterIsDownToo(t *testing.T) {
	virtually(t, func(t *testing.T) {
		client, _, _ := gutterFleet(t)
		client.Cut()
		_, err := client.Get(t.Context(), "key")
		assert.ErrorIs(t, err, highread.ErrUnavailable)
		assert.ErrorIs(t, client.Set(t.Context(), "key", nil, 0), highread.ErrUnavailable)
	})
}
