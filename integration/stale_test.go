//go:build go1.25

package integration_test

import (
	"context"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestPromise2AServerThatReturnsServesNothingOld(t *testing.T) {
	t.Parallel()
	after := func(begin outage) script {
		return func(t *testing.T, f *fleet) {
			const each = 8
			var missed atomic.Int64
			c := f.NewClient(func(c *highread.Config) { c.Hooks.OnMissedWrite = func(highread.MissedWrite) { missed.Add(1) } })
			away := f.Servers()[0]
			for _, w := range writes {
				setAll(t, c, named(w.name, each), "1")
			}
			end := begin(away, c)
			for _, w := range writes {
				for _, key := range named(w.name, each) {
					require.NoError(t, w.do(c, key))
				}
			}
			eventually(t, "the hook has heard of each", func() bool { return missed.Load() == int64(each*len(writes)) })
			end()
			eventually(t, "the server is back in the rotation", func() bool {
				done := settled(c)
				for _, w := range writes {
					requireAll(t, c, named(w.name, each), w.want)
				}
				return done && holds(away, named("Set", 1)[0], "new")
			})
		}
	}
	drillCase(t, "cut", memcached, after(cut))
	drillCase(t, "black hole", virtual, after(blackHole))
	drillCase(t, "frozen", virtual, after(func(s *server, _ ...*client) func() { return frozen(s) }))
}

func TestPromise2AMissedTouchDoesNotOutliveItsKey(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys, away := named("key", 12), f.Servers()[1]
		setAll(t, c, keys, "value")
		c.Cut(away)
		for _, key := range keys {
			require.NoError(t, c.Touch(ctx, key, 2*time.Second))
		}
		eventually(t, "the keys expire", func() bool {
			for _, s := range f.Servers() {
				for _, key := range keys {
					if s != away && holds(s, key, "value") {
						return false
					}
				}
			}
			return true
		})
		require.True(t, holds(away, keys[0], "value"))
		c.Heal(away)
		requireUntilSettled(t, c, keys, absent)
	})
}

// lateConn holds back a write of the value "late", and sends it when told to,
// whether or not the client has hung up by then.
type lateConn struct {
	net.Conn
	held chan func()
	once *sync.Once
	mute *atomic.Bool
}

func (c lateConn) Write(b []byte) (int, error) {
	if text := string(b); strings.Contains(text, "\r\nlate\r\n") {
		c.once.Do(func() {
			c.mute.Store(true)
			c.held <- func() {
				_, _ = c.Conn.Write([]byte(text))
				_ = c.Conn.Close()
			}
		})
	}
	if c.mute.Load() {
		return len(b), nil
	}
	return c.Conn.Write(b)
}

func (c lateConn) Close() error {
	if c.mute.Load() {
		return c.SetReadDeadline(time.Now())
	}
	return c.Conn.Close()
}

func TestPromise2ATimedOutWriteLandsAfterALaterOne(t *testing.T) {
	t.Parallel()
	for _, w := range writes[:2] {
		drillCase(t, w.name, virtual, func(t *testing.T, f *fleet) {
			slow, held, once := f.Copies("key")[0], make(chan func(), 1), new(sync.Once)
			c := f.NewClient(wrappingSome([]*server{slow}, func(conn net.Conn) net.Conn { return lateConn{conn, held, once, new(atomic.Bool)} }))
			require.NoError(t, c.Set(ctx, "key", []byte("late"), 0))
			eventually(t, "the server has timed out", func() bool { return healthOf(c, slow).Errors > 0 })
			eventually(t, "the server is up again", func() bool { return healthOf(c, slow).Up })
			require.NoError(t, w.do(c, "key"))
			(<-held)()
			requireUntilSettled(t, c, []string{"key"}, w.want)
			assert.False(t, holds(slow, "key", "late"))
		})
	}
}

func TestPromise2AFrozenServerAppliesItsBacklogOnThaw(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys, frozen := named("key", 40), f.Servers()[0]
		setAll(t, c, keys, "first")
		frozen.Freeze()
		setAll(t, c, keys, "late")
		require.NoError(t, c.DeleteMulti(ctx, keys))
		frozen.Thaw()
		requireUntilSettled(t, c, keys, absent)
	}, timeout(10*time.Second)) // a write waits a tenth of that for a silent copy
}

func TestPromise2ACancelledWriteNeverLandsOnALaterOne(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		c.Delay(time.Millisecond)
		for range 30 {
			short, cancel := context.WithTimeout(ctx, 100*time.Microsecond)
			_ = c.Set(short, "key", []byte("abandoned"), 0)
			cancel()
			require.NoError(t, c.Set(ctx, "key", []byte("kept"), 0))
			require.Equal(t, "kept", get(t, c, "key"))
		}
	})
}
