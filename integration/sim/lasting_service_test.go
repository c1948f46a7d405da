//go:build go1.25

package sim_test

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/highread-go/memcache/highread"
)

var fullFlag = flag.Bool("full", false, "run the faults that last at their full size and length, which takes minutes")

// sized returns the first for an ordinary run, and the second with -full.
func sized[T int | time.Duration](ordinary, full T) T {
	if *fullFlag {
		return full
	}
	return ordinary
}

// Virtual time charges nothing for a client's own work, so that is counted instead. The prices
// are rounded from BenchmarkLearnAJournal in package hint, and from a lone Get on loopback.
const (
	requestCost    = 10 * us
	recordByteCost = 10 * time.Nanosecond
)

// A service is clients that use a fleet without a pause, and the measures by which a lasting fault is judged.
// None of those asks a client for its opinion.
type service struct {
	*world
	name    string
	busy    *crowd
	kept    []string // are stored once, and must always hit
	readers []*client

	counting sync.Mutex
	calls    callCounts
}

// callCounts are of the service's own calls.
type callCounts struct{ misses, failures int }

func (s *service) counts() callCounts {
	s.counting.Lock()
	defer s.counting.Unlock()
	return s.calls
}

// note counts how a call ended.
func (s *service) note(err error) {
	s.counting.Lock()
	defer s.counting.Unlock()
	if errors.Is(err, highread.ErrMiss) {
		s.calls.misses++
	} else if err != nil && !errors.Is(err, highread.ErrClosed) {
		s.calls.failures++
	}
}

// last runs a script with a service, whose checks are named after it.
func last(t *testing.T, name string, s setup, script func(*service)) {
	t.Helper()
	simulate(t, s, func(w *world) {
		s := &service{world: w, name: name, busy: newCrowd()}
		defer s.busy.stop()
		script(s)
	})
}

// check fails the test unless something holds, and logs the figure that it was judged by.
func (s *service) check(name string, holds bool, format string, args ...any) {
	s.t.Helper()
	name, figure := s.name+": "+name, fmt.Sprintf(format, args...)
	if !holds {
		s.t.Errorf("%q fails: %s", name, figure)
		return
	}
	s.t.Logf("%s (%s)", name, figure)
}

// store has a client that then exits write some keys.
func (s *service) store(keys []string, value string) []string {
	c := s.client("filler")
	defer c.exit()
	c.setAll(keys, value)
	return keys
}

func readOnly(config *highread.Config) { config.ReadOnly = true }

// startReading starts clients that each read one of the kept keys at every readEvery.
// The first is read-only, so that it asks for no value but those of its Gets.
func (s *service) startReading(clients int) {
	if s.kept == nil {
		s.kept = s.store(numbered("kept", 200), "kept")
	}
	for i := range clients {
		c := s.client(fmt.Sprint("reader", i), func(config *highread.Config) { config.ReadOnly = i == 0 })
		s.readers = append(s.readers, c)
		s.busy.every(readEvery, func(n int) {
			_, err := c.Get(ctx, s.kept[(n+31*i)%len(s.kept)])
			s.note(err)
		})
		time.Sleep(second / time.Duration(clients))
	}
}

// startWriting has a client write keys that are all different, in ten bursts a second.
func (s *service) startWriting(c *client, perSecond int, value []byte) (stop func()) {
	writing := newCrowd()
	s.busy.running.Go(func() {
		<-s.busy.ctx.Done()
		writing.stop()
	})
	writing.every(second/10, func(n int) {
		values := map[string][]byte{}
		for i := range perSecond / 10 {
			values["written:"+c.name+":"+strconv.Itoa(n*perSecond/10+i)] = value
		}
		s.note(c.SetMulti(ctx, values, 0))
	})
	return writing.stop
}

// A window is what the readers met during some time.
type window struct {
	misses, failures int
	readsPerGet      float64
	// These are of the reader that leaves upkeep to the others, for each second, and leave out its Gets.
	requests, download float64
	coreShare          float64
	listings           int // by any client
}

// watch lets some time pass.
func (s *service) watch(d time.Duration) (w window) {
	before, all := s.counts(), s.meter(nil)
	meter := s.meter(s.readers[0])
	time.Sleep(d)
	after, used, gets := s.counts(), meter(), int(d/readEvery)
	w.misses, w.failures, w.listings = after.misses-before.misses, after.failures-before.failures, all().listings
	own := max(used.requests-gets, 0)
	w.readsPerGet, w.requests, w.download = float64(used.reads)/float64(gets), float64(own)/d.Seconds(), float64(used.records)/d.Seconds()
	w.coreShare = float64(time.Duration(own)*requestCost+time.Duration(used.records)*recordByteCost) / float64(d)
	return w
}

// checkReaders holds a window to what every fault must leave the readers.
func (s *service) checkReaders(w window, kibPerSecond float64) {
	s.t.Helper()
	s.check("no call fails", w.failures == 0, "%d did", w.failures)
	s.check("no hit is lost", w.misses == 0, "%d were", w.misses)
	s.check("a hit is one request", w.readsPerGet < 1.05, "%.2f", w.readsPerGet)
	s.check("readers download little", w.download < kibPerSecond*kib, "%.1f KiB/s", w.download/kib)
	s.check("readers work little", w.coreShare < 0.02, "%.2f%% of a core, with %.0f requests/s", 100*w.coreShare, w.requests)
}

// outOfReads returns how long it takes until a server gets its share of the reads of some keys, or the limit.
func (s *service) outOfReads(server *server, keys []string, limit time.Duration) time.Duration {
	probe := s.client("probe", readOnly)
	defer probe.exit()
	keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !slices.Contains(probe.copies(key), server) })
	const samples, turns = 10, 4
	began := s.now()
	for ; s.now()-began < limit; time.Sleep(500 * ms) {
		used := s.meter(probe, server)
		for i := range samples * turns {
			_, _ = probe.Get(ctx, keys[i/turns*len(keys)/samples])
		}
		if used().reads >= samples*3/4 {
			break
		}
	}
	return s.now() - began
}

// untilTrusted returns how long it takes until reads of some keys ask one copy each, or the limit.
func (s *service) untilTrusted(keys []string, limit time.Duration) time.Duration {
	probe := s.client("probe", readOnly)
	defer probe.exit()
	began := s.now()
	for ; s.now()-began < limit; time.Sleep(500 * ms) {
		used := s.meter(probe)
		for _, key := range keys {
			_, _ = probe.Get(ctx, key)
		}
		if used().reads == len(keys) {
			break
		}
	}
	return s.now() - began
}

// count has a new client read each key once for each copy. It returns how many keys missed, and how many gave another value.
func (s *service) count(keys []string, want string) (lost, stale int) {
	c := s.client("auditor", readOnly)
	defer c.exit()
	missed, wrong := map[string]bool{}, map[string]bool{}
	for _, key := range keys {
		for range 4 {
			if value, err := c.Get(ctx, key); err != nil {
				missed[key] = true
			} else if string(value) != want {
				wrong[key] = true
			}
		}
	}
	return len(missed), len(wrong)
}

// sample returns n of the keys, evenly spread.
func sample(keys []string, n int) (some []string) {
	for i := range n {
		some = append(some, keys[i*len(keys)/n])
	}
	return some
}
