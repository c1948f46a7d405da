package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

const (
	callers       = 16
	keyCount      = 800
	readsPerWrite = 20
)

// traffic reads and writes keys whose values are version numbers. A read is
// stale if it returns a lower version than one whose write had returned.
type traffic struct {
	client   *highread.Client
	versions [keyCount]atomic.Int64
	cancel   context.CancelFunc
	running  sync.WaitGroup

	mu   sync.Mutex
	seen tally
}

type tally struct {
	reads, hits, stale, errors int
	latencies                  []time.Duration
}

func key(n int) string { return fmt.Sprint("item:", n) }

func startTraffic(client *highread.Client) (*traffic, error) {
	values := map[string][]byte{}
	for n := range keyCount {
		values[key(n)] = []byte("0")
	}
	if err := client.SetMulti(context.Background(), values, 0); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	t := &traffic{client: client, cancel: cancel}
	for caller := range callers {
		t.running.Add(1)
		go func() {
			defer t.running.Done()
			for ctx.Err() == nil {
				if n := rand.N(keyCount); rand.N(readsPerWrite) == 0 {
					t.write(ctx, n-n%callers+caller) // each key has one writer, so versions only grow
				} else {
					t.read(ctx, n)
				}
			}
		}()
	}
	return t, nil
}

func (t *traffic) stop() {
	t.cancel()
	t.running.Wait()
}

func (t *traffic) write(ctx context.Context, n int) {
	version := t.versions[n].Load() + 1
	if err := t.client.Set(ctx, key(n), strconv.AppendInt(nil, version, 10), 0); err == nil {
		t.versions[n].Store(version)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.seen.errors++
}

func (t *traffic) read(ctx context.Context, n int) {
	written, began := t.versions[n].Load(), time.Now()
	value, err := t.client.Get(ctx, key(n))
	took := time.Since(began)

	t.mu.Lock()
	defer t.mu.Unlock()
	t.seen.reads++
	t.seen.latencies = append(t.seen.latencies, took)
	if err == nil {
		t.seen.hits++
		if older(value, written) {
			t.seen.stale++
		}
	} else if !errors.Is(err, highread.ErrMiss) {
		t.seen.errors++
	}
}

func older(value []byte, version int64) bool {
	n, err := strconv.ParseInt(string(value), 10, 64)
	return err != nil || n < version
}

// take returns what callers have seen since the last take.
func (t *traffic) take() tally {
	t.mu.Lock()
	seen := t.seen
	t.seen = tally{}
	t.mu.Unlock()
	slices.Sort(seen.latencies)
	return seen
}

// oldValues asks a server directly, and counts the keys that it is behind on.
func (t *traffic) oldValues(server *highreadtest.Server) (count int) {
	for n := range keyCount {
		written := t.versions[n].Load()
		if value, found := server.Peek(key(n)); found && older(value, written) {
			count++
		}
	}
	return count
}

func (t *tally) hitRate() float64 { return 100 * float64(t.hits) / float64(max(t.reads, 1)) }

func (t *tally) latency(quantile float64) string {
	if len(t.latencies) == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2fms", t.latencies[int(quantile*float64(len(t.latencies)-1))].Seconds()*1000)
}
