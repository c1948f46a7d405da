//go:build go1.25

package pipe

import (
	"context"
	"net"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func TestSharedReadsAmongOtherRequestsEachGetTheirOwnReply(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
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
					calls[n] = l.Send(g, get(strconv.Itoa(n%10)))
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
