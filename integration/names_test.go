//go:build go1.25

package integration_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// resolving gives a client these host names, and resolves each at every dial.
func resolving(alpha, beta string, resolve func(host string) *server) func(*highread.Config) {
	return func(c *highread.Config) {
		dial := dialOf(c)
		c.Alpha, c.Beta = []string{alpha}, []string{beta}
		c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			host, _, _ := strings.Cut(addr, ":")
			return dial(ctx, network, resolve(host).Addr())
		}
	}
}

// numbered resolves s0, s1 and so on. While behind is set, s0 and s1 are swapped.
func numbered(f *fleet, behind *atomic.Bool) func(*highread.Config) {
	return resolving("s0,s1,s2", "s3,s4,s5", func(host string) *server {
		i := int(host[1] - '0')
		if i < 2 && behind.Load() {
			i = 1 - i
		}
		return f.Servers()[i]
	})
}

func TestAClientWhoseResolverWasBehindPutsItselfRight(t *testing.T) {
	race.Skip(t)
	t.Parallel()
	for name, meanwhile := range map[string]func(*testing.T, *client){
		"busy": func(t *testing.T, c *client) {
			for range 200 {
				get(t, c, "other")
				time.Sleep(100 * time.Millisecond)
			}
		},
		"idle":        func(*testing.T, *client) { time.Sleep(20 * time.Second) },
		"reconnected": func(_ *testing.T, c *client) { c.ResetConnections(); time.Sleep(2 * time.Second) },
	} {
		drillCase(t, name, virtual, func(t *testing.T, f *fleet) {
			var behind atomic.Bool
			behind.Store(true)
			misled, other := f.NewClient(numbered(f, &behind)), f.NewClient(numbered(f, new(atomic.Bool)))
			time.Sleep(5 * time.Second)
			keys := named("key", 50)
			setAll(t, other, keys, "old")
			setAll(t, misled, keys, "old")
			for i, key := range keys {
				require.NoError(t, []*client{misled, other}[i%2].Set(ctx, key, []byte("new"), 0))
			}
			behind.Store(false)
			meanwhile(t, misled)
			for _, c := range []*client{misled, other} {
				requireAll(t, c, keys, "new")
				time.Sleep(time.Second)
			}
		}, highreadtest.Servers(3, 3))
	}
}

func TestANameThatStaysOrARestartCostsNoKey(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient(numbered(f, new(atomic.Bool)))
		for i := range 300 {
			if i == 150 {
				f.Servers()[0].Restart()
			}
			require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
			for _, h := range c.Health() {
				require.False(t, h.NeedsCleaning)
			}
			time.Sleep(200 * time.Millisecond)
		}
		assert.Less(t, c.Dials(), 6*8)
	}, highreadtest.Servers(3, 3))
}

func TestOneProcessUnderTwoNamesIsOneCopy(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		var log logbook
		c := f.NewClient(log.install, resolving("one", "uno,two", func(host string) *server {
			return f.Servers()[strings.Count(host, "t")]
		}))
		together(20, func(i int) {
			key := fmt.Sprint("key", i)
			assert.NoError(t, c.Set(ctx, key, []byte("1"), 0))
			assert.NoError(t, c.Append(ctx, key, []byte("0")))
			n, err := c.Increment(ctx, key, 1)
			assert.NoError(t, err)
			assert.EqualValues(t, 11, n)
			for range 4 {
				assert.Equal(t, "11", get(t, c, key))
			}
			existed, err := c.Delete(ctx, key)
			assert.True(t, existed && err == nil, err)
		})
		health := c.Health()
		assert.Equal(t, []highread.ServerID{{}, health[0].Server, {}}, []highread.ServerID{health[0].SameAs, health[1].SameAs, health[2].SameAs})
		eventually(t, "it is logged", func() bool { return log.count("one process") == 1 })
	}, twoServers)
}

// Containers that start together have the same process number and start time.
func TestServersThatOnlyDescribeThemselvesAlikeAreTwoCopies(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient(wrapping(func(conn net.Conn, _ string) net.Conn { return replyHook{conn, "STAT pid", "STAT pix"} }))
		require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
		for i, s := range f.Servers() {
			assert.True(t, holds(s, "k", "v"))
			assert.Zero(t, c.Health()[i].SameAs)
		}
	})
}
