package main

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// An entrant is one contestant in one workload. Ratios are to the first.
type entrant struct {
	name    string
	ours    bool
	fleet   *highreadtest.Fleet
	callers []caller

	rounds []result
	served []uint64 // the reads that each server has answered for it
}

const rival = "go-memcache"

// compareRest runs the workloads in which all contestants share the servers.
func (s *session) compareRest() error {
	for i := range workloads {
		w := &workloads[i]
		if !s.selected.MatchString(w.String()) {
			continue
		}
		var options []highreadtest.Option
		if w.tls {
			options = append(options, highreadtest.TLS())
		}
		err := withFleet(4, func(fleet *highreadtest.Fleet) error {
			entrants, closeAll, err := enter(w, fleet)
			defer closeAll()
			if err != nil {
				return err
			}
			return s.compare(w, entrants)
		}, options...)
		if err != nil {
			return fmt.Errorf("%v: %w", w, err)
		}
	}
	return nil
}

// compare runs the entrants in turn, starting with another each round, so
// that noise and drift fall on all alike.
func (s *session) compare(w *workload, entrants []entrant) error {
	for round := -1; round < *rounds; round++ { // the first warms the pools
		for n := range entrants {
			e := &entrants[(n+round+1)%len(entrants)]
			if *profile != "" && !e.ours {
				continue
			}
			if err := e.play(w); err != nil {
				return fmt.Errorf("%s: %w", e.name, err)
			} else if round < 0 {
				e.rounds, e.served = nil, nil
			}
		}
	}
	s.report(w, entrants)
	return nil
}

func (e *entrant) play(w *workload) error {
	before := readMeters(e.fleet)
	stop := w.spin()
	r, err := measure(e.callers, max(1, 8/max(w.batch, 1)), pass)
	stop()
	if err != nil {
		return err
	}
	if e.served == nil {
		e.served = make([]uint64, len(before))
	}
	for i, after := range readMeters(e.fleet) {
		e.served[i] += after.reads - before[i].reads
		r.serverCPU += (after.cpu - before[i].cpu) / time.Duration(r.done)
	}
	e.rounds = append(e.rounds, r)
	return nil
}

// A meter is what one server has done since it started.
type meter struct {
	reads uint64
	cpu   time.Duration
}

func readMeters(fleet *highreadtest.Fleet) []meter {
	meters := make([]meter, len(fleet.Servers()))
	for i, s := range fleet.Servers() {
		for line := range strings.Lines(s.Command("stats")) {
			name, text, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(line), "STAT "), " ")
			n, _ := strconv.ParseFloat(text, 64) // those below are numbers
			switch name {
			case "cmd_get":
				meters[i].reads = uint64(n)
			case "rusage_user", "rusage_system":
				meters[i].cpu += time.Duration(n * float64(time.Second))
			}
		}
	}
	return meters
}

// enter connects each contestant, and stores its keys.
func enter(w *workload, fleet *highreadtest.Fleet) (entrants []entrant, closeAll func(), err error) {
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
	config, servers, peerDial := fleet.Config(), addresses(fleet), dial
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
	names, caches := []string{"gomemcache", "highread"}, []cache{openBradfitz(servers, w.goroutines+16, peerDial), own}
	everyone := w.traffic == nil && *peers
	if everyone {
		names, caches = append(names, "grafana"), append(caches, openGrafana(servers, w.goroutines+16, peerDial))
	}
	if everyone && !w.tls { // it would end a TLS record inside a command, which stalls memcached
		var c cache
		c, err = openPipelined(servers, peerDial)
		names, caches = append(names, rival), append(caches, c)
	}
	for i, c := range caches {
		e := entrant{name: names[i], ours: names[i] == "highread", fleet: fleet}
		if err == nil {
			e.callers, err = c.prepare(w, fmt.Sprint(i))
		}
		entrants, closers = append(entrants, e), append(closers, c.close)
	}
	if err != nil || !everyone {
		return entrants, closeAll, err
	}
	d := w.data("r")
	socket, err := openRaw(w, d, servers, peerDial)
	if err != nil {
		return nil, closeAll, err
	}
	closers = append(closers, socket.close)
	return append(entrants, entrant{name: "raw socket", fleet: fleet, callers: socket.callers(w, d)}), closeAll, nil
}

// prepare stores a workload's keys, and returns its callers.
func (c cache) prepare(w *workload, prefix string) ([]caller, error) {
	if w.traffic != nil {
		return w.traffic.callers(w, c.commands, prefix)
	}
	d := w.data(prefix)
	return c.callers(w, d), c.fill(d)
}
