//go:build go1.25

package integration_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// useEverySize has several callers write and read small and large values in every way.
func useEverySize(t *testing.T, c *highread.Client) {
	together(4, func(caller int) {
		key, value := fmt.Sprint("key", caller), bytes.Repeat([]byte{byte('a' + caller)}, []int{10, 40_000}[caller%2])
		for range 2 {
			assert.NoError(t, errors.Join(c.Set(ctx, key, value, 0), c.Replace(ctx, key, value, 0), c.Append(ctx, key, value)))
			for range 2 {
				got, err := c.Get(ctx, key)
				assert.NoError(t, err)
				assert.True(t, bytes.Equal(bytes.Repeat(value, 2), got))
			}
		}
	})
}

// A quota lets a client have only so many connections to each server.
type quota struct {
	limit  atomic.Int32
	refuse func(context.Context) (net.Conn, error)
	open   sync.Map // of *atomic.Int32, by address
}

func (q *quota) install(c *highread.Config) {
	dial := dialOf(c)
	c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		entry, _ := q.open.LoadOrStore(addr, new(atomic.Int32))
		open := entry.(*atomic.Int32)
		if open.Add(1) > q.limit.Load() {
			open.Add(-1)
			return q.refuse(ctx)
		}
		conn, err := dial(ctx, network, addr)
		return countedConn{conn, sync.OnceFunc(func() { open.Add(-1) })}, err
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

func outOfDescriptors(context.Context) (net.Conn, error) { return nil, syscall.EMFILE }

func TestOneConnectionToEachServerIsEnough(t *testing.T) {
	race.Skip(t)
	t.Parallel()
	for name, refuse := range map[string]func(context.Context) (net.Conn, error){
		"out of descriptors": outOfDescriptors,
		"the dial hangs":     func(ctx context.Context) (net.Conn, error) { <-ctx.Done(); return nil, ctx.Err() },
		"the server is mute": func(context.Context) (net.Conn, error) {
			near, _ := net.Pipe()
			return near, nil
		},
	} {
		drillCase(t, name, virtual, func(t *testing.T, f *fleet) {
			q := quota{refuse: refuse}
			q.limit.Store(1)
			c := f.NewClient(q.install, func(c *highread.Config) { c.MinCopies = 4 })
			useEverySize(t, c.Client)

			began, dials := time.Now(), c.Dials()
			for range 4 {
				time.Sleep(2500 * time.Millisecond)
				useEverySize(t, c.Client)
			}
			assert.Less(t, time.Since(began), 10400*time.Millisecond, "only the first refusal is waited for")
			assert.Less(t, c.Dials()-dials, 50)
			assertNoneBlamed(t, f, c.Health())

			q.limit.Store(3)
			eventually(t, "large values have their own connection again", func() bool {
				require.NoError(t, c.Set(ctx, "large", make([]byte, 100_000), 0))
				return c.Health()[0].Connections > 1
			})
		})
	}
}

func TestServersAtTheirConnectionLimitServeAConnectedClient(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"plain", "TLS"} {
		drillCase(t, name, memcachedOnly, func(t *testing.T, f *fleet) {
			c := connect(t, f.Config())
			_, err := c.Version(ctx)
			require.NoError(t, err)
			for _, s := range f.Servers() {
				var last net.Conn
				for range 40 {
					conn, err := net.Dial("tcp", s.Addr())
					require.NoError(t, err)
					t.Cleanup(func() { conn.Close() })
					last = conn
				}
				refusal, _ := io.ReadAll(last)
				require.Contains(t, string(refusal), "Too many open connections")
			}
			useEverySize(t, c)
			require.NoError(t, c.Flush(ctx, highread.WholeServers()))
			_, err = c.Get(ctx, "key0")
			assert.ErrorIs(t, err, highread.ErrMiss)
			assertNoneBlamed(t, f, c.Health())
		}, transports[name].options(highreadtest.Args("-c", "40"), twoServers)...)
	}
}

func TestAListingTakesThePlaceOfAnIdleConnection(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		q := quota{refuse: outOfDescriptors}
		q.limit.Store(2)
		c := f.NewClient(q.install, inNamespace(namespace))
		require.NoError(t, c.Set(ctx, "large", make([]byte, 100_000), 0))
		time.Sleep(time.Second)
		require.NoError(t, c.Flush(ctx))
		assert.Equal(t, absent, get(t, c, "large"))

		q.limit.Store(1)
		assert.ErrorIs(t, c.Flush(ctx), syscall.EMFILE)
		assertNoneBlamed(t, f, c.Health())
	})
}

func TestConditionalWritesSucceedAfterTheServersCloseIdleConnections(t *testing.T) {
	drill(t, memcachedOnly, func(t *testing.T, f *fleet) {
		large, token := make([]byte, 100_000), highread.Token{}
		writes := map[string]func(c *highread.Client, key string) error{
			"Add":            func(c *highread.Client, key string) error { return c.Add(ctx, key+"2", large, 0) },
			"Replace":        func(c *highread.Client, key string) error { return c.Replace(ctx, key, large, 0) },
			"Append":         func(c *highread.Client, key string) error { return c.Append(ctx, key, large) },
			"CompareAndSwap": func(c *highread.Client, key string) error { return c.CompareAndSwap(ctx, key, large, 0, token) },
		}
		clients := map[string]*highread.Client{}
		for name := range writes {
			clients[name] = connect(t, f.Config())
			for range 3 { // by which time a lone caller does its own I/O
				require.NoError(t, clients[name].Set(ctx, name, large, 0))
			}
		}
		it, err := clients["CompareAndSwap"].GetItem(ctx, "CompareAndSwap", highread.WithToken())
		require.NoError(t, err)
		token = it.Token
		for _, s := range f.Servers() {
			eventually(t, "only the connection that asks is left", func() bool { return s.Stat("curr_connections") == 1 })
		}
		for name, write := range writes {
			assert.NoError(t, write(clients[name], name), name)
			assertNoneBlamed(t, f, clients[name].Health())
		}
	}, highreadtest.Args("-o", "idle_timeout=1"), twoServers)
}

func TestAGetLineHasAtMost16000Bytes(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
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
		keys := named(strings.Repeat("k", 240), 300)
		setAll(t, c, keys, "v")
		found, err := c.GetMulti(ctx, keys)
		require.NoError(t, err)
		assert.Len(t, found, len(keys))
		together(len(keys), func(i int) { assert.Equal(t, "v", get(t, c, keys[i])) })
		mu.Lock()
		defer mu.Unlock()
		assert.InDelta(t, 15_750, longest, 250)
	}, highreadtest.Servers(1, 0))
}
