package gomemcache_test

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"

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

func spyOn(see func(request string)) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return spy{conn, see}, nil
	}
}

func TestAHitIsOneRequest(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	set(t, r.adapter(), "watched", "x")
	var requests atomic.Int32
	c := gomemcache.New(r.fleet.NewClient(func(c *highread.Config) {
		c.Dial = spyOn(func(request string) { requests.Add(int32(strings.Count(request, " watched"))) })
	}).Client)
	const rounds = 200
	for range rounds {
		assert.Equal(t, "x", get(t, c, "watched"))
		items, err := c.GetMulti([]string{"watched"})
		require.NoError(t, err)
		require.Len(t, items, 1)
	}
	// The client's own comparisons and hedges add a few.
	assert.InDelta(t, 2*rounds, requests.Load(), rounds/2)
}

func TestAnItemFromAnyCopyCanBeSwappedAfterItsLeaderDies(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.adapter()
	set(t, c, "k", "one")
	it, err := c.Get("k")
	require.NoError(t, err)
	r.fleet.Copies("k")[0].Kill()
	it.Value = []byte("two")
	require.NoError(t, r.adapter().CompareAndSwap(it))
	assert.Equal(t, "two", get(t, c, "k"))
}

// TestWhatDiffers pins the list in docs/migrating.md.
func TestWhatDiffers(t *testing.T) {
	t.Parallel()
	r := newRig(t, highreadtest.RealIfInstalled())
	for c, want := range map[gomemcache.Cache]error{r.plain(): memcache.ErrCASConflict, r.adapter(): nil} {
		set(t, c, "k", "a")
		it, err := c.Get("k")
		require.NoError(t, err)
		set(t, c, "k", "b")
		set(t, c, "k", "a")
		is(t, want, c.CompareAndSwap(it))
	}

	c := gomemcache.New(r.new.Client)
	it, err := c.Get("k")
	require.NoError(t, err)
	assert.Equal(t, uint64(0x5204d8c1500300d5), it.CasID, "processes of different releases must agree")
	require.ErrorContains(t, c.Set(&memcache.Item{Key: "k", Flags: 0x68724d00}), "reserved")
	require.ErrorContains(t, c.Set(nil), "nil")
	is(t, memcache.ErrMalformedKey, c.Set(item("", "x")))
	items, err := c.GetMulti([]string{"", "k"})
	require.NoError(t, err)
	assert.Len(t, items, 1)

	r.new.Cut()
	_, err = c.Get("k")
	require.ErrorIs(t, err, highread.ErrUnavailable)
}

func TestFlushAllKeepsToTheNamespace(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ours := gomemcache.New(r.fleet.NewClient(func(c *highread.Config) { c.Namespace = "ours:" }).Client)
	set(t, ours, "k", "x")
	set(t, r.adapter(), "k", "theirs")
	require.NoError(t, ours.DeleteAll())
	assert.Equal(t, missing, get(t, ours, "k"))
	assert.Equal(t, "theirs", get(t, r.adapter(), "k"))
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
