//go:build go1.25

package integration_test

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

var (
	stormSeed = flag.Uint64("seed", 0, "the seed of the storm's faults; 0 picks one")
	storms    = flag.Int("storms", 1, "how many storms of faults to run")
)

// This covers what the simulator cannot: the real server, real sockets and real
// parallelism. Faults strike up to three of six servers, so every key keeps a
// copy that all clients reach. That is the edge of what the promises cover.
func TestRandomFaultsBreakNoPromise(t *testing.T) {
	needsTime(t)
	drill(t, memcachedOnly, func(t *testing.T, f *fleet) {
		seed := cmp.Or(*stormSeed, rand.Uint64())
		t.Logf("seed %d; it fixes the faults, but not the calls that they meet", seed)
		random := rand.New(rand.NewPCG(seed, 0))
		tr := startTraffic(t, f, 4, race.Pick(2*time.Millisecond, 6*time.Millisecond))
		tr.lenient.Store(true)
		for range *storms {
			raced := named("raced", 16)
			stop := load(t, len(tr.clients), 5*time.Millisecond, func(i, round int) {
				c, key := tr.clients[i], raced[rand.IntN(len(raced))]
				if round%3 == 0 {
					assert.NoError(t, second(c.Delete(ctx, key)))
				} else {
					assert.NoError(t, c.Set(ctx, key, fmt.Append(nil, i, ".", round), 0))
				}
			})
			tr.step("storm", func() { rage(t, f, tr.clients, random) })
			stop()
			tr.step("recovery", func() { awaitSettled(t, tr.clients...) })
			for _, key := range raced {
				assert.LessOrEqual(t, len(valuesOf(f.Servers(), key)), 1, "the copies of %s differ", key)
			}
			tr.readColdKeys()
			require.NoError(t, second(tr.clients[0].Check(ctx, highread.Repair()))) // the next storm has other victims
		}
	}, highreadtest.Servers(3, 3))
}

// rage begins and ends faults for about two seconds.
func rage(t *testing.T, f *fleet, clients []*client, random *rand.Rand) {
	victims := f.Servers()
	random.Shuffle(len(victims), func(i, j int) { victims[i], victims[j] = victims[j], victims[i] })
	victims = victims[:2+random.IntN(2)]
	cures := map[*server]func(){}
	for range 20 {
		s := victims[random.IntN(len(victims))]
		if cure, struck := cures[s]; struck {
			t.Logf("%s: cured", s.Addr())
			cure()
			delete(cures, s)
		} else {
			cures[s] = strike(t, s, clients, random)
		}
		time.Sleep(time.Duration(random.ExpFloat64() * float64(100*time.Millisecond)))
	}
	for _, cure := range cures {
		cure()
	}
}

// strike begins a fault. One of links strikes only some of the clients.
func strike(t *testing.T, s *server, clients []*client, random *rand.Rand) (cure func()) {
	var some []*client
	chosen := random.Perm(len(clients))[:1+random.IntN(len(clients))]
	for _, i := range chosen {
		some = append(some, clients[i])
	}
	switch random.IntN(6) {
	case 0:
		delay := time.Duration(1+random.IntN(8)) * time.Millisecond
		t.Logf("%s: delayed by %v for clients %v", s.Addr(), delay, chosen)
		return impair(func(c *client, servers ...*server) { c.Delay(delay, servers...) }, s, some)
	case 1:
		t.Logf("%s: killed", s.Addr())
		s.Kill()
		return s.Restart
	case 2:
		t.Logf("%s: frozen", s.Addr())
		return frozen(s)
	case 3:
		t.Logf("%s: a black hole for clients %v", s.Addr(), chosen)
		return blackHole(s, some...)
	default:
		t.Logf("%s: cut for clients %v", s.Addr(), chosen)
		return cut(s, some...)
	}
}
