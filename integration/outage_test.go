package integration_test

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func heapInUse() int64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// beyondAJournal is more missed writes than a journal can list, and beyondAClient more than a client can remember.
const beyondAJournal, beyondAClient = 12_000, 70_000

var missedWrites = flag.Int("writes", race.Pick(beyondAClient, beyondAJournal), "how many writes a server misses in a long outage")

// longOutage makes one server miss many writes. It returns keys that the server has old values for.
func longOutage(t *testing.T, total int, args ...string) (f *fleet, writer *client, away *server, stale []string) {
	t.Helper()
	f, writer = start(t, patient, highreadtest.Args(append(args, "-m", "256")...),
		highreadtest.Configure(func(c *highread.Config) { c.Namespace = "app:" }))
	away = f.Servers()[0]
	for i := 0; i < total; i += total / 100 {
		stale = append(stale, fmt.Sprint("key", i))
	}
	setAll(t, writer, stale, "old")
	for _, key := range named("neighbour:key", 200) {
		away.Command("set " + key + " 0 0 4\r\nmine")
	}

	writer.Cut(away)
	before, began := heapInUse(), time.Now()
	const writers = 200
	together(writers, func(worker int) {
		for i := worker; i < total; i += writers {
			if err := writer.Set(ctx, fmt.Sprint("key", i), []byte("new"), 0); err != nil {
				t.Error(err)
				return
			}
		}
	})
	if f.Real() { // servers in memory share the heap
		took, grown := time.Since(began), heapInUse()-before
		t.Logf("%d missed writes in %v; the client grew by %.1f MiB", total, took.Round(time.Second), float64(grown)/(1<<20))
		assert.Less(t, grown, int64(16<<20))
	}
	require.True(t, total < beyondAClient || healthOf(writer, away).NeedsCleaning)
	return f, writer, away, stale
}

func requireNeighbourUntouched(t *testing.T, s *server) {
	t.Helper()
	for _, key := range named("neighbour:key", 200) {
		require.True(t, holds(s, key, "mine"), key)
	}
	assert.Zero(t, s.Stat("cmd_flush"))
}

func TestPromise2And3ALongOutageUnderManyWrites(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, writer, away, stale := longOutage(t, *missedWrites)
		writer.Heal(away)
		healed := time.Now()
		requireAll(t, f.NewClient(), stale, "new")
		requireUntilSettled(t, writer, stale, "new")
		t.Logf("clean %v after the heal", time.Since(healed).Round(100*time.Millisecond))
		eventually(t, "reads have refilled the server", func() bool {
			requireAll(t, writer, stale, "new")
			return !slices.ContainsFunc(stale, func(key string) bool { return !holds(away, "app:"+key, "new") })
		})
		requireNeighbourUntouched(t, away)
	})
}

func TestPromise2And3ALongOutageOfAServerThatCannotBeWalked(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, writer, away, stale := longOutage(t, beyondAJournal, "-X")
		writer.Heal(away)
		other := f.NewClient()
		for _, c := range []*client{writer, other} {
			eventually(t, "the health report says why it is not clean", func() bool {
				requireAll(t, c, stale, "new")
				return healthOf(c, away).CleaningErr != nil
			})
			assert.ErrorContains(t, healthOf(c, away).CleaningErr, "-X")
			assert.ErrorContains(t, healthOf(c, away).CleaningErr, "restarted")
		}
		require.True(t, slices.ContainsFunc(stale, func(key string) bool { return holds(away, "app:"+key, "old") }),
			"it still has old values, and they are not read")
		requireNeighbourUntouched(t, away)

		away.Restart()
		requireUntilSettled(t, writer, stale, "new")
		requireUntilSettled(t, other, stale, "new")
	})
}

func TestPromise3AShortOutageHealsWithoutAWalk(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, writer := start(t, highreadtest.Args("-X"))
		keys, away := named("key", 1000), f.Servers()[0]
		setAll(t, writer, keys, "old")
		writer.Cut(away)
		setAll(t, writer, keys, "new")
		require.NoError(t, writer.Close())
		requireUntilSettled(t, f.NewClient(), keys[:100], "new")
		assert.False(t, holds(away, keys[999], "old"))
	})
}
