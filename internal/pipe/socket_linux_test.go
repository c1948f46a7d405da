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

func TestASocketLingersUntilBytesCome(t *testing.T) {
	near, far := socketPair(t)
	s, ok := direct(near).(lingerer)
	require.True(t, ok)
	assert.False(t, s.linger(lingerFor))
	_, err := far.Write([]byte("x"))
	require.NoError(t, err)
	require.Eventually(t, func() bool { return s.linger(lingerFor) }, time.Minute, time.Millisecond)
	near.Close()
	assert.False(t, s.linger(lingerFor))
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

// A countingLingerer counts the lingers of a real socket.
type countingLingerer struct {
	lingerer
	lingers *atomic.Int32
}

func (c countingLingerer) linger(limit time.Duration) bool {
	defer c.lingers.Add(1)
	return c.lingerer.linger(limit)
}

func TestAStarvedReaderWaitsInTheKernelAndServesEveryCaller(t *testing.T) {
	l := watch(t, optionsFor(startScript(t, func(conn net.Conn, opaque string) {
		time.Sleep(starvedAfter)
		say(conn, "VA 1 "+opaque+"\r\nv\r\n")
	})))
	var lingers atomic.Int32
	for lent := false; !lent; {
		l.awaitLonePath(t)
		g := groups.Group()
		l.SendAlone(g, get("absent"))
		for _, c := range g.borrowed { // whose read side this goroutine now holds
			c.starved.socket, lent = countingLingerer{c.starved.socket, &lingers}, true
		}
		g.Wait()
	}
	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() {
			for deadline := time.Now().Add(patience); lingers.Load() < 2*vainLingers && time.Now().Before(deadline); {
				call := l.do(get("k"))
				assert.NoError(t, call.Err)
				assert.Equal(t, "v", string(call.Value))
			}
		})
	}
	callers.Wait()
	assert.GreaterOrEqual(t, int(lingers.Load()), 2*vainLingers)
}
