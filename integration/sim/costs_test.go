//go:build go1.25

package sim_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/keys"
)

const kib = 1 << 10

func numbered(prefix string, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return all
}

// overflowing returns more keys than a journal can list. They are long, so that few are needed.
func overflowing() []string { return numbered(strings.Repeat("k", 200), 700) }

func (c *client) setAll(keys []string, value string) {
	for some := range slices.Chunk(keys, 500) {
		values := map[string][]byte{}
		for _, key := range some {
			values[key] = []byte(value)
		}
		c.world.must(c.SetMulti(ctx, values, 0))
	}
}

// A crowd is goroutines that each repeat a call.
type crowd struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func newCrowd() *crowd {
	c := new(crowd)
	c.ctx, c.cancel = context.WithCancel(ctx)
	return c
}

func (c *crowd) every(period time.Duration, call func(n int)) {
	c.running.Go(func() {
		for n, pace := 0, time.Tick(period); c.ctx.Err() == nil; n++ {
			call(n)
			<-pace
		}
	})
}

func (c *crowd) stop() {
	c.cancel()
	c.running.Wait()
}

// readEvery is often enough for a client to count as busy.
const readEvery = 200 * ms

// startReaders starts clients over the course of a second. They keep reading keys, which must hit.
func (w *world) startReaders(busy *crowd, n int, keys []string) (readers []*client) {
	for i := range n {
		c := w.client(fmt.Sprint("reader", i))
		c.keepReading(busy, keys[i%len(keys):])
		readers = append(readers, c)
		time.Sleep(second / time.Duration(n))
	}
	return readers
}

func (c *client) keepReading(busy *crowd, keys []string) {
	busy.every(readEvery, func(n int) {
		if _, err := c.Get(ctx, keys[n%len(keys)]); !errors.Is(err, highread.ErrClosed) {
			assert.NoError(c.world.t, err)
		}
	})
}

// keepWriting has a client write keys that are all different.
func (c *client) keepWriting(busy *crowd, perSecond int) {
	busy.every(second/time.Duration(perSecond), func(n int) {
		assert.NoError(c.world.t, c.Set(ctx, fmt.Sprintf("written%06d", n), []byte("new"), 0))
	})
}

func (w *world) storeHotKeys(n int) []string {
	hot, c := numbered("hot", n), w.client("filler")
	c.setAll(hot, "kept")
	c.exit()
	return hot
}

func TestHitsReturnWhenEveryClientIsShortLived(t *testing.T) {
	for _, c := range []struct {
		life    time.Duration
		written []string
	}{{900 * ms, numbered("key", 100)}, {20 * ms, numbered("key", 100)}, {300 * ms, overflowing()}} {
		t.Run(fmt.Sprintf("%v and %d keys", c.life, len(c.written)), func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				written := c.written
				read := written[len(written)-100:]
				for _, s := range w.servers {
					job := w.client("job")
					heal := job.links(s).cut()
					job.setAll(written, "without "+s.name)
					job.exit()
					heal()
				}
				// Each client reads the keys, stores those that miss, and exits.
				began, lastMiss := w.now(), w.now()
				for w.now()-began < 8*second {
					job, over := w.client("job"), time.After(c.life)
					found, err := job.GetMulti(ctx, read)
					w.must(err)
					for _, key := range read {
						if value, hit := found[key]; hit {
							require.Equal(w.t, "without b2", string(value))
						} else {
							w.must(job.Set(ctx, key, []byte("without b2"), 0))
							lastMiss = w.now()
						}
					}
					<-over
					job.exit()
					time.Sleep(100 * ms)
				}
				t.Logf("the last miss came after %v", lastMiss-began)
				require.Less(w.t, lastMiss-began, 6*second)
			})
		})
	}
}

func TestReadersDownloadLittleWhileAServerMissesWrites(t *testing.T) {
	for name, fail := range map[string]func(writer *client, s *server) func(){
		"dead":   func(_ *client, s *server) func() { return s.kill() },
		"frozen": func(_ *client, s *server) func() { return s.freeze() },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
				const seconds = 5
				busy, writer := newCrowd(), w.client("writer")
				defer busy.stop()
				readers := w.startReaders(busy, 8, w.storeHotKeys(100))
				defer fail(writer, w.a[0])()
				writer.setAll(numbered("earlier", 3000), "new") // as after half a minute
				writer.keepWriting(busy, 100)
				time.Sleep(3 * second)
				var meters []func() traffic
				for _, c := range readers {
					meters = append(meters, w.meter(c))
				}
				time.Sleep(seconds * second)
				most, total := 0, 0
				for _, used := range meters {
					most, total = max(most, used().received/seconds), total+used().received/seconds
				}
				t.Logf("a reader downloads %d B/s on average, and %d at most", total/len(readers), most)
				require.Less(w.t, most, 10*kib)
			})
		})
	}
}

func TestALostJournalIsNotStoredAgainByEveryClient(t *testing.T) {
	for name, fail := range map[string]func(*server) func(){"dead": (*server).kill, "frozen": (*server).freeze} {
		t.Run("the first server is "+name, func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				busy, writer := newCrowd(), w.client("writer")
				defer busy.stop()
				w.startReaders(busy, 39, w.storeHotKeys(100))
				defer fail(w.a[0])()
				writer.setAll(numbered("key", 500), "new")
				busy.every(readEvery, func(int) { _, _ = writer.Get(ctx, "key00000") })
				time.Sleep(2 * second)
				journal, _ := w.b[0].peek(keys.Journal)
				require.InDelta(w.t, 13*kib, len(journal.Value), 2*kib)

				meters := []func() traffic{w.meter(nil, w.a[1]), w.meter(nil, w.b[0]), w.meter(nil, w.b[1])}
				restart := w.b[0].kill()
				time.Sleep(500 * ms)
				restart()
				time.Sleep(10 * second)
				for _, used := range meters {
					t.Logf("%d KiB were sent to a server, reads and polls included", used().sent/kib)
					assert.Less(w.t, used().sent, 25*len(journal.Value), "a copy from each client would be 39")
				}
			})
		})
	}
}

func TestOneBadLinkDoesNotGetAServerListedByEveryClient(t *testing.T) {
	overflow := func(c *client, _ *crowd) { c.setAll(overflowing(), "new") }
	for name, work := range map[string]func(*client, *crowd){
		"it overflows the journal": overflow,
		"it goes on writing":       func(c *client, busy *crowd) { overflow(c, busy); c.keepWriting(busy, 20) },
		"it flushes":               func(c *client, _ *crowd) { c.world.must(c.Flush(ctx)) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				busy, unlucky := newCrowd(), w.client("unlucky")
				defer busy.stop()
				w.storeHotKeys(100)
				var well []*client
				use := func(c *client) { busy.every(readEvery, func(int) { _, _ = c.Get(ctx, "hot00000") }) }
				for n := range 8 {
					well = append(well, w.client(fmt.Sprint("well", n)))
					use(well[n])
					time.Sleep(37 * ms)
				}
				used := w.meter(nil, w.a[0])
				unlucky.links(w.a[0]).cut()
				use(unlucky)
				work(unlucky, busy)
				time.Sleep(30 * second)
				t.Logf("the server was listed %d times", used().listings)
				require.LessOrEqual(w.t, used().listings, 3)
				require.False(w.t, well[0].Health()[0].NeedsCleaning, "the server should be back in use for the others")
			})
		})
	}
}

func TestARareCallCostsLittleOnALargeFleet(t *testing.T) {
	for _, c := range []struct {
		name string
		call func(*client) error
	}{
		{"a hit", func(c *client) error { _, err := c.Get(ctx, "hot00000"); return err }},
		{"a Set", func(c *client) error { return c.Set(ctx, "hot00000", []byte("v"), 0) }},
	} {
		for _, unrelated := range []string{"well", "frozen", "dead"} {
			t.Run(c.name+", while an unrelated server is "+unrelated, func(t *testing.T) {
				simulate(t, setup{alpha: 20, beta: 20}, func(w *world) {
					const calls = 20
					caller := w.client("caller")
					copies := caller.copies(w.storeHotKeys(1)[0])
					w.must(c.call(caller)) // which connects
					time.Sleep(3 * second)
					s := w.a[slices.IndexFunc(w.a, func(s *server) bool { return !slices.Contains(copies, s) })]
					switch unrelated {
					case "frozen":
						defer s.freeze()()
					case "dead":
						s.kill()
					}
					used, slowest := w.meter(caller), time.Duration(0)
					for range calls {
						began := w.now()
						w.must(c.call(caller))
						slowest = max(slowest, w.now()-began)
						time.Sleep(3 * second)
					}
					t.Logf("%.1f requests a call, and the slowest took %v", float64(used().requests)/calls, slowest)
					assert.LessOrEqual(w.t, used().requests, 20*calls)
					assert.Less(w.t, slowest, 50*ms)
				})
			})
		}
	}
}

// This is a row of the table "What they cost" in docs/promises.md.
func TestADoubtedLeaderCostsAConditionalWriteLittleMore(t *testing.T) {
	withOneKey(t, "1", func(c, _ *client, copies []*server) {
		w := c.world
		increment := func() (requests, trips int) {
			used, began := w.meter(c), w.now()
			_, err := c.Increment(ctx, nthKey(0), 1)
			w.must(err)
			return used().requests, int((w.now() - began) / (380 * us))
		}
		requests, trips := increment()
		w.doubtEveryKey(copies[0])
		increment() // which learns of the hint
		time.Sleep(10 * ms)
		doubtedRequests, doubtedTrips := increment()
		assert.Equal(t, [2]int{3, 2}, [2]int{doubtedRequests - requests, doubtedTrips - trips})
	})
}

func TestANewListGetsAServerListedOnlyAFewTimes(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		busy := newCrowd()
		defer busy.stop()
		readers := w.startReaders(busy, 10, w.storeHotKeys(200))
		used := w.meter(nil, w.b[0])
		for _, c := range readers {
			w.must(c.SetServers(highread.Beta, addrs(w.b[:2])...))
			time.Sleep(300 * ms)
		}
		time.Sleep(25 * second)
		require.LessOrEqual(w.t, used().listings, 3)
		require.False(w.t, slices.ContainsFunc(readers, unsettled), "every server should be believed again")
	})
}

// It takes the five of a Fetch, and its writes can wait for each other's batches.
func TestFetchMultiTakesFewRoundTripsForManyKeys(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		c := w.client("c")
		c.fetchNew("earlier")
		used, began := w.meter(c), w.now()
		_, err := c.FetchMulti(ctx, numbered("absent", 500), 0, func(_ context.Context, missing []string) (map[string][]byte, error) {
			loaded := map[string][]byte{}
			for _, key := range missing {
				loaded[key] = []byte("v")
			}
			return loaded, nil
		})
		w.must(err)
		t.Logf("it made %d requests in %v", used().requests, w.now()-began)
		assert.LessOrEqual(t, int((w.now()-began)/(380*us)), 7)
		found, err := c.GetMulti(ctx, numbered("absent", 500))
		w.must(err)
		assert.Len(t, found, 500)
	})
}
