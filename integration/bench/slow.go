package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

const (
	slowCallers  = 16
	lateness     = 150 * time.Millisecond
	frozenTarget = 100 * time.Millisecond // for the slowest write
	lateTarget   = 20 * time.Millisecond  // for the median
)

// A slowWrite is a call that is timed, each time after one that readies its key.
type slowWrite struct {
	name          string
	before, timed verb
}

// measureSlow times writes to keys that all have a copy on one slow server.
func measureSlow(selected *regexp.Regexp) error {
	for _, w := range []slowWrite{{"Set", set, set}, {"Delete", set, remove}, {"Fetch", remove, fetchNew}} {
		name := fmt.Sprintf("%s with a slow server, %d", w.name, slowCallers)
		if !selected.MatchString(name) {
			continue
		}
		var frozen, late []time.Duration
		for round := range *rounds {
			err := withFleet(4, func(fleet *highreadtest.Fleet) error {
				worst, middle, err := w.round(fleet, fleet.Servers()[round%len(fleet.Servers())])
				frozen, late = append(frozen, worst), append(late, middle)
				return err
			})
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		fmt.Printf("\n%s\n", name)
		reportSlow("frozen: the slowest", slices.Max(frozen), frozenTarget)
		reportSlow(fmt.Sprint(lateness, " late: the median"), median(late, func(_ int, d *time.Duration) time.Duration { return *d }), lateTarget)
	}
	return nil
}

func reportSlow(what string, took, target time.Duration) {
	fmt.Printf("  %-30s %10v  target %v %s\n", what, took.Round(10*time.Microsecond), target, verdict(took < target))
}

// round returns the slowest call as victim freezes, and the median while it is late.
func (w slowWrite) round(fleet *highreadtest.Fleet, victim *highreadtest.Server) (worst, middle time.Duration, err error) {
	allotPages(fleet)
	network := faultnet.New(nil)
	defer network.Close()
	late, err := w.run(fleet, victim, "late", network.Dial, func() { network.Delay(lateness, victim.Addr()) }, func() { network.Heal() })
	if err != nil {
		return 0, 0, err
	}
	frozen, err := w.run(fleet, victim, "frozen", nil, victim.Freeze, victim.Thaw)
	return frozen.quantile(1), late.quantile(0.5), err
}

// allotPages gives the servers a page for each size of item, as those in service have. A new
// one would clear a megabyte each time that its journal grew, which on a virtual machine takes 4 ms or more.
func allotPages(fleet *highreadtest.Fleet) {
	var commands strings.Builder
	for size := 8; size < 64<<10; size += size/8 + 1 {
		fmt.Fprintf(&commands, "ms page %d q\r\n%s\r\n", size, make([]byte, size))
	}
	for _, s := range fleet.Servers() {
		s.Command(commands.String() + "md page")
	}
}

// run warms a new client up, and then measures it for a second from the start of a fault.
func (w slowWrite) run(fleet *highreadtest.Fleet, victim *highreadtest.Server, prefix string, dial faultnet.DialFunc, begin, end func()) (result, error) {
	config := fleet.Config()
	config.Dial = dial
	client, err := highread.New(config)
	if err != nil {
		return result{}, err
	}
	defer client.Close()
	c, value, callers := highreadCommands(client), make([]byte, 100), make([]caller, slowCallers)
	for n := range callers {
		var keys []string
		for i := 0; len(keys) < 100; i++ {
			if key := fmt.Sprintf("%s:%d:%d", prefix, n, i); slices.Contains(fleet.Copies(key), victim) {
				keys = append(keys, key)
			}
		}
		calls := -1 // of both runs, so the fault finds some callers before each kind of call
		callers[n] = caller{weight: 1, call: func(int) (bool, error) {
			calls++
			key := keys[calls/2%len(keys)]
			if calls%2 == 0 {
				return true, c[w.before](key, value)
			}
			return false, c[w.timed](key, value)
		}}
	}
	if _, err := measure(callers, 1, func() { time.Sleep(200 * time.Millisecond) }); err != nil {
		return result{}, err
	}
	defer end()
	begin() // between the runs, so that no call of a healthy fleet counts
	return measure(callers, 1, func() { time.Sleep(time.Second) })
}
