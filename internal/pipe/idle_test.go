//go:build go1.25

package pipe

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func TestALoneCallersConnectionIsSeenToCloseWhileIdle(t *testing.T) {
	t.Parallel()
	far := make(chan net.Conn, 1)
	l := watch(t, optionsFor(startScript(t, func(conn net.Conn, _ string) {
		say(conn, "EN\r\n")
		far <- conn
	})))
	require.NoError(t, l.do(get("k")).Err)
	l.awaitLonePath(t)
	(<-far).Close()
	require.Eventually(t, func() bool { return !l.Link.Connected() }, patience, time.Millisecond)
	assert.NoError(t, l.do(get("absent")).Err)
	assert.Zero(t, l.losses.Load())
}

func TestNoRequestCrossesTheServersClosingOfAnIdleConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := watch(t, scriptInMemory(t, "STAT idle_timeout 2\r\n", func(conn net.Conn, _ string) {
			say(conn, "EN\r\n")
			assert.NoError(t, conn.SetReadDeadline(time.Now().Add(2*time.Second)))
		}))
		var groups Pool
		for rest := time.Second; rest < 3*time.Second; rest += 10 * time.Millisecond {
			g := groups.Group()
			call := l.Send(g, get("k"))
			g.Wait()
			require.NoError(t, call.Err, "before a rest of %v", rest)
			if rest < 1400*time.Millisecond {
				require.EqualValues(t, 1, l.dials.Load())
			}
			time.Sleep(rest)
		}
	})
}

func TestACallThatWasStillQueuedWhenItsConnectionFailedWasNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := watch(t, scriptInMemory(t, "", func(net.Conn, string) { <-t.Context().Done() }))
		g := new(Pool).Group()
		asked := l.Send(g, get("k"))
		stuck := l.Send(g, &meta.Request{Op: meta.Set, Key: "k", Value: make([]byte, 2<<20)})
		time.Sleep(500 * time.Millisecond)
		queued := l.Send(g, set("k", "v"))
		g.Wait()
		require.ErrorIs(t, queued.Err, ErrTimeout)
		assert.Equal(t, []Fate{Lingering, Lingering, NotSent}, []Fate{asked.Fate, stuck.Fate, queued.Fate})
	})
}

func TestADumpMayBeSilentForAsLongAsItsHashTableTakes(t *testing.T) {
	for stats, want := range map[string]error{
		"STAT hash_power_level 16\r\n":                                  ErrTimeout,
		"STAT hash_power_level 26\r\n":                                  nil,
		"STAT hash_power_level 16\r\nSTAT lru_crawler_sleep 500000\r\n": nil,
	} {
		synctest.Test(t, func(t *testing.T) {
			w := openWire(t, scriptInMemory(t, stats, func(conn net.Conn, _ string) {
				time.Sleep(33 * time.Second)
				say(conn, "END\r\n")
			}))
			assert.ErrorIs(t, w.Dump(t.Context(), func([]meta.Entry) error { return nil }), want, stats)
		})
	}
}
