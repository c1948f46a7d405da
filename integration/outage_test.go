//go:build go1.25

package integration_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// outageLength is enough writes for their keys to be more than a client can remember.
var outageLength = flag.Int("writes", 20_000, "how many writes a server misses in a long outage")

// missWrites has a server, which a neighbour shares, miss the writes of n keys. It
// returns some keys that the server has old values for.
func missWrites(t *testing.T, writer *client, away *server, n int) (stale []string) {
	t.Helper()
	prefix := padding(n, 6<<20)
	for i := 0; i < n; i += n / 50 {
		stale = append(stale, fmt.Sprint(prefix, i))
	}
	setAll(t, writer, stale, "old")
	for _, key := range neighbours {
		away.Command("set " + key + " 0 0 4\r\nmine")
	}
	writer.Cut(away)
	const writers = 200
	together(writers, func(worker int) {
		for i := worker; i < n; i += writers {
			if !assert.NoError(t, writer.Set(ctx, fmt.Sprint(prefix, i), []byte("new"), 0)) {
				return
			}
		}
	})
	return stale
}

var neighbours = named("neighbour:key", 20)

func requireNeighbourUntouched(t *testing.T, s *server) {
	t.Helper()
	for _, key := range neighbours {
		require.True(t, holds(s, key, "mine"), key)
	}
	assert.Zero(t, s.Stat("cmd_flush"))
}

func TestPromise7AClientStaysSmallThroughALongOutage(t *testing.T) {
	race.Skip(t)
	drillAlone(t, memcached, func(t *testing.T, f *fleet) {
		writer, away := f.NewClient(), f.Servers()[0]
		before := liveHeap()
		stale := missWrites(t, writer, away, *outageLength)
		if f.Real() { // servers in memory share the heap
			grown := liveHeap() - before
			t.Logf("over %d missed writes the client grew by %.1f MiB", *outageLength, float64(grown)/mib)
			assert.Less(t, grown, int64(16*mib))
		}
		require.True(t, healthOf(writer, away).NeedsCleaning)
		writer.Heal(away)
		eventually(t, "it is up", func() bool { return healthOf(writer, away).Up })
		requireAll(t, writer, stale, "new")
		requireAll(t, f.NewClient(), stale, "new")
	}, namespaced, highreadtest.Servers(sized(2, 1), sized(2, 1)), highreadtest.Args("-m", "256"))
}

func TestPromise2And3AServerThatMissedMoreThanAJournalListsIsCleanedAndRefilled(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		writer, away := f.NewClient(), f.Servers()[0]
		stale := missWrites(t, writer, away, len(overflowing("")))
		writer.Heal(away)
		requireAll(t, f.NewClient(), stale, "new")
		requireUntilSettled(t, writer, stale, "new")
		eventually(t, "reads have refilled the server", func() bool {
			requireAll(t, writer, stale, "new")
			return !slices.ContainsFunc(stale, func(key string) bool { return !holds(away, namespace+key, "new") })
		})
		requireNeighbourUntouched(t, away)
	}, namespaced)
}

func TestPromise2And3ALongOutageOfAServerThatCannotBeWalked(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer, other, away := f.NewClient(), f.NewClient(), f.Servers()[0]
		stale := missWrites(t, writer, away, len(overflowing("")))
		require.NoError(t, writer.Close())
		time.Sleep(25 * time.Hour) // in which its backlogs expire
		writer = f.NewClient()
		for _, c := range []*client{writer, other} {
			eventually(t, "the health report says why it is not clean", func() bool {
				requireAll(t, c, stale, "new")
				return healthOf(c, away).CleaningErr != nil
			})
			assert.ErrorContains(t, healthOf(c, away).CleaningErr, "-X")
			assert.ErrorContains(t, healthOf(c, away).CleaningErr, "restarted")
		}
		require.True(t, slices.ContainsFunc(stale, func(key string) bool { return holds(away, namespace+key, "old") }),
			"it still has old values, and they are not read")
		requireNeighbourUntouched(t, away)

		away.Restart()
		requireUntilSettled(t, writer, stale, "new")
		requireUntilSettled(t, other, stale, "new")
	}, namespaced, highreadtest.Args("-X"))
}

func TestPromise3AShortOutageHealsWithoutAWalk(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		keys, away := named("key", 1000), f.Servers()[0]
		setAll(t, writer, keys, "old")
		writer.Cut(away)
		setAll(t, writer, keys, "new")
		require.NoError(t, writer.Close())
		requireUntilSettled(t, f.NewClient(), keys[:20], "new")
		assert.False(t, holds(away, keys[999], "old"))
	}, highreadtest.Args("-X"))
}
