//go:build go1.25

package random_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

var (
	seedFlag = flag.Uint64("seed", 0, "the seed of faults and commands; 0 picks one")
	storms   = flag.Int("storms", 1, "how many storms of faults to run")
)

const (
	clientCount = 4
	stormLength = 3 * time.Second
	// Keys are few enough for writers to race, and many enough for a stale copy
	// to last until its server is back.
	hotKeys, coldKeys = 8, 2000
	hitFloor          = 0.99
)

var workersPerClient = race.Pick(12, 3)

var ctx = context.Background()

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// An epoch is one storm of faults and the recovery from it, on keys of its own.
type epoch struct {
	number int
	began  time.Time
}

func (e *epoch) now() time.Duration { return time.Since(e.began) }

func (e *epoch) key(kind string, n int) string { return fmt.Sprintf("e%d:%s%d", e.number, kind, n) }

type totals struct{ operations, faults, errors, reads, hits int }

func TestRandomFaultsBreakNoPromise(t *testing.T) {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("seed %d; it fixes the faults and each worker's commands, but not their interleaving", seed)
	var missed sync.Map // the addresses of the servers that have missed a write in this epoch
	fleet, first := highreadtest.New(t, highreadtest.Real(), highreadtest.Servers(3, 3), highreadtest.Configure(func(c *highread.Config) {
		c.Timeout, c.Backoff.Max = 400*time.Millisecond, 300*time.Millisecond
		c.Hooks.OnMissedWrite = func(write highread.MissedWrite) {
			for _, id := range write.Servers {
				missed.Store(id.Addr, true)
			}
		}
	}))
	clients := []*highreadtest.Client{first}
	for len(clients) < clientCount {
		clients = append(clients, fleet.NewClient())
	}

	var sum totals
	began, strays := time.Now(), 0
	for n := 0; n-strays < *storms; n++ {
		e := &epoch{number: n, began: time.Now()}
		weather := &storm{fleet: fleet, clients: clients, epoch: e, random: rand.New(rand.NewPCG(seed, uint64(n)))}
		missed.Clear()
		workers := run(t, e, weather, seed)
		if weather.strayed() {
			// Only an overloaded machine does this. The key may then have had no
			// copy left, or no holder of a hint, and that is where the promises end.
			t.Logf("epoch %d does not count: a server failed that the drill had left alone", n)
			strays++
			require.Less(t, strays, 10+n/2, "the machine is too busy for this drill")
			continue
		}
		problems := slices.Concat(checkReads(workers), checkConverged(e, first))
		if len(problems) > 0 {
			t.Fatalf("seed %d, epoch %d: %d broken promises, such as\n%s\nThe faults were\n%s",
				seed, n, len(problems), lines(problems[:min(len(problems), 3)]), lines(weather.log))
		}
		sum.faults += weather.count
		// On an overloaded machine a spared server falls behind too, and then no copy is sure to hit.
		lagged := slices.ContainsFunc(weather.spared, func(s *highreadtest.Server) bool { _, ok := missed.Load(s.Addr()); return ok })
		for _, w := range workers {
			if lagged {
				w.reads, w.hits = 0, 0
			}
			sum.add(w)
		}
	}
	if sum.reads == 0 {
		t.Skip("no promise was broken, but the machine was too busy to judge the hit rate")
	}
	rate := float64(sum.hits) / float64(sum.reads)
	t.Logf("%d operations and %d faults in %v: %d errors; %.3f%% hits on keys that were set and never deleted",
		sum.operations, sum.faults, time.Since(began).Round(time.Second), sum.errors, 100*rate)
	require.Greater(t, rate, hitFloor, "answering miss must not pass")
	require.Less(t, sum.errors, sum.operations/100, "nor must failing")
}

func (s *totals) add(w *worker) {
	s.operations += w.operations
	s.errors += w.errors
	s.reads += w.reads
	s.hits += w.hits
}

// run keeps the workers going through the storm, and until every server is back and clean.
func run(t *testing.T, e *epoch, weather *storm, seed uint64) []*worker {
	kept := map[string][]byte{}
	for n := range coldKeys {
		kept[e.key("kept", n)] = []byte(initial)
	}
	require.NoError(t, weather.clients[0].SetMulti(ctx, kept, 0))

	running, stop := context.WithCancel(ctx)
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()
	workers := make([]*worker, clientCount*workersPerClient)
	for i := range workers {
		w := &worker{
			id: i, clientID: i % clientCount, client: weather.clients[i%clientCount].Client, epoch: e,
			random: rand.New(rand.NewPCG(seed+uint64(i)+1, uint64(e.number))),
		}
		workers[i] = w
		group.Go(func() {
			for running.Err() == nil {
				w.step()
			}
		})
	}
	weather.rage()
	require.Eventually(t, weather.over, time.Minute, 20*time.Millisecond, "seed %d: the fleet did not recover", seed)
	time.Sleep(200 * time.Millisecond) // part of the workload: reads of the servers that have just been cleaned
	return workers
}

func lines(all []string) (text string) {
	for _, line := range all {
		text += "  " + line + "\n"
	}
	return text
}
