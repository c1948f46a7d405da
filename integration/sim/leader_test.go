//go:build go1.25

package sim_test

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// These scenarios have a write meet two things at once, such as a stall and a doubted leader.

// withOneKey runs a script in which the first key has a value, and two clients are warm.
func withOneKey(t *testing.T, value string, script func(c, other *client, copies []*server)) {
	simulate(t, setup{}, func(w *world) {
		clients := w.warmClients(2)
		clients[0].stock(1, value)
		script(clients[0], clients[1], clients[0].copies(nthKey(0)))
	})
}

func TestASetDoesNotYieldToACopyThatItNeverReached(t *testing.T) {
	for name, c := range map[string]struct {
		doubted []int
		broken  int
	}{
		"a doubted leader":  {[]int{0}, 1},
		"doubted followers": {[]int{1, 2, 3}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			withOneKey(t, "old", func(writer, _ *client, copies []*server) {
				for _, i := range c.doubted {
					writer.world.doubtEveryKey(copies[i])
				}
				time.AfterFunc(50*us, func() { writer.links(copies[c.broken]).cut()() })
				writer.stock(1, "new")
				assert.Equal(t, []string{"new", "new", "new", "new"}, valuesOf(&key{name: nthKey(0)}, copies))
			})
		})
	}
}

func TestASetCountsAmongIncrementsWhenItsLeaderComesToBeDoubted(t *testing.T) {
	for _, late := range []time.Duration{9 * ms, 300 * ms} {
		for _, gap := range []time.Duration{3 * ms, second} {
			t.Run(fmt.Sprint(late, " late, every ", gap), func(t *testing.T) {
				withOneKey(t, "0", func(slow, other *client, copies []*server) {
					stall("its requests", slow, copies[0], late)
					time.AfterFunc(5*ms, func() { slow.world.doubtEveryKey(copies[0]) })
					busy := newCrowd()
					defer busy.stop()
					time.AfterFunc(ms, func() { busy.every(gap, func(int) { _, _ = other.Increment(ctx, nthKey(0), 1) }) })
					slow.stock(1, "1000")
					n, err := slow.Increment(ctx, nthKey(0), 1)
					assert.Greater(t, n, uint64(1000), "%v", err)
				})
			})
		}
	}
}

func TestADeleteThatStallsLeavesTheNextHoldersLockWhateverTheCopiesHold(t *testing.T) {
	evict := func(servers ...*server) {
		for _, s := range servers {
			s.evict(nthKey(0))
		}
	}
	for name, prepare := range map[string]func(w *world, copies []*server) (base *server){
		"an empty follower":  func(_ *world, c []*server) *server { evict(c[1]); return c[0] },
		"empty followers":    func(_ *world, c []*server) *server { evict(c[1:]...); return c[0] },
		"a doubted leader":   func(w *world, c []*server) *server { w.doubtEveryKey(c[0]); return c[1] },
		"a doubted follower": func(w *world, c []*server) *server { w.doubtEveryKey(c[1]); return c[0] },
	} {
		t.Run(name, func(t *testing.T) {
			for after := 100 * us; after < 4*ms; after += 400 * us {
				withOneKey(t, "first", func(slow, other *client, copies []*server) {
					base := prepare(slow.world, copies)
					time.AfterFunc(after, func() { stall("its replies", slow, base, 300*ms) })
					var deleting sync.WaitGroup
					deleting.Go(func() {
						existed, err := slow.Delete(ctx, nthKey(0))
						assert.NoError(t, err)
						assert.True(t, existed || name == "empty followers", "stalled after %v", after)
					})
					for time.Sleep(5 * ms); other.Add(ctx, nthKey(0), []byte("second"), 0) != nil; {
						time.Sleep(3 * ms)
					}
					deleting.Wait()
					assert.True(t, other.sees(nthKey(0), "second"), "stalled after %v", after)
				})
			}
		})
	}
}

func TestOneOfTwoDeletesFindsTheKeyThoughOnlyOneReachesTheLeader(t *testing.T) {
	withOneKey(t, "token", func(slow, other *client, copies []*server) {
		other.links(copies[0]).cut()
		time.AfterFunc(500*us, func() { slow.links(copies[1]).delay(9 * ms) })
		var (
			deleting sync.WaitGroup
			found    [2]bool
		)
		for i, c := range []*client{slow, other} {
			deleting.Go(func() {
				existed, err := c.Delete(ctx, nthKey(0))
				assert.NoError(t, err)
				found[i] = existed
			})
			time.Sleep(ms)
		}
		deleting.Wait()
		assert.NotEqual(t, found[0], found[1])
	})
}

func TestAWriterThatStallsWithAReservationDoesNotUndoALaterSet(t *testing.T) {
	withOneKey(t, "0", func(_, other *client, copies []*server) {
		w := other.world
		slow := w.client("slow", func(c *highread.Config) { c.Timeout = 5 * second })
		slow.stock(1, "0")
		w.doubtEveryKey(copies[0])
		var running sync.WaitGroup
		running.Go(func() {
			if _, err := slow.Increment(ctx, nthKey(0), 1); !errors.Is(err, highread.ErrUnknownOutcome) {
				assert.NoError(t, err)
			}
		})
		for item, _ := copies[0].peek(nthKey(0)); !isMarker(item); item, _ = copies[0].peek(nthKey(0)) {
			time.Sleep(100 * us)
		}
		time.Sleep(200 * us)
		stall("its replies", slow, copies[1], 4*second)
		time.Sleep(5 * ms)
		heal := other.links(copies[0]).cut()
		other.stock(1, "1000")
		heal()
		stayBusy(4*second, other)
		running.Wait()
		require.False(t, unsettled(other))
		other.keepsFor("1000")
	})
}

func TestTheClaimsOfRefusedAddsDoNotKeepAWriteFromItsFollowers(t *testing.T) {
	const count = 6
	inSomeWorlds(t, 1, func(w *world, d dice) {
		clients := w.warmClients(8)
		holder := clients[0]
		holder.stock(count, "held")
		holder.links(w.servers...).delay(2 * ms)
		for n := range count {
			lock := &key{name: nthKey(n)}
			copies := holder.copies(lock.name)
			for _, s := range copies[1:] {
				s.evict(lock.name)
			}
			until(func() {
				time.Sleep(2 * ms)
				w.must(holder.Replace(ctx, lock.name, []byte("renewed"), 0))
				assert.Equal(w.t, []string{"renewed", "renewed", "renewed", "renewed"}, valuesOf(lock, copies), lock.name)
			}, d, 500*us, clients[1:], func(c *client, _ dice) {
				assert.ErrorIs(w.t, c.Add(ctx, lock.name, nil, 0), highread.ErrNotStored)
				// A client whose last Add won expects the next to, and claims every copy.
				assert.NoError(w.t, c.Add(ctx, fmt.Sprint(c, "@", int64(w.now())), nil, 0))
			})
		}
	})
}
