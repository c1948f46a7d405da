//go:build go1.25

package integration_test

import (
	"bytes"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// proxies hang up on the commands that memcached's own does. One says what it is.
var proxies = map[string]func(net.Conn, string) net.Conn{
	"anonymous": hangingUp,
	"declared": func(conn net.Conn, addr string) net.Conn {
		return replyHook{hangingUp(conn, addr), "STAT cmd_flush", "STAT proxy_req"}
	},
}

func hangingUp(conn net.Conn, _ string) net.Conn {
	return writeHook{conn, func(p []byte) ([]byte, error) {
		if bytes.HasPrefix(p, []byte("flush_all")) || bytes.HasPrefix(p, []byte("lru_crawler")) {
			return []byte("quit\r\n"), nil
		}
		return p, nil
	}}
}

func TestAFlushThatCanFlushNoServerHarmsNothing(t *testing.T) {
	t.Parallel()
	for name, proxy := range proxies {
		drillCase(t, name, virtual, func(t *testing.T, f *fleet) {
			for _, name := range []string{"", namespace} {
				c := f.NewClient(wrapping(proxy), inNamespace(name))
				require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
				assert.ErrorContains(t, c.Flush(ctx), "proxy")
				assert.ErrorContains(t, c.Flush(ctx, highread.WholeServers()), "proxy")
				assert.Equal(t, "v", get(t, c, "k"))
				assertNoneBlamed(t, f, c.Health())
			}
		})
	}
}

func TestCleaningThatKeepsFailingGivesItsTrueCause(t *testing.T) {
	t.Parallel()
	garbling := func(conn net.Conn, _ string) net.Conn { return replyHook{conn, " cas=", " cax="} }
	for cause, wrap := range map[string]func(net.Conn, string) net.Conn{
		"it hung up": proxies["anonymous"], "it is a proxy": proxies["declared"], "bad line in a dump": garbling,
	} {
		drillCase(t, cause, virtual, func(t *testing.T, f *fleet) {
			var log logbook
			flusher := f.NewClient()
			require.NoError(t, flusher.Set(ctx, "k", []byte("old"), 0))
			flusher.Cut(f.Alpha()[0])
			require.NoError(t, flusher.Flush(ctx))
			c := f.NewClient(log.install, wrapping(wrap))
			eventually(t, "it is reported", func() bool {
				require.Equal(t, absent, get(t, c, "k"))
				return c.Health()[0].CleaningErr != nil && log.count("cannot be cleaned") == 1 && log.count(cause) > 0
			})
			assert.ErrorContains(t, c.Health()[0].CleaningErr, cause)
			assert.NotContains(t, c.Health()[0].CleaningErr.Error(), "-X")
		})
	}
}
