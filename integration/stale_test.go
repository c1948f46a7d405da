package integration_test

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
)

// Each turns the value "1" into want.
var writes = []struct {
	name, want string
	do         func(c *client, key string) error
}{
	{"Set", "new", func(c *client, key string) error { return c.Set(ctx, key, []byte("new"), 0) }},
	{"Delete", absent, func(c *client, key string) error { _, err := c.Delete(ctx, key); return err }},
	{"Append", "1+", func(c *client, key string) error { return c.Append(ctx, key, []byte("+")) }},
	{"Increment", "3", func(c *client, key string) error { _, err := c.Increment(ctx, key, 2); return err }},
	{"Invalidate", absent, func(c *client, key string) error { return c.Invalidate(ctx, key) }},
}

func TestPromise2AServerThatReturnsServesNothingOld(t *testing.T) {
	t.Parallel()
	for _, o := range outages {
		t.Run(o.name, func(t *testing.T) {
			t.Parallel()
			drill.Run(t, func(t *testing.T) {
				var missed atomic.Int64
				f, _ := start(t)
				c := f.NewClient(func(c *highread.Config) { c.Hooks.OnMissedWrite = func(highread.MissedWrite) { missed.Add(1) } })
				away := f.Servers()[0]
				for _, w := range writes {
					setAll(t, c, named(w.name, 12), "1")
				}
				o.begin(c, away)
				for _, w := range writes {
					for _, key := range named(w.name, 12) {
						require.NoError(t, w.do(c, key))
					}
				}
				assert.EqualValues(t, 12*len(writes), missed.Load(), "the hook hears of each")
				o.end(c, away)
				eventually(t, "the server is back in the rotation", func() bool {
					done := settled(c)
					for _, w := range writes {
						requireAll(t, c, named(w.name, 12), w.want)
					}
					return done && holds(away, "Set0", "new")
				})
			})
		})
	}
}

func TestPromise2AMissedTouchDoesNotOutliveItsKey(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t)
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

func TestPromise2And3AMissedFlush(t *testing.T) {
	t.Parallel()
	for _, namespace := range []string{"", "app:"} {
		t.Run("namespace "+namespace, func(t *testing.T) {
			t.Parallel()
			drill.Run(t, func(t *testing.T) {
				f, c := start(t, highreadtest.Configure(func(c *highread.Config) { c.Namespace = namespace }))
				keys, away := named("key", 50), f.Servers()[2]
				setAll(t, c, keys, "old")
				c.Cut(away)
				require.NoError(t, c.Flush(ctx))
				require.True(t, holds(away, namespace+keys[0], "old"))
				c.Heal(away)
				requireAll(t, f.NewClient(), keys, absent)
				requireUntilSettled(t, c, keys, absent)
				assert.Zero(t, away.Stat("cmd_flush"), "the client never flushes on its own")
			})
		})
	}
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
		t.Run(w.name, func(t *testing.T) {
			t.Parallel()
			drill.Run(t, func(t *testing.T) {
				f, _ := start(t)
				slow, held, once := f.Copies("key")[0], make(chan func(), 1), new(sync.Once)
				c := f.NewClient(func(config *highread.Config) {
					config.Dial = dialWrapping(slow, func(conn net.Conn) net.Conn { return lateConn{conn, held, once, new(atomic.Bool)} })
				})
				require.NoError(t, c.Set(ctx, "key", []byte("late"), 0))
				eventually(t, "the server is up again", func() bool { return healthOf(c, slow).Up })
				require.NoError(t, w.do(c, "key"))
				(<-held)()
				requireUntilSettled(t, c, []string{"key"}, w.want)
				assert.False(t, holds(slow, "key", "late"))
			})
		})
	}
}

func TestPromise2AFrozenServerAppliesItsBacklogOnThaw(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t)
		keys, frozen := named("key", 100), f.Servers()[0]
		setAll(t, c, keys, "first")
		frozen.Freeze()
		setAll(t, c, keys, "late")
		require.NoError(t, c.DeleteMulti(ctx, keys))
		frozen.Thaw()
		requireUntilSettled(t, c, keys, absent)
	})
}

func TestPromise2ACancelledWriteNeverLandsOnALaterOne(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		_, c := start(t, patient)
		c.Delay(time.Millisecond)
		for range 100 {
			short, cancel := context.WithTimeout(ctx, 100*time.Microsecond)
			_ = c.Set(short, "key", []byte("abandoned"), 0)
			cancel()
			require.NoError(t, c.Set(ctx, "key", []byte("kept"), 0))
			require.Equal(t, "kept", get(t, c, "key"))
		}
	})
}

func TestPromise3OtherClientsDoNotReadWhatAWriterCouldNotReplace(t *testing.T) {
	t.Parallel()
	keys := named("key", 12)
	// Each case cuts the writer from some servers, and says what happens after it has written.
	cases := map[string]struct {
		away  func(*fleet) []*server
		after func(t *testing.T, f *fleet, writer *client)
	}{
		"a cut that only the writer sees": {away: func(f *fleet) []*server { return f.Alpha()[:1] }},
		"both beta servers cut":           {away: (*fleet).Beta},
		"three servers cut":               {away: func(f *fleet) []*server { return f.Servers()[1:] }},
		"the writer dies before the heal": {
			away:  (*fleet).Beta,
			after: func(t *testing.T, _ *fleet, writer *client) { require.NoError(t, writer.Close()) },
		},
		"the writer and all holders but one die": {
			away: func(f *fleet) []*server { return f.Alpha()[:1] },
			after: func(t *testing.T, f *fleet, writer *client) {
				require.NoError(t, writer.Close())
				f.Beta()[0].Restart()
				f.Beta()[1].Kill()
			},
		},
	}
	for name, outage := range cases {
		for _, reader := range []string{"busy", "idle", "new", "read-only"} {
			t.Run(name+", "+reader+" reader", func(t *testing.T) {
				t.Parallel()
				drill.Run(t, func(t *testing.T) {
					f, writer := start(t)
					setAll(t, writer, keys, "old")
					other := f.NewClient(func(c *highread.Config) { c.ReadOnly = reader == "read-only" })
					if reader != "new" {
						requireAll(t, other, keys, "old")
					}
					writer.Cut(outage.away(f)...)
					setAll(t, writer, keys[:6], "new")
					require.NoError(t, writer.DeleteMulti(ctx, keys[6:]))
					written := time.Now()
					if outage.after != nil {
						outage.after(t, f, writer)
					}
					// Reads within the second may be old, but must not spread what they find.
					for reader != "new" && time.Since(written) < othersLearnWithin {
						if time.Sleep(10 * time.Millisecond); reader != "idle" {
							_, _ = other.GetMulti(ctx, keys)
						}
					}
					check := func() {
						requireAll(t, other, keys[:6], "new")
						requireAll(t, other, keys[6:], absent)
					}
					away := outage.away(f)[0]
					eventually(t, "the reader has delivered the hints", func() bool {
						check()
						return reader == "read-only" || healthOf(other, away).PendingHints == 0 && holds(away, keys[0], "new")
					})
					check()
				})
			})
		}
	}
}

func TestPromise3HintsSurviveTheLossOfEveryHolderWhileTheWriterLives(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, writer := start(t)
		keys, away := named("key", 20), f.Servers()[0]
		setAll(t, writer, keys, "old")
		writer.Cut(away)
		require.NoError(t, writer.DeleteMulti(ctx, keys))
		for _, holder := range f.Servers()[1:] {
			holder.Restart()
		}
		eventually(t, "the writer has stored them again", func() bool {
			_, _ = writer.Get(ctx, "keep-in-use")
			return slices.ContainsFunc(f.Servers()[1:], func(holder *server) bool {
				journal, _ := holder.Peek("~hr~hints1")
				return strings.Contains(string(journal), keys[19])
			})
		})
		requireUntilSettled(t, f.NewClient(), keys, absent)
	})
}

func TestPromise3WithNoFaultAtOnce(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, _ := start(t, patient)
		clients := jittery(f, 2)
		for _, value := range named("value", 50) {
			setAll(t, clients[0], []string{"key"}, value)
			requireAll(t, clients[1], []string{"key"}, value)
		}
	})
}

func TestPromise3AReadOnlyClientSeesHintsDeliveredByOthers(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, writer := start(t)
		reader, away := f.NewClient(func(c *highread.Config) { c.ReadOnly = true }), f.Servers()[0]
		writer.Cut(away)
		setAll(t, writer, named("key", 10), "value")
		requireAll(t, reader, named("key", 10), "value")
		require.Equal(t, 10, healthOf(reader, away).PendingHints)
		holder := f.Servers()[1]
		holder.Restart() // and one holder's hints are lost, not delivered
		eventually(t, "the writer has stored them again", func() bool {
			requireAll(t, reader, named("key", 10), "value")
			_, _ = writer.Get(ctx, "keep-in-use")
			_, found := holder.Peek("~hr~hints1")
			return found
		})
		writer.Heal(away)
		awaitSettled(t, writer, reader)
	})
}
