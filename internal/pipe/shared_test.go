//go:build go1.25

package pipe

import (
	"bytes"
	"context"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func TestSharedReadsAmongOtherRequestsEachGetTheirOwnReply(t *testing.T) {
	l := watch(t, withPrefix(optionsFor(startServer(t).Addr()), strings.Repeat("p", 100)))
	for i := 0; i < 10; i += 2 {
		require.True(t, l.do(set(strconv.Itoa(i), "value "+strconv.Itoa(i))).OK())
	}
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for round := range 20 {
				g := groups.Group()
				calls := make([]*Call, 1+round*round) // past the most that one get holds
				for n := range calls {
					g.Share = (n+caller)%7 != 0
					calls[n] = l.Send(g, &meta.Request{Key: strconv.Itoa(n % 10), Want: meta.WantValue | meta.WantFlags})
				}
				g.Wait()
				for n, call := range calls {
					want := ""
					if n%2 == 0 {
						want = "value " + strconv.Itoa(n%10)
					}
					assert.NoError(t, call.Err)
					assert.Equal(t, want, string(call.Value))
				}
				g.Release()
			}
		})
	}
	callers.Wait()
	assert.EqualValues(t, 1, l.dials.Load())
}

func TestASpareThatCannotConnectHandsItsRequestsOverInOrder(t *testing.T) {
	o, refuse := optionsFor(startServer(t).Addr()), make(chan struct{})
	l := watch(t, o)
	require.True(t, l.do(set("k", "first")).OK())
	spare := l.Spare()
	spare.options = optionsFor("")
	spare.options.Dial = func(context.Context) (net.Conn, error) {
		<-refuse
		return nil, net.ErrClosed
	}
	g := groups.Group()
	g.Share = true
	stored, read := spare.Send(g, set("n", "0")), spare.Send(g, get("k"))
	var counts, reads []*Call
	for i := range 500 {
		if i == 100 {
			close(refuse)
		}
		counts = append(counts, spare.Send(g, &meta.Request{Op: meta.Increment, Key: "n", Delta: 1, Want: meta.WantValue}))
		reads = append(reads, l.Send(g, get("k")))
	}
	g.Wait()
	require.True(t, stored.OK())
	require.Equal(t, "first", string(read.Value))
	for i := range counts {
		require.Equal(t, strconv.Itoa(i+1), string(counts[i].Value))
		require.Equal(t, "first", string(reads[i].Value))
	}
	assert.Zero(t, l.losses.Load())
}

// inOneBatch sends some requests together, and returns the commands that the server got.
func inOneBatch(t *testing.T, send func(*watchedLink, *Group)) (commands []string) {
	var sent bytes.Buffer
	o, ready := optionsFor(startServer(t).Addr()), make(chan struct{})
	require.True(t, watch(t, withPrefix(o, "")).do(set("a", "1")).OK())
	dial := o.Dial
	o.Dial = func(ctx context.Context) (net.Conn, error) {
		<-ready
		conn, err := dial(ctx)
		return tappedConn{conn, &sent}, err
	}
	g := groups.Group()
	send(watch(t, o), g)
	close(ready)
	g.Wait()
	_, batch, _ := strings.Cut(sent.String(), "stats settings\r\n")
	return strings.Split(strings.TrimSpace(batch), "\r\n")
}

type tappedConn struct {
	net.Conn
	tap io.Writer
}

func (c tappedConn) Write(p []byte) (int, error) { return io.MultiWriter(c.tap, c.Conn).Write(p) }

func TestReadsOfOneKeyAndOfManyShareAGet(t *testing.T) {
	var many, none, one, plain *Call
	commands := inOneBatch(t, func(l *watchedLink, g *Group) {
		g.Share = true
		many = l.Send(g, &meta.Request{Op: meta.GetMany, Keys: []string{"x", "a", "y"}})
		none = l.Send(g, &meta.Request{Op: meta.GetMany, Keys: []string{"z"}})
		one = l.Send(g, &meta.Request{Key: "a", Want: meta.WantValue | meta.WantFlags | meta.WantCAS})
		plain = l.Send(g, &meta.Request{Key: "a", Want: meta.WantValue | meta.WantFlags})
	})
	assert.Equal(t, []string{"gets x a y z a a"}, commands)
	assert.Equal(t, []meta.Hit{{Index: 1, Value: []byte("1")}}, many.Hits)
	assert.True(t, none.OK())
	assert.Empty(t, none.Hits)
	assert.NotZero(t, one.CAS)
	assert.Equal(t, []string{"1", "1"}, []string{string(one.Value), string(plain.Value)})
}
