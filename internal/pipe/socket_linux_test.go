//go:build go1.25 && !386

package pipe

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASocketWaitsUntilBytesCome(t *testing.T) {
	near, far := socketPair(t)
	s, ok := direct(near).(kernelWaiter)
	require.True(t, ok)
	assert.False(t, s.await(kernelWait))
	_, err := far.Write([]byte("x"))
	require.NoError(t, err)
	require.Eventually(t, func() bool { return s.await(kernelWait) }, time.Minute, time.Millisecond)
	near.Close()
	assert.False(t, s.await(kernelWait))
}

// Only the bytes order the two goroutines, so the race detector fails this unless it is told of them.
func TestWhatComesBeforeASendComesBeforeItsReceipt(t *testing.T) {
	near, far := socketPair(t)
	const rounds = 100
	turns := 0
	play := func(conn io.ReadWriter) {
		for range rounds {
			ball := make([]byte, 1)
			_, err := conn.Read(ball)
			assert.NoError(t, err)
			turns++
			_, err = conn.Write(ball)
			assert.NoError(t, err)
		}
	}
	var players sync.WaitGroup
	players.Go(func() { play(direct(near)) })
	players.Go(func() { play(far) })
	_, err := far.Write([]byte("o"))
	require.NoError(t, err)
	players.Wait()
	assert.Equal(t, 2*rounds, turns)
}

// A countingWaiter counts the waits of a real socket.
type countingWaiter struct {
	kernelWaiter
	waits *atomic.Int32
}

func (c countingWaiter) await(limit time.Duration) bool {
	defer c.waits.Add(1)
	return c.kernelWaiter.await(limit)
}

func TestAStarvedReaderWaitsInTheKernelAndServesEveryCaller(t *testing.T) {
	l := watch(t, optionsFor(startScript(t, func(conn net.Conn, opaque string) {
		time.Sleep(starvedAfter)
		say(conn, "VA 1 "+opaque+"\r\nv\r\n")
	})))
	var waits atomic.Int32
	for lent := false; !lent; {
		l.awaitLonePath(t)
		g := groups.Group()
		l.SendAlone(g, get("absent"))
		for _, c := range g.borrowed { // whose read side this goroutine now holds
			c.starved.socket, lent = countingWaiter{c.starved.socket, &waits}, true
		}
		g.Wait()
	}
	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() {
			for deadline := time.Now().Add(patience); waits.Load() < 2*vainWaits && time.Now().Before(deadline); {
				call := l.do(get("k"))
				assert.NoError(t, call.Err)
				assert.Equal(t, "v", string(call.Value))
			}
		})
	}
	callers.Wait()
	assert.GreaterOrEqual(t, int(waits.Load()), 2*vainWaits)
}
