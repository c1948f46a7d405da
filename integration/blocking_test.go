//go:build go1.25 && unix

package integration_test

import (
	"context"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// Without the care that this tests, it does not fail but hangs.
func TestASocketThatIsMadeBlockingHoldsNothingUp(t *testing.T) {
	t.Parallel()
	for name, tr := range map[string]transport{
		"plain": over(false), "TLS": over(true), "a wrapper": over(false, embedded), "a wrapper that hides it": over(false, hidden),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, _ := highreadtest.New(t, tr.options(brisk, highreadtest.Servers(1, 0))...)
			var (
				mu      sync.Mutex
				sockets []*net.TCPConn
			)
			config := f.Config()
			config.Timeout = time.Hour
			keep := wrapping(func(conn net.Conn, _ string) net.Conn {
				mu.Lock()
				defer mu.Unlock()
				sockets = append(sockets, conn.(*net.TCPConn))
				return conn
			})
			keep(&config)
			c := connect(t, config, tr.edits...)
			use := func() {
				for _, size := range []int{1, 500_000, 1} {
					require.NoError(t, c.Set(ctx, "k", make([]byte, size), 0))
				}
			}
			use()
			mu.Lock()
			for _, socket := range sockets {
				if file, err := socket.File(); err == nil {
					file.Fd()
					file.Close()
				}
			}
			mu.Unlock()
			use()

			f.Alpha()[0].Freeze()
			soon, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
			defer cancel()
			_, err := c.Get(soon, "k")
			assert.ErrorIs(t, err, context.DeadlineExceeded)
			runtime.GC() // which has to stop every goroutine
			assert.NoError(t, c.Close())
			_, err = c.Get(ctx, "k")
			assert.ErrorIs(t, err, highread.ErrClosed)
		})
	}
}
