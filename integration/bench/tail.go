package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
)

// measureTail compares latencies on a healthy fleet with those of runs in which
// one server freezes. Every call is timed, and a failed one fails the benchmark.
func measureTail() error {
	fmt.Printf("\n%-32s %14s %14s %14s %14s\n", "One server freezes", "healthy p99.9", "frozen p99.9", "healthy worst", "frozen worst")
	for _, w := range []workload{
		{name: "Get", goroutines: 1},
		{name: "Get", goroutines: 64},
		{name: "Get with 10% misses", goroutines: 64, misses: 0.1},
		{name: "GetMulti of 100", goroutines: 16, batch: 100},
	} {
		if err := withFleet(4, func(fleet *highreadtest.Fleet) error { return tail(&w, fleet) }); err != nil {
			return fmt.Errorf("%v: %w", &w, err)
		}
	}
	return nil
}

func tail(w *workload, fleet *highreadtest.Fleet) error {
	var p999, worst [2][]time.Duration
	for round := range *rounds {
		c, err := openHighread(fleet.Config(), nil)
		if err != nil {
			return err
		}
		d, victim := w.data("t"), fleet.Servers()[round%len(fleet.Servers())]
		err = c.fill(d)
		// The freeze lasts through the timeout, the marking down and the first probe.
		for i, event := range []func(){func() {}, victim.Freeze} {
			var r result
			if err == nil {
				r, err = measure(c.callers(w, d), 1, func() {
					time.Sleep(200 * time.Millisecond)
					event()
					time.Sleep(800 * time.Millisecond)
				})
			}
			p999[i], worst[i] = append(p999[i], r.quantile(0.999)), append(worst[i], r.quantile(1))
		}
		victim.Thaw()
		if c.close(); err != nil {
			return err
		}
	}
	middle := func(runs []time.Duration) time.Duration {
		return median(runs, func(_ int, d *time.Duration) time.Duration { return *d }).Round(10 * time.Microsecond)
	}
	highest := func(runs []time.Duration) time.Duration { return slices.Max(runs).Round(10 * time.Microsecond) }
	fmt.Printf("  %-30v %14v %14v %14v %14v\n", w, middle(p999[0]), middle(p999[1]), highest(worst[0]), highest(worst[1]))
	return nil
}
