//go:build go1.25

package sim_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// uneven links let the copies see racing writes in different orders.
func uneven(string, *server) memnet.Link { return memnet.Link{Delay: 50 * us, Jitter: 600 * us} }

// inSomeWorlds runs a script on uneven links, with a few seeds or as many as -seeds says.
func inSomeWorlds(t *testing.T, seeds int, script func(*world, dice)) {
	race.Skip(t) // the seeds race the same writes
	for seed := range uint64(max(*seedsFlag, seeds)) {
		simulate(t, setup{seed: *firstFlag + seed, healthy: uneven}, func(w *world) { script(w, newDice(w.seed)) })
		require.False(t, t.Failed(), "seed %d", *firstFlag+seed)
	}
}

// warmClients returns clients that have each made a write, and so have nothing left to set up.
func (w *world) warmClients(n int) (clients []*client) {
	for i := range n {
		c := w.client(fmt.Sprint("c", i+1))
		w.must(c.Set(ctx, "warm", nil, 0))
		clients = append(clients, c)
	}
	return clients
}

// until has each client repeat a step, with pauses of about gap, while faults runs.
func until(faults func(), d dice, gap time.Duration, clients []*client, step func(*client, dice)) {
	busy := newCrowd()
	defer busy.stop()
	for _, c := range clients {
		own := d.fork()
		busy.running.Go(func() {
			for ; busy.ctx.Err() == nil; time.Sleep(own.around(gap)) {
				step(c, own)
			}
		})
	}
	faults()
}

// stalls are ways to hold up a server for less than a timeout.
var stalls = map[string]func(c *client, s *server, d time.Duration) (end func()){
	"the server":   func(_ *client, s *server, _ time.Duration) func() { return s.freeze() },
	"its requests": func(c *client, s *server, d time.Duration) func() { return c.links(s).delay(d) },
	"its replies":  func(c *client, s *server, d time.Duration) func() { return c.links(s).delayReplies(d) },
}

// stall holds up a server for a client, from now on.
func stall(how string, c *client, s *server, d time.Duration) {
	time.AfterFunc(d, stalls[how](c, s, d))
}

func TestALockHasOneHolderWhileServersStall(t *testing.T) {
	for how := range stalls {
		t.Run(how, func(t *testing.T) {
			inSomeWorlds(t, 1, func(w *world, d dice) {
				var (
					mu             sync.Mutex
					holders        = map[string]*client{}
					taken, unknown int
				)
				clients := w.warmClients(4)
				until(func() {
					for range 6 {
						stall(how, pick(d, clients...), pick(d, w.servers...), 120*ms)
						time.Sleep(d.between(200*ms, 1500*ms))
					}
				}, d, 4*ms, slices.Concat(clients, clients), func(c *client, d dice) {
					lock := nthKey(d.IntN(8))
					err := c.Add(ctx, lock, []byte("held"), time.Minute)
					mu.Lock()
					defer mu.Unlock()
					if errors.Is(err, highread.ErrUnknownOutcome) {
						unknown++
						return
					} else if errors.Is(err, highread.ErrNotStored) || !assert.NoError(w.t, err) {
						return
					}
					assert.Nil(w.t, holders[lock], "%v took %s at %v", c, lock, w.now())
					holders[lock], taken = c, taken+1
					mu.Unlock()
					time.Sleep(d.around(3 * ms))
					mu.Lock()
					delete(holders, lock)
					mu.Unlock()
					existed, err := c.Delete(ctx, lock)
					mu.Lock()
					assert.True(w.t, existed, "%v had lost %s by %v: %v", c, lock, w.now(), err)
				})
				w.t.Logf("%d locks were taken, and %d outcomes unknown", taken, unknown)
				assert.Greater(w.t, taken, 200*max(unknown, 2))
			})
		})
	}
}

// doubtEveryKey leaves the hint about a server that a job with a bad link comes to, once it has written enough.
func (w *world) doubtEveryKey(s *server) {
	record := binary.BigEndian.AppendUint64([]byte("A"), xxhash.Sum64String(s.addr()))
	record = append(binary.BigEndian.AppendUint64(record, 2), 0) // its writer, and no ordinal
	for _, holder := range w.servers {
		if holder != s {
			holder.appendToJournal(record)
		}
	}
}

func TestIncrementsAreDistinctWhileHintsComeAndGo(t *testing.T) {
	inSomeWorlds(t, 2, func(w *world, d dice) {
		const counters = 3
		var (
			mu      sync.Mutex
			given   = map[string]bool{}
			unknown int
		)
		clients := w.warmClients(4)
		clients[0].stock(counters, "0")
		until(func() {
			for range 2 {
				time.Sleep(100 * ms)
				w.doubtEveryKey(clients[0].copies(nthKey(d.IntN(counters)))[0])
				time.Sleep(2500 * ms)
			}
		}, d, 4*ms, clients, func(c *client, d dice) {
			name := nthKey(d.IntN(counters))
			n, err := c.Increment(ctx, name, 1)
			mu.Lock()
			defer mu.Unlock()
			if result := fmt.Sprint(name, " = ", n); errors.Is(err, highread.ErrUnknownOutcome) {
				unknown++
			} else if assert.NoError(w.t, err) {
				assert.False(w.t, given[result], "%v got %s again at %v", c, result, w.now())
				given[result] = true
			}
		})
		w.t.Logf("%d increments, and %d outcomes unknown", len(given), unknown)
		assert.Greater(w.t, len(given), 200*max(unknown, 2))
		for _, h := range clients[0].Health() { // a counter that was too busy to compare may still be hinted
			assert.False(w.t, h.NeedsCleaning, "busy counters should not keep a server doubted: %+v", h)
		}
	})
}

// eachStall runs a script for each way to hold up each copy of the first key for one client,
// beginning at each step of that client's next write.
func eachStall(t *testing.T, script func(slow, other *client, write func(func()))) {
	for how := range stalls {
		for position := range 4 {
			for _, after := range []time.Duration{0, 100 * us, 300 * us, 500 * us, 700 * us} {
				simulate(t, setup{}, func(w *world) {
					clients := w.warmClients(2)
					var writing sync.WaitGroup
					script(clients[0], clients[1], func(write func()) {
						begin := func() { stall(how, clients[0], clients[0].copies(nthKey(0))[position], 300*ms) }
						if after == 0 {
							begin()
						} else {
							time.AfterFunc(after, begin)
						}
						writing.Go(write)
					})
					writing.Wait()
				})
				require.False(t, t.Failed(), "with %s stalled for copy %d, %v into the write", how, position, after)
			}
		}
	}
}

// keepsFor asserts that the first key has a value, or is absent, both during a stall and long after.
func (c *client) keepsFor(want string) {
	for _, pause := range []time.Duration{100 * ms, 400 * ms, 3 * second} {
		stayBusy(pause, c)
		item, _ := c.GetItem(ctx, nthKey(0), highread.WithToken())
		assert.Equal(c.world.t, want, string(item.Value), "at %v", c.world.now())
	}
}

func TestADeleteThatStallsLeavesTheNextHoldersLock(t *testing.T) {
	eachStall(t, func(slow, other *client, write func(func())) {
		slow.stock(1, "first")
		write(func() {
			existed, err := slow.Delete(ctx, nthKey(0))
			assert.True(t, existed, "%v", err)
		})
		for other.Add(ctx, nthKey(0), []byte("second"), 0) != nil {
			time.Sleep(3 * ms)
		}
		other.keepsFor("second")
	})
}

func TestASetThatStallsDoesNotUndoAWriteThatSawIt(t *testing.T) {
	for want, overwrite := range map[string]func(*client) error{
		"later": func(c *client) error { return c.Set(ctx, nthKey(0), []byte("later"), 0) },
		"":      func(c *client) error { return c.DeleteMulti(ctx, []string{nthKey(0)}) },
		"stalled, then updated": func(c *client) error {
			return c.Update(ctx, nthKey(0), 0, func(old []byte, _ bool) ([]byte, error) {
				if string(old) != "stalled" {
					return nil, highread.ErrConflict
				}
				return append(old, ", then updated"...), nil
			})
		},
	} {
		t.Run(want, func(t *testing.T) {
			eachStall(t, func(slow, other *client, write func(func())) {
				slow.stock(1, "first")
				write(func() { slow.stock(1, "stalled") })
				for !other.sees(nthKey(0), "stalled") || overwrite(other) != nil {
					time.Sleep(3 * ms)
				}
				other.keepsFor(want)
			})
		})
	}
}

func TestASetWhoseLeaderIsEmptiedTellsADeleteFromAnEviction(t *testing.T) {
	for want, empty := range map[string]func(*client){
		"":    func(c *client) { c.world.must(c.DeleteMulti(ctx, []string{nthKey(0)})) },
		"new": func(c *client) { c.copies(nthKey(0))[0].evict(nthKey(0)) },
	} {
		for late := 1; late <= 3; late++ {
			simulate(t, setup{}, func(w *world) {
				clients := w.warmClients(2)
				clients[0].links(clients[0].copies(nthKey(0))[4-late:]...).delay(9 * ms)
				time.AfterFunc(ms, func() { empty(clients[1]) })
				clients[0].stock(1, "new")
				clients[1].keepsFor(want)
			})
		}
	}
}

func TestASetThatStallsCountsOnceAmongIncrements(t *testing.T) {
	eachStall(t, func(slow, other *client, write func(func())) {
		slow.stock(1, "0")
		write(func() { slow.stock(1, "1000") })
		var last uint64
		for began := slow.world.now(); slow.world.now()-began < 700*ms; time.Sleep(7 * ms) {
			if n, err := other.Increment(ctx, nthKey(0), 1); !errors.Is(err, highread.ErrUnknownOutcome) {
				assert.Greater(t, n, last, "%v", err)
				last = n
			}
		}
		assert.Greater(t, last, uint64(1000))
	})
}

func TestATouchThatStallsLeavesALaterValuesExpiry(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		clients := w.warmClients(2)
		slow, other := clients[0], clients[1]
		slow.stock(1, "first")
		time.AfterFunc(300*us, func() { slow.links(slow.copies(nthKey(0))[1]).blackHole() })
		time.AfterFunc(5*ms, func() { other.stock(1, "for ever") })
		w.must(slow.Touch(ctx, nthKey(0), 2*second))
		other.keepsFor("for ever")
	})
}

// whoWins runs a call on every client at about the same time, and counts the wins.
func whoWins(d dice, clients []*client, wins func(*client) bool) (winners []*client) {
	var (
		mu  sync.Mutex
		all sync.WaitGroup
	)
	for _, c := range clients {
		delay := d.between(0, ms)
		all.Go(func() {
			time.Sleep(delay)
			if wins(c) {
				mu.Lock()
				defer mu.Unlock()
				winners = append(winners, c)
			}
		})
	}
	all.Wait()
	return winners
}

func TestOneOfSeveralDeletesIsToldThatTheKeyWasThere(t *testing.T) {
	for name, fault := range map[string]func(*client, *server){
		"no fault":               func(*client, *server) {},
		"a frozen leader":        func(c *client, s *server) { stall("the server", c, s, 120*ms) },
		"one slow link":          func(c *client, s *server) { stall("its requests", c, s, 120*ms) },
		"a leader that is empty": func(_ *client, s *server) { s.evict(nthKey(0)) },
	} {
		t.Run(name, func(t *testing.T) {
			inSomeWorlds(t, 1, func(w *world, d dice) {
				clients := w.warmClients(3)
				for range 30 {
					clients[0].stock(1, "token")
					fault(clients[0], clients[0].copies(nthKey(0))[0])
					assert.Len(w.t, whoWins(d, clients, func(c *client) bool {
						existed, err := c.Delete(ctx, nthKey(0))
						assert.NoError(w.t, err)
						return existed
					}), 1, "at %v", w.now())
					stayBusy(pick(d, 300*ms, 3*second), clients...)
				}
			})
		})
	}
}

func TestTwoClientsThatShareOneCopyNeverBothWin(t *testing.T) {
	inSomeWorlds(t, 2, func(w *world, d dice) {
		clients, order := w.warmClients(2), some(d, w.servers, 4)
		clients[0].links(order[:2]...).cut()
		clients[1].links(order[2]).cut()
		stayBusy(second, clients...)
		won := 0
		for n := range 200 {
			winners := whoWins(d, clients, func(c *client) bool { return c.Add(ctx, nthKey(n), []byte(c.name), 0) == nil })
			assert.LessOrEqual(w.t, len(winners), 1, "%s at %v", nthKey(n), w.now())
			won += len(winners)
		}
		assert.Greater(w.t, won, 100)
	})
}

func TestOnlyTheCallsThatALateServerLeadsWaitForIt(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		const count = 24
		c, late := w.client("c"), w.a[0]
		c.stock(count, "0")
		c.links(late).delay(300 * ms)
		stayBusy(2*second, c)
		for name, call := range map[string]func(key string) error{
			"Increment":   func(key string) error { _, err := c.Increment(ctx, key, 1); return err },
			"Add":         func(key string) error { return c.Add(ctx, "new"+key, nil, 0) },
			"GetAndTouch": func(key string) error { _, err := c.GetAndTouch(ctx, key, time.Hour); return err },
			"Update": func(key string) error {
				return c.Update(ctx, key, 0, func([]byte, bool) ([]byte, error) { return []byte(strconv.Itoa(count)), nil })
			},
		} {
			for n := range count {
				began, key := w.now(), nthKey(n)
				w.must(call(key))
				if name == "Add" {
					key = "new" + key
				}
				if c.copies(key)[0] != late {
					assert.Less(w.t, w.now()-began, 20*ms, "%s of %s", name, key)
				}
			}
		}
	})
}
