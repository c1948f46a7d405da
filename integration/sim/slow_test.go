//go:build go1.25

package sim_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

var hurriedWrites = map[string]func(c *client, key string) error{
	"Set": func(c *client, key string) error { return c.Set(ctx, key, []byte("new"), 0) },
	"Delete": func(c *client, key string) error {
		_, err := c.Delete(ctx, key)
		return err
	},
	"Fetch": func(c *client, key string) error {
		_, err := c.Fetch(ctx, "fresh:"+key, 0, func(context.Context) ([]byte, error) { return []byte("new"), nil })
		return err
	},
}

// timeWrites makes a write every few milliseconds for three seconds, and returns their times in order.
func timeWrites(w *world, c *client, write func(*client, string) error) (times []time.Duration) {
	for began := w.now(); w.now()-began < 3*second; time.Sleep(10 * ms) {
		asked := w.now()
		w.must(write(c, fmt.Sprint("k", len(times))))
		times = append(times, w.now()-asked)
	}
	slices.Sort(times)
	return times
}

func TestAServerThatIsSlowDoesNotSlowWrites(t *testing.T) {
	for name, write := range hurriedWrites {
		for fault, begin := range map[string]func(*world) func(){
			"frozen": func(w *world) func() { return w.a[0].freeze() },
			"late":   func(w *world) func() { return w.links(w.a[0]).delay(150 * ms) },
		} {
			t.Run(name+" "+fault, func(t *testing.T) {
				simulate(t, setup{}, func(w *world) {
					c := w.client("c")
					for n := range 300 {
						w.must(c.Set(ctx, fmt.Sprint("k", n), []byte("old"), 0))
					}
					end := begin(w)
					times := timeWrites(w, c, write)
					require.Less(t, times[len(times)/2], 20*ms)
					if fault == "frozen" {
						require.Less(t, times[len(times)-1], 100*ms)
					}
					end()
					time.Sleep(second)
					for n := 0; n < 4*len(times) && name != "Fetch"; n++ {
						value, _ := c.Get(ctx, fmt.Sprint("k", n/4))
						require.NotEqual(t, "old", string(value))
					}
				})
			})
		}
	}
}

// Each caller's hint changes the journals under the surveys of the others.
func TestACrowdOfDeletesStaysQuickBesideAFrozenServer(t *testing.T) {
	simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
		c, busy, took := w.client("c"), newCrowd(), make([][]time.Duration, 16)
		for caller := range took {
			busy.every(ms, func(n int) {
				key := fmt.Sprint("k", caller, ":", n)
				if !slices.Contains(c.copies(key), w.a[0]) {
					return
				}
				assert.NoError(w.t, c.Set(ctx, key, nil, 0))
				began := w.now()
				_, err := c.Delete(ctx, key)
				assert.NoError(w.t, err)
				took[caller] = append(took[caller], w.now()-began)
			})
			time.Sleep(300 * us)
		}
		time.Sleep(10 * ms)
		defer w.a[0].freeze()()
		time.Sleep(200 * ms)
		busy.stop()
		times := slices.Sorted(slices.Values(slices.Concat(took...)))
		middle, slowest := times[len(times)/2], times[len(times)-1]
		t.Logf("the median was %v, and the slowest %v", middle, slowest)
		assert.Less(w.t, middle, 10*380*us, "ten round trips")
		assert.Less(w.t, slowest, 65*ms)
	})
}

func TestAWriteThatWasGivenUpOnIsHintedUntilItLands(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		slow, other := w.client("slow", func(c *highread.Config) { c.Timeout = 3500 * ms }), w.client("other")
		slow.stock(1, "first")
		end := slow.links(w.a[0]).delay(3 * second)
		slow.stock(1, "late")
		stayBusy(2*second, other)
		other.stock(1, "last")
		for range 30 {
			stayBusy(100*ms, other)
			require.False(t, other.sees(nthKey(0), "late"))
		}
		end()
	})
}

func TestAWriteGoesBackToTheSlowCopiesIfTheOthersFail(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c")
		c.stock(1, "old")
		time.AfterFunc(300*ms, w.b[0].freeze())
		time.AfterFunc(300*ms, w.b[1].freeze())
		c.stock(1, "newer")
		c.links(w.a...).cut()
		require.NoError(t, c.Set(ctx, nthKey(0), []byte("newest"), 0))
		require.False(t, c.sees(nthKey(0), "old"))
	})
}

func TestAClusterThatIsFarAwayMissesNoWrite(t *testing.T) {
	for _, distance := range []time.Duration{30 * ms, 120 * ms} {
		simulate(t, setup{}, func(w *world) {
			w.links(w.b...).delay(distance)
			c := w.client("c", func(c *highread.Config) {
				c.Hooks.OnMissedWrite = func(missed highread.MissedWrite) { t.Errorf("%+v", missed) }
			})
			for _, write := range hurriedWrites {
				require.NotEmpty(t, timeWrites(w, c, write))
			}
		})
	}
}

func TestAWriteWaitsForASlowServerThatMinCopiesNeeds(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c", func(c *highread.Config) { c.MinCopies = 4 })
		w.must(c.Set(ctx, "k", nil, 0))
		w.links(w.a[0]).delay(150 * ms)
		require.GreaterOrEqual(t, timeWrites(w, c, hurriedWrites["Set"])[0], 300*ms)
	})
}

func TestLagThatMovesFromServerToServerIsWaitedFor(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c")
		c.stock(1, "old")
		stall := func(servers ...*server) time.Duration {
			stayBusy(second, c)
			for _, s := range servers {
				time.AfterFunc(200*ms, s.freeze())
			}
			began := w.now()
			c.stock(1, "new")
			return w.now() - began
		}
		assert.Less(t, stall(w.a[0]), 100*ms)
		assert.GreaterOrEqual(t, stall(w.b[0]), 200*ms, "another server, once the first has caught up")
		assert.Less(t, stall(w.a[0]), 100*ms, "the first again")
		stayBusy(10*second, c)
		assert.Less(t, stall(w.b[0]), 100*ms, "the other, much later")
		stayBusy(10*second, c)
		assert.Less(t, stall(w.a[0], w.b[0]), 100*ms, "both at once")
		assert.GreaterOrEqual(t, stall(w.b[0]), 200*ms, "one of those, once the other has caught up")
	})
}
