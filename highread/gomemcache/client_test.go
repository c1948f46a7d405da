//go:build go1.25

package gomemcache_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// spy is a connection that shows what is written to it, first.
type spy struct {
	net.Conn
	see func(request string)
}

func (s spy) Write(p []byte) (int, error) {
	s.see(string(p))
	return s.Conn.Write(p)
}

func spyOn(c *highread.Config, see func(request string)) {
	dial := c.Dial
	c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return spy{conn, see}, nil
	}
}

func TestAHitIsOneRequest(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		set(t, r.adapter(), "watched", "x")
		var requests atomic.Int32
		c := gomemcache.New(r.fleet.NewClient(func(c *highread.Config) {
			spyOn(c, func(request string) { requests.Add(int32(strings.Count(request, " watched"))) })
		}).Client)
		const rounds = 200
		for range rounds {
			assert.Equal(t, "x", get(t, c, "watched"))
			items, err := c.GetMulti([]string{"watched"})
			require.NoError(t, err)
			require.Len(t, items, 1)
		}
		// The client's own comparisons add a few.
		assert.InDelta(t, 2*rounds, requests.Load(), rounds/10)
	})
}

func TestASwapLosesOnlyIfTheCopyThatWasReadHasDied(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		c := r.adapter()
		var items []*memcache.Item
		for i := range 40 { // reads take turns over the copies
			set(t, c, fmt.Sprint(i), "one")
			it, err := c.Get(fmt.Sprint(i))
			require.NoError(t, err)
			items = append(items, it)
		}
		r.fleet.Alpha()[0].Kill()
		other, won := r.adapter(), 0
		for _, it := range items {
			err := other.CompareAndSwap(it)
			if err == nil {
				won++
				continue
			}
			is(t, memcache.ErrCASConflict, err)
			it, err = other.Get(it.Key)
			require.NoError(t, err)
			require.NoError(t, other.CompareAndSwap(it))
		}
		assert.Positive(t, won)
	})
}

// TestWhatDiffers pins the list in docs/migrating.md.
func TestWhatDiffers(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		c := gomemcache.New(r.new.Client)
		set(t, c, "k", "a")
		require.ErrorContains(t, c.Set(&memcache.Item{Key: "k", Flags: 0x68724d00}), "reserved")
		require.ErrorContains(t, c.Set(nil), "nil")
		is(t, memcache.ErrMalformedKey, c.Set(item("", "x")))
		items, err := c.GetMulti([]string{"", "k"})
		require.NoError(t, err)
		assert.Len(t, items, 1)

		r.new.Cut()
		_, err = c.Get("k")
		require.ErrorIs(t, err, highread.ErrUnavailable)
	})
}

func TestFlushAllKeepsToTheNamespace(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		ours := gomemcache.New(r.fleet.NewClient(func(c *highread.Config) { c.Namespace = "ours:" }).Client)
		set(t, ours, "k", "x")
		set(t, r.adapter(), "k", "theirs")
		require.NoError(t, ours.DeleteAll())
		assert.Equal(t, missing, get(t, ours, "k"))
		assert.Equal(t, "theirs", get(t, r.adapter(), "k"))
	})
}

func TestNoServers(t *testing.T) {
	t.Parallel()
	_, client := highreadtest.New(t, highreadtest.Servers(0, 0),
		highreadtest.Configure(func(c *highread.Config) { c.Logger = slog.New(slog.DiscardHandler) }))
	for _, c := range []gomemcache.Cache{memcache.New(), gomemcache.New(client.Client)} {
		for _, read := range reads(c) {
			_, err := read("k")
			is(t, memcache.ErrNoServers, err)
		}
		is(t, memcache.ErrNoServers, c.Set(item("k", "x")))
	}
}
