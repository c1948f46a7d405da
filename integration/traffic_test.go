//go:build go1.25

package integration_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

const (
	// hotKeys are written often, so that a stale copy is soon read.
	hotKeys = 24
	// warmKeys are written seldom, so that a stale copy lasts.
	warmKeys = 100
	// coldKeys are left alone, so that only Warm can carry them to new servers.
	coldKeys = 200
	// readsPerStep is how many reads must see the result of a step.
	readsPerStep = 120
)

// traffic reads and writes through several clients, and judges every read. A
// key's value is its version, and any client may write the next one.
type traffic struct {
	t       *testing.T
	real    bool          // and not virtual time
	pause   time.Duration // between one caller's calls
	keys    []string
	clients []*client
	stops   []func() // of each client's callers
	// writing has a lock for each key, so that its versions reach the cache in order.
	writing []chan struct{}
	// lenient allows a read to be a second behind the writes of other clients.
	lenient atomic.Bool

	mu    sync.Mutex
	acked [][]ack // for each key, of each version from 1
	seen  tally   // since the last step
}

// An ack is the return of a write.
type ack struct {
	by *client
	at time.Time
}

type tally struct {
	reads, hits, writes int
	problems            []error
}

// startTraffic stores every key, and keeps n new clients busy until the test ends.
func startTraffic(t *testing.T, f *fleet, n int, pause time.Duration) *traffic {
	keys := named("key", hotKeys+warmKeys+coldKeys)
	tr := &traffic{t: t, real: f.Real(), pause: pause, keys: keys, acked: make([][]ack, len(keys))}
	for range keys {
		tr.writing = append(tr.writing, make(chan struct{}, 1))
	}
	store(t, f, keys, "0")
	for range n {
		c := f.NewClient()
		tr.clients, tr.stops = append(tr.clients, c), append(tr.stops, tr.drive(c))
	}
	return tr
}

func (tr *traffic) drive(c *client) (stop func()) {
	return load(tr.t, 2, tr.pause, func(int, int) {
		i := rand.IntN(hotKeys)
		if rand.IntN(2) == 0 {
			i = hotKeys + rand.IntN(warmKeys)
		}
		if rand.IntN(5) == 0 {
			tr.write(c, i)
		} else {
			tr.read(c, i)
		}
	})
}

// restart replaces a client, as a deploy does.
func (tr *traffic) restart(i int, next *client) {
	tr.stops[i]()
	require.NoError(tr.t, tr.clients[i].Close())
	tr.clients[i], tr.stops[i] = next, tr.drive(next)
}

func (tr *traffic) write(c *client, i int) {
	tr.writing[i] <- struct{}{}
	defer func() { <-tr.writing[i] }()
	err := c.Set(ctx, tr.keys[i], fmt.Append(nil, len(tr.acked[i])+1), time.Hour)
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.seen.writes++
	if err != nil {
		tr.seen.problems = append(tr.seen.problems, err)
		return
	}
	tr.acked[i] = append(tr.acked[i], ack{c, time.Now()})
}

// oldestAllowed returns the oldest version that a read which begins now may give.
func (tr *traffic) oldestAllowed(c *client, i int) int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for n, a := range slices.Backward(tr.acked[i]) {
		if a.by == c || !tr.lenient.Load() || time.Since(a.at) > othersLearnWithin {
			return n + 1
		}
	}
	return 0
}

func (tr *traffic) read(c *client, i int) {
	oldest := tr.oldestAllowed(c, i)
	value, err := c.Get(ctx, tr.keys[i])
	if tr.real && errors.Is(err, highread.ErrMiss) && mayMissEarly(c, tr.keys[i]) {
		return
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.seen.reads++
	version, notVersion := strconv.Atoi(string(value))
	switch {
	case errors.Is(err, highread.ErrMiss):
	case err != nil:
		tr.seen.problems = append(tr.seen.problems, err)
	case notVersion != nil || version < oldest:
		tr.seen.problems = append(tr.seen.problems, fmt.Errorf("stale read: %s was %q after version %d had been written", tr.keys[i], value, oldest))
	default:
		tr.seen.hits++
	}
}

// mayMissEarly reports whether two copies lack a key that another has. A read then
// misses if the others are silent for 25 ms, which a busy machine can bring about.
func mayMissEarly(c *client, key string) bool {
	copies, _, _ := c.Inspect(ctx, key)
	lacking, found := 0, false
	for _, one := range copies {
		found = found || one.Found && !one.Hinted
		if !one.Found && !one.Hinted && one.Err == nil {
			lacking++
		}
	}
	return found && lacking >= 2
}

// serve waits until the clients have made so many more reads.
func (tr *traffic) serve(more int) {
	tr.t.Helper()
	reads := func() int {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		return tr.seen.reads
	}
	enough := reads() + more
	eventually(tr.t, "the clients have served some reads", func() bool { return reads() >= enough })
}

// step runs do, lets the traffic see the result, and judges all of it since the last step.
func (tr *traffic) step(name string, do func()) {
	tr.t.Helper()
	do()
	tr.serve(readsPerStep)
	tr.mu.Lock()
	seen := tr.seen
	tr.seen = tally{}
	tr.mu.Unlock()
	hitRate := float64(seen.hits) / float64(seen.reads)
	tr.t.Logf("%-36s %6d reads %5d writes %7.2f%% hits %d problems", name, seen.reads, seen.writes, 100*hitRate, len(seen.problems))
	assert.NoError(tr.t, errors.Join(seen.problems[:min(len(seen.problems), 5)]...), "in %q", name)
	assert.Greater(tr.t, hitRate, 0.99, "hit rate in %q", name)
}

// readColdKeys is the step that shows whether anything was lost.
func (tr *traffic) readColdKeys() {
	tr.t.Helper()
	tr.step("read the cold keys", func() {
		for i := hotKeys + warmKeys; i < len(tr.keys); i++ {
			tr.read(tr.clients[i%len(tr.clients)], i)
		}
	})
}
