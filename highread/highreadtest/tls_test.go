package highreadtest_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestATLSFleetServesOnlyClientsThatTrustIt(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))
		value, _ := fleet.Alpha()[0].Peek("key")
		assert.Equal(t, "value", string(value))

		stranger, _ := highreadtest.New(t, highreadtest.Servers(0, 0), highreadtest.TLS())
		_, err := fleet.NewClient(func(c *highread.Config) { c.TLS = stranger.Config().TLS }).Get(t.Context(), "key")
		assert.ErrorContains(t, err, "unknown authority")
		_, err = fleet.NewClient(func(c *highread.Config) { c.TLS = nil }).Get(t.Context(), "key")
		assert.ErrorIs(t, err, highread.ErrUnavailable)
	}, highreadtest.Servers(1, 0), highreadtest.TLS())
}

func TestATLSServerRestartsAndRunsALongScript(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		server := fleet.Alpha()[0]
		server.Freeze()
		server.Restart()
		// TLS records end in the middle of these commands, which can stall memcached.
		script := strings.Repeat("ms key 999\r\n"+strings.Repeat("x", 999)+"\r\n", 500)
		assert.Equal(t, strings.Repeat("HD\r\n", 500), server.Command(script))
		assert.EqualValues(t, 1, server.Stat("curr_items"))
		assert.Contains(t, server.Command("lru_crawler metadump hash"), "key=key ")
	}, highreadtest.Servers(1, 0), highreadtest.TLS())
}
