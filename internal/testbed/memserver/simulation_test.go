//go:build go1.25

package memserver_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A pipeListener accepts in-memory connections.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error   { l.once.Do(func() { close(l.closed) }); return nil }
func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Name: "pipe"} }

// A piped is a server with one in-memory connection.
type piped struct {
	*memserver.Server
	t       testing.TB
	conn    net.Conn
	replies *bufio.Reader
}

func servePiped(t testing.TB, options memserver.Options, args ...string) piped {
	listener := newPipeListener()
	server, err := options.Serve(listener, args...)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	near, far := net.Pipe()
	listener.conns <- far
	return piped{Server: server, t: t, conn: near, replies: bufio.NewReader(near)}
}

// write ignores a failure, which shows when the reply is read.
func (p piped) write(request []byte) { _, _ = p.conn.Write(request) }

// send is like the function of that name. It appends an mn to find the reply's end.
func (p piped) send(text string) string {
	go p.write([]byte(strings.ReplaceAll(text+"mn|", "|", "\r\n")))
	var reply strings.Builder
	for {
		line, err := p.replies.ReadString('\n')
		if !assert.NoError(p.t, err) || line == "MN\r\n" {
			return strings.ReplaceAll(reply.String(), "\r\n", "|")
		}
		reply.WriteString(line)
	}
}

func TestAServerRunsInVirtualTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := servePiped(t, memserver.Options{PID: 77})
		assert.Contains(t, p.send("stats|"), "STAT pid 77|")
		p.send("ms a 1 T3600|x|ms b 1|x|")

		p.Freeze()
		time.AfterFunc(time.Hour, p.Thaw)
		assert.Equal(t, "EN|HD|", p.send("mg a|mg b|"))
	})
}

func TestEachClockTicksAtItsOwnPhase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		early := servePiped(t, memserver.Options{Phase: 200 * time.Millisecond})
		late := servePiped(t, memserver.Options{Phase: 700 * time.Millisecond})
		both := func(text string) string { return early.send(text) + late.send(text) }
		both("ms a 1 T1|x|")
		time.Sleep(199 * time.Millisecond)
		assert.Equal(t, "HD t1|HD t1|", both("mg a t|"))
		time.Sleep(time.Millisecond)
		assert.Equal(t, "EN|HD t1|", both("mg a t|"))
		time.Sleep(500 * time.Millisecond)
		assert.Equal(t, "EN|EN|", both("mg a t|"))
	})
}

func TestAWarmRestartKeepsItemsAndCountsOnTheCAS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := servePiped(t, memserver.Options{})
		assert.Contains(t, first.send("ms a 1 T100|x|ms b 1 T5|x|stats settings|"), "STAT memory_file (null)|")
		_, err := memserver.Options{Resume: first.Server}.Serve(newPipeListener())
		require.ErrorContains(t, err, "still running")
		first.Close()
		time.Sleep(10 * time.Second)

		second := servePiped(t, memserver.Options{Resume: first.Server}, "-e", "/mem")
		assert.Equal(t, "HD c1 t90|EN|HD c3|", second.send("mg a c t|mg b|ms c 1 c|x|"))
		assert.Contains(t, second.send("stats settings|"), "STAT memory_file /mem|")
		second.Close()

		resized := servePiped(t, memserver.Options{Resume: second.Server}, "-m", "32")
		assert.Empty(t, resized.Items())
	})
}

func TestItemsCanBeSeenAndPlantedWithNoConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := servePiped(t, memserver.Options{})
		p.send("ms a 1 F3|x|ms gone 1 T-1|x|")
		p.Freeze()
		a := memserver.Item{Key: "a", Value: []byte("x"), Flags: 3, CAS: 1}
		b := memserver.Item{Key: "b", Value: []byte("y"), TTL: time.Minute}
		var err error
		b.CAS, err = p.Plant(b)
		require.NoError(t, err)
		assert.Equal(t, []memserver.Item{a, b}, p.Items())
		peeked, _ := p.Peek("a")
		assert.Equal(t, a, peeked)
		_, found := p.Peek("gone")
		assert.False(t, found)
		_, err = p.Plant(memserver.Item{Key: "big", Value: make([]byte, 2<<20)})
		require.ErrorContains(t, err, "too large")

		p.Thaw()
		assert.Equal(t, "HD h0|VA 1 c3 t60|y|", p.send("mg a h|mg b c t v|"))
		assert.True(t, p.Remove("a"))
		assert.Equal(t, "EN|", p.send("mg a|"))
	})
}

func TestASlowCrawlerGivesWayOnlyAfterARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const dump, busy = "lru_crawler metadump hash|", "BUSY currently processing crawler request|"
		p := servePiped(t, memserver.Options{})
		p.SlowCrawler(10 * time.Second)
		time.Sleep(time.Hour + 4*time.Second)
		assert.Contains(t, p.send("stats|"), "lru_crawler_running 1|")
		assert.Equal(t, busy, p.send(dump))
		time.Sleep(5 * time.Second)
		assert.Equal(t, busy, p.send(dump))
		time.Sleep(time.Second)
		assert.Equal(t, "END|", p.send(dump))
		time.Sleep(time.Minute)
		assert.Equal(t, busy, p.send(dump))
	})
}

func TestSmallPagesFillWithFewItems(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := servePiped(t, memserver.Options{PageSize: 960}, "-m", "2")
		p.send(repeat("ms k%d 1 q|x|", 100))
		items := p.Items()
		require.Len(t, items, 20)
		assert.Equal(t, "k80", items[0].Key)
	})
}

func TestExpiredItemsGiveTheirMemoryBackUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := servePiped(t, memserver.Options{PageSize: 960}, full...)
		p.send("ms oldest 1|x|" + repeat("ms k%d 1 T5 q|x|", 9) + repeat("ms newer%d 1 q|x|", 10))
		time.Sleep(10 * time.Second)
		assert.Equal(t, noMemory, p.send("ms a 1|x|"), "live items end the queues")
		time.Sleep(time.Minute)
		assert.Equal(t, "HD|", p.send("ms a 1|x|"))
	})
}

// Evictions cross classes through chained items, and may take the very item
// that an append is copying.
func TestNoChunkIsLostOrFreedTwice(t *testing.T) {
	p := servePiped(t, memserver.Options{PageSize: 300}, "-m", "2")
	random := rand.New(rand.NewPCG(3, 4))
	sizes := []int{0, 0, 1, 1, 1, 30, 30, 500, 300_000, 530_000}
	for range 1000 {
		key := random.IntN(8)
		command := fmt.Sprintf("ms k%d %%d M%c", key, "SSAPE"[random.IntN(5)])
		p.send(big(command, sizes[random.IntN(len(sizes))]) + fmt.Sprintf("mg k%d N0|ma k%d N0 D99|", random.IntN(8), key))
	}
	require.NotContains(t, p.send("stats|"), "STAT evictions 0|")
	used := regexp.MustCompile(`used_chunks [^|]+`).FindAllString(p.send("flush_all|stats slabs|"), -1)
	assert.Equal(t, []string{"used_chunks 0"}, slices.Compact(used))
}

// BenchmarkAFullServer sends what a client's Set and Get send, to keys that evict each other.
func BenchmarkAFullServer(b *testing.B) {
	const keys, commandsPerKey = 1000, 3
	p := servePiped(b, memserver.Options{PageSize: 16 << 10}, "-m", "2")
	batch := []byte(strings.ReplaceAll(repeat("ms key%d 5 T100 c|value|ms key%[1]d 0 MA||mg key%[1]d v f t c|", keys)+"mn|", "|", "\r\n"))
	b.ReportAllocs()
	for b.Loop() {
		go p.write(batch)
		for line := []byte(nil); string(line) != "MN\r\n"; {
			var err error
			if line, err = p.replies.ReadSlice('\n'); err != nil {
				b.Fatal(err)
			}
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*keys*commandsPerKey), "ns/command")
}

func TestTheTraceSeesEachCommandWithItsReply(t *testing.T) {
	var seen []string
	p := servePiped(t, memserver.Options{Trace: func(e memserver.Exchange) {
		seen = append(seen, strings.ReplaceAll(fmt.Sprintf("%d %s> %s", e.Conn, e.Request, e.Reply), "\r\n", "|"))
	}})
	p.send("ms a 1 q|x|mg a v|ms a|ms a 1 MX|x|" + big("ms a %d", 2<<20))
	assert.Equal(t, []string{
		"1 ms a 1 q|x|> ",
		"1 mg a v|> VA 1|x|",
		"1 ms a|> " + badFormat,
		"1 ms a 1 MX|> CLIENT_ERROR invalid mode for ms M token|",
		"1 ms a 2097152|> " + tooLarge,
		"1 mn|> MN|",
	}, seen)
}
