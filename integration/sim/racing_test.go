//go:build go1.25

package sim_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestSetsThatRaceWhileEveryCopyIsDoubtedLeaveEqualCopies(t *testing.T) {
	for seed := range uint64(race.Pick(max(*seedsFlag, 50), 3)) {
		simulate(t, setup{seed: seed + 1, healthy: uneven}, func(w *world) {
			copies, clients := w.oldEverywhere(), []*client{w.client("x"), w.client("y")}
			w.missAndExit("k", w.a...)
			w.missAndExit("k", w.b...)
			for _, c := range clients {
				w.must(c.Set(ctx, "other", nil, 0))
			}
			stayBusy(600*ms, clients...) // after which each believes the copies that it has written
			var both sync.WaitGroup
			for _, c := range clients {
				both.Go(func() { w.must(c.Set(ctx, "k", []byte(c.name), 0)) })
			}
			both.Wait()
			first, _ := copies[0].peek("k")
			require.Contains(w.t, []string{"x", "y"}, string(first.Value))
			for _, s := range copies[1:] {
				item, _ := s.peek("k")
				require.Equal(w.t, string(first.Value), string(item.Value), "seed %d", w.seed)
			}
		})
	}
}
