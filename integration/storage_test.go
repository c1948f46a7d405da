//go:build go1.25

package integration_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// fillSmallestClass leaves each server with no room for an empty item.
func fillSmallestClass(t *testing.T, f *fleet) {
	for _, s := range f.Servers() {
		for batch := 0; ; batch++ {
			var script strings.Builder
			for i := range 5000 {
				fmt.Fprintf(&script, "set f%d.%d 0 0 0\r\n\r\n", batch, i)
			}
			if strings.Contains(s.Command(script.String()), "out of memory") {
				break
			}
			require.Less(t, batch, 50)
		}
	}
}

func assertCopies(t *testing.T, servers []*server, key, want string) {
	t.Helper()
	for _, s := range servers {
		value, _ := s.Peek(key)
		assert.Equal(t, want, string(value), s.Addr())
	}
}

func TestAServerThatNeverEvictsLosesNoValue(t *testing.T) {
	drill(t, memcached, func(t *testing.T, f *fleet) {
		c, value := f.NewClient(), strings.Repeat("v", 1000)
		require.NoError(t, c.Set(ctx, "k", []byte(value), 0))
		require.NoError(t, c.Set(ctx, "counter", []byte("1"), 0))
		fillSmallestClass(t, f)

		t.Log("reads and refused writes")
		f.Servers()[0].Command("delete k")
		eventually(t, "the copy is repaired", func() bool {
			require.Equal(t, value, get(t, c, "k"))
			repaired, _ := f.Servers()[0].Peek("k")
			return string(repaired) == value
		})
		item, err := c.GetItem(ctx, "k", highread.WithToken())
		require.NoError(t, err)
		assert.ErrorIs(t, c.Add(ctx, "k", []byte("tiny"), 0), highread.ErrNotStored)
		assert.ErrorContains(t, c.Replace(ctx, "k", []byte("tiny"), 0), "out of memory")
		assert.ErrorContains(t, c.CompareAndSwap(ctx, "k", []byte("tiny"), 0, item.Token), "out of memory")
		_, err = c.Increment(ctx, "k", 1)
		assert.ErrorIs(t, err, highread.ErrNotNumber)
		assertCopies(t, f.Servers(), "k", value)

		t.Log("writes that fit")
		require.NoError(t, c.Set(ctx, "k", []byte(value+"1"), 0))
		require.NoError(t, c.Append(ctx, "k", []byte("2")))
		assertCopies(t, f.Servers(), "k", value+"12")
		require.NoError(t, c.Add(ctx, "added", []byte(value), 0))
		assertCopies(t, f.Servers(), "added", value)
		require.NoError(t, c.Invalidate(ctx, "added"))
		assert.Equal(t, absent, get(t, c, "added"))
		n, err := c.Increment(ctx, "counter", 1)
		require.NoError(t, err)
		assert.EqualValues(t, 2, n)
		for range 4 {
			assert.Equal(t, "2", get(t, c, "counter"))
		}
		fillSmallestClass(t, f)
		_, err = c.Fetch(ctx, "fetched", time.Hour, func(context.Context) ([]byte, error) { return []byte(value), nil })
		require.NoError(t, err)
		assertCopies(t, f.Servers(), "fetched", value)
		existed, err := c.Delete(ctx, "fetched")
		assert.True(t, existed && err == nil, err)
		assertCopies(t, f.Servers(), "fetched", "")

		t.Log("a write that misses a copy")
		c.Cut(f.Servers()[0])
		require.NoError(t, c.Set(ctx, "k", []byte(value+"3"), 0))
		assertCopies(t, f.Servers()[1:], "k", value+"3")
		other := f.NewClient()
		for range 8 {
			assert.Equal(t, value+"3", get(t, other, "k"))
		}
	}, highreadtest.Args("-M", "-m", "2"), twoServers)
}

func TestItemsThatExtstoreHasOnDiskCanBeExtendedAndCounted(t *testing.T) {
	dir, err := os.MkdirTemp("", "extstore") // memcached may run as another user, who cannot enter t.TempDir
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o777))
	extstore := highreadtest.Args("-o", "ext_page_size=8,ext_wbuf_size=2,ext_item_age=1,ext_item_size=10,ext_path="+dir+"/store:64M")
	drill(t, memcachedOnly, func(t *testing.T, f *fleet) {
		c, value := f.NewClient(), strings.Repeat("v", 2000)
		require.NoError(t, c.SetMulti(ctx, map[string][]byte{"a": []byte(value), "p": []byte(value), "n": []byte("41")}, time.Hour, highread.WithFlags(7)))
		eventually(t, "the items are on disk", func() bool { return f.Alpha()[0].Stat("extstore_objects_written") >= 3 })

		require.NoError(t, c.Append(ctx, "a", []byte("+")))
		require.NoError(t, c.Prepend(ctx, "p", []byte("+")))
		n, err := c.Increment(ctx, "n", 1)
		require.NoError(t, err)
		assert.EqualValues(t, 42, n)
		for key, want := range map[string]string{"a": value + "+", "p": "+" + value, "n": "42"} {
			item, err := c.GetItem(ctx, key)
			require.NoError(t, err)
			assert.Equal(t, want, string(item.Value))
			assert.EqualValues(t, 7, item.Flags)
			assert.InDelta(t, 59, item.TTL.Minutes(), 1.1)
		}
	}, highreadtest.Servers(1, 0), extstore)
}

// crawling imitates a server whose expiry crawler rests only once it has refused a listing.
type crawling struct {
	net.Conn
	refused *atomic.Bool
	reply   io.Reader
}

func (c *crawling) Write(p []byte) (int, error) {
	switch {
	case c.refused.Load():
	case string(p) == "stats\r\n":
		c.reply = strings.NewReader("STAT lru_crawler_running 1\r\nEND\r\n")
		return len(p), nil
	case string(p) == "stats\r\nmn\r\n":
		c.reply = strings.NewReader("STAT lru_crawler_running 1\r\nEND\r\nMN\r\n")
		return len(p), nil
	case bytes.HasPrefix(p, []byte("lru_crawler")):
		c.refused.Store(true)
		c.reply = strings.NewReader("BUSY currently processing crawler request\r\n")
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c *crawling) Read(p []byte) (int, error) {
	if reply := c.reply; reply != nil {
		c.reply = nil
		return reply.Read(p)
	}
	return c.Conn.Read(p)
}

func TestAListingMakesTheExpiryCrawlerGiveWay(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		var refused, pipelined atomic.Bool
		c := f.NewClient(wrapping(func(conn net.Conn, _ string) net.Conn {
			if !pipelined.Swap(true) {
				return conn
			}
			return &crawling{Conn: conn, refused: &refused}
		}))
		require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
		checked := make(chan highread.Report, 1)
		go func() {
			report, _ := c.Check(ctx)
			checked <- report
		}()
		time.Sleep(time.Second)
		require.Len(t, checked, 1)
		assert.Equal(t, 1, (<-checked).Keys)
	}, highreadtest.Servers(1, 0))
}

func TestFlushLeavesNoKeyThatWasJustReadAndKeepsTheNextWrite(t *testing.T) {
	drill(t, memcached, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 500)
		setAll(t, c, keys, "old")
		// A quick flush stops at the first item of each queue that is two seconds old.
		// Those that have just been read lie behind it.
		time.Sleep(2200 * time.Millisecond)
		for range 8 {
			_, err := c.GetMulti(ctx, keys[:len(keys)/2])
			require.NoError(t, err)
		}
		require.NoError(t, c.Flush(ctx))
		require.NoError(t, c.Set(ctx, "next", []byte("v"), 0))
		found, err := c.GetMulti(ctx, append(keys, "next"))
		require.NoError(t, err)
		assert.Equal(t, 1, len(found))
		assert.Contains(t, found, "next")
	}, twoServers)
}
