package main

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// measureScale shows that cost per key holds as servers, goroutines and batches grow tenfold.
func measureScale() error {
	fmt.Printf("\n%-40s %12s %12s %12s\n", "Scale, per key", "time", "CPU", "bytes")
	var idle [2]int64
	for i, size := range []int{4, 40} {
		err := withFleet(size, func(fleet *highreadtest.Fleet) (err error) {
			idle[i], err = scale(fleet, size)
			return err
		})
		if err != nil {
			return err
		}
	}
	fmt.Printf("\nAn idle client with 4+4 servers holds %d KiB, heap and stacks, and each further server %d KiB\n", idle[0]>>10, (idle[1]-idle[0])/72>>10)

	fmt.Printf("\n%-40s %12s %12s\n", "Placing a key in one cluster", "one weight", "four weights")
	for _, size := range []int{4, 40, 500} {
		fmt.Printf("  %-38s %12v %12v\n", fmt.Sprint(size, " servers"), placementCost(size, 1), placementCost(size, 4))
	}
	return nil
}

// scale also returns the memory of a client that has been busy, and is now idle.
func scale(fleet *highreadtest.Fleet, size int) (int64, error) {
	d := (&workload{keys: 20_000}).data("s")
	c, err := openHighread(fleet.Config(), nil)
	if err != nil {
		return 0, err
	}
	defer func() { c.close() }()
	if err := c.fill(d); err != nil {
		return 0, err
	}
	for _, w := range []workload{
		{name: "Get", goroutines: 256},
		{name: "Get", goroutines: 2560},
		{name: "GetMulti of 1,000", goroutines: 1, batch: 1000},
		{name: "GetMulti of 10,000", goroutines: 1, batch: 10_000},
	} {
		runs, callers, keys := make([]result, *rounds), c.callers(&w, d), float64(max(w.batch, 1))
		for i := range runs {
			if runs[i], err = measure(callers, 64, pass); err != nil {
				return 0, fmt.Errorf("%v: %w", &w, err)
			}
		}
		fmt.Printf("  %-38s %12v %12v %12.0f\n", fmt.Sprintf("%d+%d servers, %v", size, size, &w),
			median(runs, func(_ int, r *result) time.Duration { return time.Duration(1e9 / r.rate / keys) }),
			median(runs, func(_ int, r *result) time.Duration { return r.cpu / time.Duration(keys) }),
			median(runs, func(_ int, r *result) float64 { return r.bytes / keys }))
	}
	time.Sleep(3 * time.Second) // until it has stopped polling
	open := memoryInUse()
	c.close()
	c = cache{close: func() {}}        // so that it can be collected
	time.Sleep(100 * time.Millisecond) // until its goroutines have ended
	closed := memoryInUse()
	runtime.KeepAlive(d)
	return open - closed, nil
}

func memoryInUse() int64 {
	for range 3 { // to empty the pools, and shrink the stacks
		runtime.GC()
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return int64(memory.HeapAlloc + memory.StackInuse)
}

func placementCost(size, weights int) time.Duration {
	servers := make([]cluster.Server, size)
	for i := range servers {
		servers[i] = cluster.Server{Name: fmt.Sprint("server", i), Weight: 1 + i%weights}
	}
	placement := cluster.NewPlacement(servers)
	return time.Duration(testing.Benchmark(func(b *testing.B) {
		for hash := uint64(0); b.Loop(); hash += 0x9e3779b97f4a7c15 {
			placement.Place(hash)
		}
	}).NsPerOp())
}
