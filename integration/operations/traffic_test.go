//go:build go1.25

package operations_test

import (
	"context"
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
	"github.com/highread-go/memcache/highread/highreadtest"
)

const (
	hotKeys = 300
	// coldKeys are left alone by the traffic, so that only Warm can carry them to new servers.
	coldKeys     = 1500
	readsPerStep = 300
	patience     = time.Minute
)

func keyName(i int) string { return "key" + strconv.Itoa(i) }

// traffic reads and writes through several clients, and judges every read. A
// key's value is its version, and any client may write the next one.
type traffic struct {
	t       *testing.T
	clients []*highreadtest.Client
	stops   []func() // of each client's traffic
	keys    [hotKeys + coldKeys]struct {
		writing chan struct{} // a lock, so that versions reach the cache in order
		acked   atomic.Int64  // the last version whose write has returned
	}

	// unnoticed is set until every client has noticed a new list. A read may then be a second behind.
	unnoticed atomic.Bool

	mu      sync.Mutex
	seen    tally                // since the last step
	ackedAt [hotKeys][]time.Time // of each version from 1
}

type tally struct {
	reads, hits, stale, writes, errors int
	firstProblem                       error
}

// startTraffic stores every key, and keeps the clients busy until the test ends.
func startTraffic(t *testing.T, clients []*highreadtest.Client) *traffic {
	tr := &traffic{t: t, clients: clients}
	values := map[string][]byte{}
	for i := range tr.keys {
		tr.keys[i].writing = make(chan struct{}, 1)
		values[keyName(i)] = []byte("0")
	}
	require.NoError(t, clients[0].SetMulti(t.Context(), values, time.Hour))

	for _, client := range clients {
		tr.stops = append(tr.stops, tr.drive(client))
	}
	return tr
}

// drive keeps a client busy until the test ends, or until stop is called.
func (tr *traffic) drive(client *highreadtest.Client) (stop func()) {
	ctx, cancel := context.WithCancel(tr.t.Context())
	var workers sync.WaitGroup
	for range 2 {
		workers.Go(func() {
			// The pace leaves a small machine some time for the servers.
			for pace := time.Tick(4 * time.Millisecond); ctx.Err() == nil; <-pace {
				if i := rand.IntN(hotKeys); rand.IntN(5) == 0 {
					tr.write(client, i)
				} else {
					tr.read(client, i)
				}
			}
		})
	}
	stop = func() {
		cancel()
		workers.Wait()
	}
	tr.t.Cleanup(stop)
	return stop
}

// restart replaces a client, as a deploy does.
func (tr *traffic) restart(i int, next *highreadtest.Client) error {
	tr.stops[i]()
	err := tr.clients[i].Close()
	tr.clients[i], tr.stops[i] = next, tr.drive(next)
	return err
}

func (tr *traffic) write(client *highreadtest.Client, i int) {
	key := &tr.keys[i]
	key.writing <- struct{}{}
	defer func() { <-key.writing }()
	version := key.acked.Load() + 1
	err := client.Set(context.Background(), keyName(i), strconv.AppendInt(nil, version, 10), time.Hour)
	if err == nil {
		key.acked.Store(version)
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if err == nil {
		tr.ackedAt[i] = append(tr.ackedAt[i], time.Now())
	}
	tr.seen.writes++
	tr.seen.count(&tr.seen.errors, err)
}

// oldestAllowed returns the oldest version that a read which begins now may give.
func (tr *traffic) oldestAllowed(i int) int64 {
	if i >= hotKeys || !tr.unnoticed.Load() {
		return tr.keys[i].acked.Load()
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	version, _ := slices.BinarySearchFunc(tr.ackedAt[i], time.Now().Add(-time.Second), time.Time.Compare)
	return int64(version)
}

func (tr *traffic) read(client *highreadtest.Client, i int) {
	oldest := tr.oldestAllowed(i)
	value, err := client.Get(context.Background(), keyName(i))
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.seen.reads++; errors.Is(err, highread.ErrMiss) {
		return
	} else if err != nil {
		tr.seen.count(&tr.seen.errors, err)
		return
	}
	tr.seen.hits++
	if version, err := strconv.ParseInt(string(value), 10, 64); err != nil || version < oldest {
		tr.seen.count(&tr.seen.stale, fmt.Errorf("%s was %q after version %d had been written", keyName(i), value, oldest))
	}
}

func (s *tally) count(counter *int, problem error) {
	if problem == nil {
		return
	}
	if *counter++; s.firstProblem == nil {
		s.firstProblem = problem
	}
}

// step runs do, lets the traffic see the result, and judges all of it since the last step.
func (tr *traffic) step(name string, do func()) {
	tr.t.Helper()
	do()
	reads := func() int {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		return tr.seen.reads
	}
	enough := reads() + readsPerStep
	require.Eventually(tr.t, func() bool { return reads() >= enough }, patience, 10*time.Millisecond)

	tr.mu.Lock()
	seen := tr.seen
	tr.seen = tally{}
	tr.mu.Unlock()
	hitRate := float64(seen.hits) / float64(seen.reads)
	tr.t.Logf("%-36s %6d reads %5d writes %7.2f%% hits %d stale %d errors", name, seen.reads, seen.writes, 100*hitRate, seen.stale, seen.errors)
	assert.Zero(tr.t, seen.stale, "stale reads in %q: %v", name, seen.firstProblem)
	assert.Zero(tr.t, seen.errors, "errors in %q: %v", name, seen.firstProblem)
	assert.Greater(tr.t, hitRate, 0.99, "hit rate in %q", name)
}

// onEachClient makes a change on one client at a time, with traffic between.
func (tr *traffic) onEachClient(name string, change func(*highreadtest.Client) error) {
	tr.t.Helper()
	for i, client := range tr.clients {
		tr.step(fmt.Sprintf("%s, client %d", name, i+1), func() { require.NoError(tr.t, change(client)) })
	}
}

// readColdKeys is the step that shows whether anything was lost.
func (tr *traffic) readColdKeys() {
	tr.t.Helper()
	tr.step("read the cold keys", func() {
		for i := hotKeys; i < len(tr.keys); i++ {
			tr.read(tr.clients[i%len(tr.clients)], i)
		}
	})
}
