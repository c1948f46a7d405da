package highread_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func opsReadOnly(c *highread.Config) { c.ReadOnly = true }

func opsAddrs(servers ...*highreadtest.Server) (addrs []string) {
	for _, s := range servers {
		addrs = append(addrs, s.Addr())
	}
	return addrs
}

func opsStore(t *testing.T, client *highreadtest.Client, keys []string, value string) {
	t.Helper()
	values := map[string][]byte{}
	for _, key := range keys {
		values[key] = []byte(value)
	}
	require.NoError(t, client.SetMulti(t.Context(), values, 0))
}

// opsPlant stores an item behind the clients' backs.
func opsPlant(t *testing.T, key, value string, servers ...*highreadtest.Server) {
	t.Helper()
	for _, s := range servers {
		require.Equal(t, "STORED\r\n", s.Command(fmt.Sprintf("set %s 0 0 %d\r\n%s", key, len(value), value)))
	}
}

// opsHolds returns what each server has under a stored key, or "-".
func opsHolds(key string, servers ...*highreadtest.Server) (values []string) {
	for _, s := range servers {
		value, found := s.Peek(key)
		if !found {
			value = []byte("-")
		}
		values = append(values, string(value))
	}
	return values
}

// opsReads reads each key often enough to rotate over its copies. An empty want is a miss.
func opsReads(t *testing.T, client *highreadtest.Client, keys []string, want string) {
	t.Helper()
	for _, key := range keys {
		for range 4 {
			value, err := client.Get(t.Context(), key)
			if want == "" {
				require.ErrorIs(t, err, highread.ErrMiss, "%s is %q", key, value)
			} else {
				require.NoError(t, err, key)
				require.Equal(t, want, string(value), key)
			}
		}
	}
}

func opsHealth(client *highreadtest.Client, server *highreadtest.Server) highread.ServerHealth {
	all := client.Health()
	return all[slices.IndexFunc(all, func(h highread.ServerHealth) bool { return h.Server.Addr == server.Addr() })]
}

// opsAwaitClean waits until every server in use is up and trusted for every key.
func opsAwaitClean(t *testing.T, client *highreadtest.Client) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		_, _ = client.Get(t.Context(), "unused") // only a client in use looks after hints
		for _, h := range client.Health() {
			assert.True(c, h.Type == highread.ClusterOff || h.Up && !h.NeedsCleaning && h.PendingHints == 0, "%+v", h)
		}
	}, patience, tick)
}
