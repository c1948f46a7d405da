package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A caller is one goroutine of a run.
type caller struct {
	weight int // operations per call
	// call does the i-th operation, and reports whether to leave it out of the latencies.
	call func(i int) (skip bool, err error)
}

func (c cache) fill(d *data) error {
	var failure error
	var once sync.Once
	var fillers sync.WaitGroup
	for start := range 16 {
		fillers.Go(func() {
			for i := start; i < len(d.present); i += 16 {
				if err := c.set(context.Background(), d.present[i], d.values[i]); err != nil {
					once.Do(func() { failure = err })
					return
				}
			}
		})
	}
	fillers.Wait()
	return failure
}

func (c cache) callers(w *workload, d *data) []caller {
	callers, script := make([]caller, w.goroutines), w.script(len(d.present))
	for n := range callers {
		start := n * scriptLength / len(callers)
		callers[n] = caller{weight: 1, call: func(i int) (bool, error) {
			op, ctx := script[(start+i)%scriptLength], context.Background()
			work(w.work)
			if w.timeouts {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, peerTimeout)
				defer cancel()
			}
			return w.large > 0 && len(d.values[op.first]) > 1<<10, c.do(ctx, op, d)
		}}
	}
	return callers
}

// do checks the hits too, so that a client cannot be fast by being wrong.
func (c cache) do(ctx context.Context, op operation, d *data) (err error) {
	keys, hits := d.keys(op), 0
	switch {
	case op.set:
		return c.set(ctx, keys[0], d.values[op.first])
	case op.count > 1:
		hits, err = c.getMulti(ctx, keys)
	default:
		hits, err = c.get(ctx, keys[0])
	}
	if err == nil && (op.miss && hits != 0 || !op.miss && hits != len(keys)) {
		err = fmt.Errorf("%d hits for %d keys from %s", hits, op.count, keys[0])
	}
	return err
}

func work(d time.Duration) {
	if d > 0 {
		for began := time.Now(); time.Since(began) < d; {
			continue
		}
	}
}

// A result is one turn. CPU and allocations are per operation.
type result struct {
	done                int
	rate, allocs, bytes float64
	cpu, serverCPU      time.Duration
	latencies           []time.Duration // sorted
}

func (r *result) quantile(q float64) time.Duration {
	if len(r.latencies) == 0 {
		return 0
	}
	return r.latencies[int(q*float64(len(r.latencies)-1))]
}

// measure runs the callers flat out for as long as during takes, and times every nth call.
func measure(callers []caller, nth int, during func()) (result, error) {
	var (
		stop    atomic.Bool
		running sync.WaitGroup
		mu      sync.Mutex
		r       result
		done    int
		failure error
	)
	runtime.GC()
	samples := make([][]time.Duration, len(callers))
	for i := range samples {
		samples[i] = make([]time.Duration, 0, 1<<20/nth/len(callers))
	}
	before := usage()
	for n, c := range callers {
		running.Go(func() {
			var err error
			calls, latencies := 0, samples[n]
			for ; err == nil && (calls == 0 || !stop.Load()); calls++ {
				if calls%nth != 0 {
					_, err = c.call(calls)
					continue
				}
				began := time.Now()
				var skip bool
				if skip, err = c.call(calls); !skip {
					latencies = append(latencies, time.Since(began))
				}
			}
			mu.Lock()
			defer mu.Unlock()
			done, samples[n], failure = done+calls*c.weight, latencies, cmp.Or(failure, err)
		})
	}
	during()
	stop.Store(true)
	running.Wait()
	after := usage()
	r.done, r.rate = done, float64(done)/after.at.Sub(before.at).Seconds()
	r.cpu = (after.cpu - before.cpu) / time.Duration(done)
	r.allocs, r.bytes = float64(after.allocs-before.allocs)/float64(done), float64(after.bytes-before.bytes)/float64(done)
	r.latencies = slices.Concat(samples...)
	slices.Sort(r.latencies)
	return r, errors.Join(failure, before.err, after.err)
}

type counters struct {
	at            time.Time
	cpu           time.Duration
	allocs, bytes uint64
	err           error
}

func usage() counters {
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	var self syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &self)
	return counters{time.Now(), time.Duration(self.Utime.Nano() + self.Stime.Nano()), memory.Mallocs, memory.TotalAlloc, err}
}

// pass lets one run's time go by.
func pass() { time.Sleep(*length) }

// spin keeps every core busy, if the workload says so, from before a run until after it.
// A few milliseconds with a free core would count for as much as all the rest.
func (w *workload) spin() (stop func()) {
	var (
		over            atomic.Bool
		begun, spinners sync.WaitGroup
	)
	for i := 0; w.spinning && i < runtime.GOMAXPROCS(0); i++ {
		begun.Add(1)
		spinners.Go(func() {
			for begun.Done(); !over.Load(); {
				work(time.Microsecond)
			}
		})
	}
	begun.Wait()
	return func() {
		over.Store(true)
		spinners.Wait()
	}
}

func median[R any, T cmp.Ordered](runs []R, of func(i int, run *R) T) T {
	values := make([]T, len(runs))
	for i := range runs {
		values[i] = of(i, &runs[i])
	}
	slices.Sort(values)
	return values[len(values)/2]
}
