package production_test

import (
	"bytes"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// replyHook replaces some text in what is read by text of the same length.
type replyHook struct {
	net.Conn
	old, new string
}

func (c replyHook) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	copy(p, bytes.ReplaceAll(p[:n], []byte(c.old), []byte(c.new)))
	return n, err
}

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
	for name, proxy := range proxies {
		t.Run(name, func(t *testing.T) {
			onBoth(t, patient, func(t *testing.T, f *fleet) {
				for _, namespace := range []string{"", "app:"} {
					c := f.NewClient(wrapping(proxy), func(c *highread.Config) { c.Namespace = namespace })
					require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
					assert.ErrorContains(t, c.Flush(ctx), "proxy")
					assert.ErrorContains(t, c.Flush(ctx, highread.WholeServers()), "proxy")
					assert.Equal(t, "v", get(t, c, "k"))
					assertNoneBlamed(t, f, c)
				}
			})
		})
	}
}

func TestCleaningThatKeepsFailingGivesItsTrueCause(t *testing.T) {
	garbling := func(conn net.Conn, _ string) net.Conn { return replyHook{conn, " cas=", " cax="} }
	for cause, wrap := range map[string]func(net.Conn, string) net.Conn{
		"it hung up": proxies["anonymous"], "it is a proxy": proxies["declared"], "bad line in a dump": garbling,
	} {
		t.Run(cause, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T, f *fleet) {
				var log logbook
				flusher := f.NewClient()
				require.NoError(t, flusher.Set(ctx, "k", []byte("old"), 0))
				flusher.Cut(f.Alpha()[0])
				require.NoError(t, flusher.Flush(ctx))
				c := f.NewClient(log.install, wrapping(wrap))
				eventually(t, "it is reported", func() bool {
					require.Equal(t, absent, get(t, c, "k"))
					return c.Health()[0].CleaningErr != nil && log.count(cause) == 1
				})
				assert.ErrorContains(t, c.Health()[0].CleaningErr, cause)
				assert.NotContains(t, c.Health()[0].CleaningErr.Error(), "-X")
			})
		})
	}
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
	inVirtualTime(t, func(t *testing.T, f *fleet) {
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
	onBoth(t, patient, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys, byKey := values(2000, []byte("old"))
		require.NoError(t, c.SetMulti(ctx, byKey, 0))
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
	})
}
