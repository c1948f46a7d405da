//go:build go1.25

package sim_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// holding returns how many of some keys a server has this value for.
func (s *server) holding(keys []string, value string) (n int) {
	for _, key := range keys {
		if item, ok := s.peek(key); ok && string(item.Value) == value {
			n++
		}
	}
	return n
}

func TestAServerIsListedOnlyIfPartOfItsBacklogIsLost(t *testing.T) {
	for lost, listings := range map[string]int{"nothing": 0, "~hr~backlog3.1.": 2, "~hr~backlog3.0000": 2} {
		simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
			stored, writer := overflowing()[:200], w.client("writer")
			writer.setAll(stored, "old")
			writer.links(w.a[0]).cut()
			writer.setAll(stored, "new")
			writer.exit()
			w.b[0].evictRecords(func(name string) bool { return strings.HasPrefix(name, lost) })

			used, settler := w.meter(nil), w.client("settler")
			stayBusy(ms, settler)
			for h := settler.Health()[0]; h.NeedsCleaning || h.Refilling; h = settler.Health()[0] {
				require.Less(t, w.now(), 8*second, lost)
				time.Sleep(ms) // so that no gap between the two goes unseen
			}
			settler.exit()
			assert.Equal(t, listings, used().listings, lost)
			assert.Equal(t, len(stored), w.a[0].holding(stored, "new"), lost)
			for _, item := range w.b[0].process().Items() {
				assert.NotContains(t, item.Key, "backlog", lost)
			}
		})
	}
}

func TestAReaderThatSleptThroughTheEndOfAnOutageDoesNotBringItsBacklogBack(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		writer, sleeper := w.client("writer"), w.client("sleeper")
		w.must(writer.Set(ctx, "k", []byte("v"), 0))
		heal := writer.links(w.a[0]).cut()
		writer.setAll(overflowing()[:200], "new")
		stayBusy(500*ms, sleeper)
		require.True(t, sleeper.Health()[0].NeedsCleaning)
		wake := sleeper.links(w.servers...).blackHole()
		heal()
		stayBusy(4*second, writer)
		w.a[1].kill()()
		stayBusy(4*second, writer)

		used := w.meter(nil, w.a[0])
		wake()
		stayBusy(10*second, sleeper, writer)
		assert.Zero(t, used().listings)
		assert.False(t, unsettled(sleeper))
	})
}

func TestAWriteThatFindsItsBacklogSealedIsHintedAgain(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		late, writer, settler := numbered("late", 100), w.client("writer"), w.client("settler")
		writer.setAll(late, "old")
		writer.links(w.a[0]).cut()
		writer.setAll(overflowing()[:200], "new")
		for _, key := range late { // from before the seal until after the trim
			w.must(writer.Set(ctx, key, []byte("new"), 0))
			_, _ = settler.Get(ctx, "any")
			time.Sleep(30 * ms)
		}
		writer.exit()
		stayBusy(4*second, settler)
		assert.False(t, unsettled(settler))
		assert.Zero(t, w.a[0].holding(late, "old"))
	})
}

func TestRefillingKeepsToItsRateShowsItsProgressAndCanBeLeftToAnother(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		stored := numbered("key", 2100)
		service := w.client("service", func(config *highread.Config) { config.UpkeepRate = -1 })
		service.setAll(stored, "kept")
		restart := w.a[0].kill()
		stayBusy(2*second, service)
		assert.WithinDuration(t, time.Now().Add(-2*second), service.Health()[0].DownSince, second)
		restart()
		stayBusy(6*second, service)
		require.True(t, service.Health()[0].Refilling)
		require.Zero(t, service.Health()[0].DownSince)
		require.Zero(t, w.a[0].holding(stored, "kept"))

		worker := w.client("worker", func(config *highread.Config) { config.UpkeepRate = 250 })
		stayBusy(7*second, service, worker)
		assert.InDelta(t, 0.5, service.Health()[0].Refilled, 0.1)
		assert.InDelta(t, 1400, w.a[0].holding(stored, "kept"), 300)
		worker.exit()

		stayBusy(3*second, service, w.client("next worker"))
		assert.False(t, service.Health()[0].Refilling)
		assert.Equal(t, len(stored), w.a[0].holding(stored, "kept"))
	})
}

func TestATouchRefillsACopyThatItFindsEmpty(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("client")
		for _, s := range w.servers { // its read asks only one of them
			w.must(c.Set(ctx, s.name, []byte("kept"), time.Minute))
			s.evict(s.name)
			w.must(c.Touch(ctx, s.name, time.Hour))
			time.Sleep(10 * ms)
			assert.Equal(t, 1, s.holding([]string{s.name}, "kept"), s.name)
		}
	})
}

func TestRefillingLeavesALongerNamespaceAlone(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		longer := w.client("longer", func(config *highread.Config) { config.Namespace += "2:" })
		w.must(longer.Set(ctx, "k", []byte("theirs"), 0))
		longer.exit()
		c := w.client("shorter")
		w.must(c.Set(ctx, "k", []byte("ours"), time.Hour))
		w.a[0].kill()()
		stayBusy(5*second, c)
		assert.Equal(t, 1, w.a[0].holding([]string{"k"}, "ours"))
		assert.Zero(t, w.a[0].holding([]string{"2:k"}, "theirs"))
	})
}

func TestServersThatRestartTogetherAreRefilledFromTheOtherCluster(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		stored, c := numbered("key", 20), w.client("c")
		c.setAll(stored, "kept")
		for _, s := range w.a {
			s.kill()()
		}
		stayBusy(5*second, c)
		for _, s := range w.a {
			assert.Equal(t, len(stored), s.holding(stored, "kept"), s.name)
		}
	})
}

func TestAServerIsNotRefilledFromOneWhoseHintsItMayHaveLost(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		stored, writer := []string{"k"}, w.client("writer")
		writer.setAll(stored, "old")
		writer.links(w.b[0]).cut()
		writer.setAll(stored, "new")
		writer.exit()
		w.a[0].kill()()

		c := w.client("c")
		heal := c.links(w.a[1], w.b[1]).cut()
		stayBusy(5*second, c)
		assert.Zero(t, w.a[0].holding(stored, "old"))
		heal()
		stayBusy(10*second, c)
		assert.Equal(t, 1, w.a[0].holding(stored, "new"))
	})
}

func TestWarmNeedsNoListingFromTheClusterThatItFills(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		w.args = []string{"-X"}
		w.b[0].kill()()
		c := w.client("c")
		c.stock(1, "v")
		w.b[0].evict(nthKey(0))
		_, err := c.Warm(ctx, highread.Alpha)
		require.NoError(t, err)
		assert.Equal(t, 1, w.b[0].holding([]string{nthKey(0)}, "v"))
	})
}
