//go:build go1.25

package sim_test

import (
	"bytes"
	"context"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestACounterKeepsItsFlagsOnEveryCopy(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c")
		w.must(c.Set(ctx, "k", []byte("1"), 0, highread.WithFlags(77)))
		_, err := c.Increment(ctx, "k", 1)
		require.NoError(t, err)
		for _, s := range w.servers {
			item, _ := s.peek("k")
			assert.Equal(t, "2", string(item.Value), s.name)
			assert.EqualValues(t, 77, item.Flags, s.name)
		}
	})
}

// noSettings is a connection on which the server seems not to tell its limits.
type noSettings struct{ net.Conn }

func (c noSettings) NetConn() net.Conn { return c.Conn }

func (c noSettings) Write(p []byte) (int, error) {
	return c.Conn.Write(bytes.Replace(p, []byte("stats settings"), []byte("stats withheld"), 1))
}

func TestASetThatOnlyOneServerFindsTooLargeRemovesTheKeyEverywhere(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		w.args = []string{"-I", "2m"}
		w.a[0].kill()()
		c := w.client("c", func(config *highread.Config) {
			dial := config.Dial
			config.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				conn, err := dial(ctx, network, addr)
				return noSettings{conn}, err
			}
		})
		w.must(c.Set(ctx, "k", []byte("old"), 0))
		require.ErrorIs(t, c.Set(ctx, "k", make([]byte, 1<<20), 0), highread.ErrTooLarge)
		c.exit()
		for _, s := range w.servers {
			_, found := s.peek("k")
			assert.False(t, found, s.name)
		}
	})
}
