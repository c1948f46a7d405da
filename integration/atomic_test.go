//go:build go1.25

package integration_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestPromise5AddHasOneWinner(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		clients := jittery(f, 4)
		for _, key := range named("key", 20) {
			var winners atomic.Int64
			var winner atomic.Value
			together(8, func(i int) {
				if err := clients[i%4].Add(ctx, key, fmt.Append(nil, i), 0); err == nil {
					winners.Add(1)
					winner.Store(fmt.Sprint(i))
				} else {
					assert.ErrorIs(t, err, highread.ErrNotStored)
				}
			})
			require.EqualValues(t, 1, winners.Load())
			require.Equal(t, []string{winner.Load().(string)}, valuesOf(f.Servers(), key))
		}
	})
}

func TestPromise5NoUpdateIsLostOrAppliedTwice(t *testing.T) {
	drill(t, memcached, func(t *testing.T, f *fleet) {
		clients := jittery(f, 4)
		setAll(t, clients[0], []string{"list"}, ",")
		const workers, rounds = 8, 6
		var seen sync.Map
		together(workers, func(worker int) {
			c := clients[worker%4]
			for round := range rounds {
				n, err := c.Increment(ctx, "counter", 1, highread.Initial(1, 0))
				assert.NoError(t, err)
				_, twice := seen.LoadOrStore(n, true)
				assert.False(t, twice, "two increments returned %d", n)
				read, _ := strconv.ParseUint(get(t, c, "counter"), 10, 64)
				assert.GreaterOrEqual(t, read, n, "a read after an increment")

				assert.NoError(t, c.Append(ctx, "list", fmt.Appendf(nil, "%d.%d,", worker, round)))
				assert.NoError(t, c.Update(ctx, "updated", 0, func(old []byte, _ bool) ([]byte, error) { return append(old, '.'), nil }))
			}
		})
		for _, s := range f.Servers() {
			assert.True(t, holds(s, "counter", fmt.Sprint(workers*rounds)), "racing writers leave every copy filled")
			assert.True(t, holds(s, "updated", strings.Repeat(".", workers*rounds)))
		}
		list := get(t, clients[0], "list")
		for n := range workers * rounds {
			assert.Equal(t, 1, strings.Count(list, fmt.Sprintf(",%d.%d,", n%workers, n/workers)))
		}
	})
}

func TestPromise5ACounterSurvivesItsLeaderUnderLoad(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		setAll(t, c, []string{"counter"}, "0")
		var acknowledged, unknown atomic.Uint64
		stop := load(t, 4, 20*time.Millisecond, func(int, int) {
			if _, err := c.Increment(ctx, "counter", 1); errors.Is(err, highread.ErrUnknownOutcome) {
				unknown.Add(1)
			} else if assert.NoError(t, err) {
				acknowledged.Add(1)
			}
		})
		leader := f.Copies("counter")[0]
		for _, fault := range [][2]func(){{leader.Kill, leader.Restart}, {leader.Freeze, leader.Thaw}} {
			fault[0]()
			eventually(t, "the leader is down", func() bool { return !healthOf(c, leader).Up })
			fault[1]()
			awaitSettled(t, c)
		}
		stop()
		total, err := strconv.ParseUint(get(t, c, "counter"), 10, 64)
		require.NoError(t, err)
		assert.GreaterOrEqual(t, total, acknowledged.Load())
		assert.LessOrEqual(t, total, acknowledged.Load()+unknown.Load())
	})
}

func TestPromise5AnEmptyRestartedLeaderDecidesNothing(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		setAll(t, c, []string{"key"}, "41")
		for _, step := range []func(*client){
			func(c *client) { assert.ErrorIs(t, c.Add(ctx, "key", []byte("0"), 0), highread.ErrNotStored) },
			func(c *client) {
				n, err := c.Increment(ctx, "key", 1, highread.Initial(0, 0))
				assert.NoError(t, err)
				assert.EqualValues(t, 42, n)
			},
			func(c *client) { assert.NoError(t, c.Append(ctx, "key", []byte("0"))) },
			func(c *client) {
				assert.NoError(t, c.Update(ctx, "key", 0, func(old []byte, _ bool) ([]byte, error) { return append(old, '!'), nil }))
			},
		} {
			f.Copies("key")[0].Restart()
			step(f.NewClient())
		}
		requireAll(t, c, []string{"key"}, "420!")
	})
}

func TestPromise5AStaleLeaderDecidesNothing(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		other := f.NewClient()
		setAll(t, other, []string{"counter"}, "0")
		writer.Cut(f.Copies("counter")[0])
		for want := range uint64(20) {
			// The other client has had no time to poll, so it must look as it writes.
			n, err := []*client{writer, other}[want%2].Increment(ctx, "counter", 1)
			require.NoError(t, err)
			require.Equal(t, want+1, n)
		}
	})
}

func TestPromise5ATokenNeverMatchesByAccident(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testing.T, *fleet, *client) (leader *server){
		"another leader": func(_ *testing.T, f *fleet, _ *client) *server {
			f.Copies("key")[0].Kill()
			return f.Copies("key")[1]
		},
		"a restart": func(t *testing.T, f *fleet, c *client) *server {
			for _, s := range f.Servers() {
				s.Restart()
			}
			setAll(t, f.NewClient(), []string{"key"}, "value")
			awaitSettled(t, c)
			return f.Copies("key")[0]
		},
	} {
		drillCase(t, name, virtualUnlessCI, func(t *testing.T, f *fleet) {
			c := f.NewClient()
			f.Copies("key")[0].Command(strings.Repeat("ms other 1 q\r\nx\r\n", 200) + "version") // so that the next leader is behind
			setAll(t, c, []string{"key"}, "value")
			item, err := c.GetItem(ctx, "key", highread.WithToken())
			require.NoError(t, err)
			cas := f.Copies("key")[0].Command("mg key c")
			leader := change(t, f, c)
			for n := 0; n < 300 && leader.Command("mg key c") != cas; n++ {
				leader.Command("ms key 5\r\nvalue")
			}
			require.Equal(t, cas, leader.Command("mg key c"), "the bare CAS would match")
			assert.ErrorIs(t, c.CompareAndSwap(ctx, "key", []byte("swapped"), 0, item.Token), highread.ErrConflict)
			assert.ErrorIs(t, c.CompareAndDelete(ctx, "key", item.Token), highread.ErrConflict)
			assert.Equal(t, "value", get(t, c, "key"))
		})
	}
}

func TestPromise5AnUnknownOutcomeIsReportedAndNotRetried(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		leader := f.Copies("key")[0]
		c := f.NewClient(wrappingSome([]*server{leader}, func(conn net.Conn) net.Conn { return writeHook{conn, quietIncrement} }))
		setAll(t, c, []string{"key"}, "10")
		_, err := c.Increment(ctx, "key", 1)
		require.ErrorIs(t, err, highread.ErrUnknownOutcome)
		eventually(t, "the leader has applied it", func() bool { return leader.Stat("incr_hits") == 1 })
		requireUntilSettled(t, c, []string{"key"}, "10")
		for _, s := range f.Copies("key")[1:] {
			assert.Zero(t, s.Stat("incr_hits"))
		}
	})
}

// quietIncrement has an increment applied without a reply.
func quietIncrement(p []byte) ([]byte, error) {
	if bytes.Contains(p, []byte("ma key")) {
		return []byte("ma key q\r\n"), nil
	}
	return p, nil
}
