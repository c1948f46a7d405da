package main

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// The contestants. Ratios are to the first.
var contestants = []string{"gomemcache", "grafana", "highread", "go-memcache", "raw socket"}

const (
	baseline = iota
	grafanas
	ours
	rival
	ceiling
)

// A row is one workload's median ratios, by contestant.
type row struct {
	workload *workload
	ratios   []float64
}

func compareAll(selected *regexp.Regexp) error {
	var charted []row
	for i := range workloads {
		w := &workloads[i]
		if !selected.MatchString(w.String()) {
			continue
		}
		var options []highreadtest.Option
		if w.tls {
			options = append(options, highreadtest.TLS())
		}
		err := withFleet(4, func(fleet *highreadtest.Fleet) error {
			ratios, err := compare(w, fleet)
			if w.target > 0 {
				charted = append(charted, row{w, ratios})
			}
			return err
		}, options...)
		if err != nil {
			return fmt.Errorf("%v: %w", w, err)
		}
	}
	if *chart == "" {
		return nil
	}
	return draw(charted, *chart)
}

// compare runs the contestants in turn, starting with another each round, so
// that noise and drift fall on all alike.
func compare(w *workload, fleet *highreadtest.Fleet) ([]float64, error) {
	callers, closeAll, err := enter(w, fleet)
	defer closeAll()
	if err != nil {
		return nil, err
	}
	runs, served := make([][]result, len(callers)), make([]uint64, len(fleet.Servers()))
	for round := -1; round < *rounds; round++ { // the first warms the pools
		for n := range callers {
			i := (n + round + 1) % len(callers)
			if callers[i] == nil {
				continue
			}
			before := gets(fleet)
			stop := w.spin()
			r, err := measure(callers[i], max(1, 8/max(w.batch, 1)), pass)
			stop()
			if err != nil {
				return nil, fmt.Errorf("%s: %w", contestants[i], err)
			} else if round < 0 {
				continue
			}
			runs[i] = append(runs[i], r)
			for s, after := range gets(fleet) {
				if i == ours {
					served[s] += after - before[s]
				}
			}
		}
	}
	return report(w, runs, served), nil
}

func gets(fleet *highreadtest.Fleet) (counts []uint64) {
	for _, s := range fleet.Servers() {
		counts = append(counts, s.Stat("cmd_get"))
	}
	return counts
}

// enter connects each contestant, and stores its keys.
func enter(w *workload, fleet *highreadtest.Fleet) (callers [][]caller, closeAll func(), err error) {
	var closers []func()
	closeAll = func() {
		for _, closeOne := range slices.Backward(closers) {
			closeOne()
		}
	}
	var dial faultnet.DialFunc
	if w.delay > 0 {
		network := faultnet.New(new(net.Dialer).DialContext)
		dial, closers = network.Dial, append(closers, network.Close)
		defer network.Delay(w.delay) // after the keys are stored
	}
	config := fleet.Config()
	servers := slices.Concat(config.Alpha, config.Beta)
	peerDial := dial
	if w.tls {
		secured, err := newStock(config.TLS, servers, 2*w.goroutines) // for two peers
		peerDial, closers = secured.dial, append(closers, secured.close)
		if err != nil {
			return nil, closeAll, err
		}
	}
	own, err := openHighread(config, dial)
	if err != nil {
		return nil, closeAll, err
	}
	caches := map[int]cache{baseline: openBradfitz(servers, w.goroutines+16, peerDial), ours: own}
	everyone := w.traffic == nil && *profile == ""
	if everyone {
		caches[grafanas] = openGrafana(servers, w.goroutines+16, peerDial)
	}
	if everyone && !w.tls { // it would end a TLS record inside a command, which stalls memcached
		caches[rival], err = openPipelined(servers, peerDial)
	}
	for _, c := range caches {
		closers = append(closers, c.close)
	}
	callers = make([][]caller, len(contestants))
	for i, c := range caches {
		if err == nil && (*profile == "" || i == ours) {
			callers[i], err = c.prepare(w, fmt.Sprint(i))
		}
	}
	if err != nil || !everyone {
		return callers, closeAll, err
	}
	d := w.data("r")
	socket, err := openRaw(w, d, servers, peerDial)
	if err != nil {
		return nil, closeAll, err
	}
	closers, callers[ceiling] = append(closers, socket.close), socket.callers(w, d)
	return callers, closeAll, nil
}

// prepare stores a workload's keys, and returns its callers.
func (c cache) prepare(w *workload, prefix string) ([]caller, error) {
	if w.traffic != nil {
		return w.traffic.callers(w, c.commands, prefix)
	}
	d := w.data(prefix)
	return c.callers(w, d), c.fill(d)
}

func report(w *workload, runs [][]result, served []uint64) []float64 {
	fmt.Printf("\n%-32v %7s %10s %10s %10s %8s\n", w, "ratio", "ops/s", "p99", "CPU/op", "allocs")
	ratios := make([]float64, len(runs))
	for i, own := range runs {
		if len(own) == 0 {
			continue
		}
		if len(runs[0]) > 0 {
			ratios[i] = median(own, func(round int, r *result) float64 { return r.rate / runs[0][round].rate })
		}
		fmt.Printf("  %-30s %7.2f %10.0f %10v %10v %8.1f%s\n", contestants[i], ratios[i],
			median(own, func(_ int, r *result) float64 { return r.rate }),
			median(own, func(_ int, r *result) time.Duration { return r.quantile(0.99) }).Round(time.Microsecond),
			median(own, func(_ int, r *result) time.Duration { return r.cpu }).Round(10*time.Nanosecond),
			median(own, func(_ int, r *result) float64 { return r.allocs }),
			remarks(w, i, ratios[i], served))
	}
	if w.rival > 0 && len(runs[rival]) > 0 {
		ratio := median(runs[ours], func(round int, r *result) float64 { return r.rate / runs[rival][round].rate })
		fmt.Printf("  %-30s %7.2f  target %v %s\n", "highread to go-memcache", ratio, w.rival, verdict(ratio >= w.rival))
	}
	return ratios
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func remarks(w *workload, contestant int, ratio float64, served []uint64) (text string) {
	if contestant != ours || w.target == 0 || ratio == 0 {
		return ""
	}
	text = fmt.Sprintf("  target %v %s", w.target, verdict(ratio >= w.target))
	if w.sets > 0 || w.traffic != nil {
		return text
	}
	var total uint64
	for _, n := range served {
		total += n
	}
	even := float64(total) / float64(len(served))
	return text + fmt.Sprintf("; servers' shares %.2f to %.2f of even", float64(slices.Min(served))/even, float64(slices.Max(served))/even)
}
