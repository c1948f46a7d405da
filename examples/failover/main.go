// Command failover starts a fleet on loopback, serves read-heavy traffic from
// it, and takes its servers away and brings them back. It prints what callers
// saw in each phase. With -tls, every connection is secured.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func main() {
	length := flag.Duration("phase", time.Second, "the least time that each phase lasts")
	secure := flag.Bool("tls", false, "run over TLS, with a throwaway certificate")
	flag.Parse()
	if err := run(os.Stdout, *length, *secure); err != nil {
		fmt.Fprintln(os.Stderr, "failover:", err)
		os.Exit(1)
	}
}

// A phase begins with an event, and lasts until the client sees the servers in these states.
type phase struct {
	name   string
	event  func()
	states string
}

func phases(fleet *highreadtest.Fleet, client *highreadtest.Client) []phase {
	alpha, beta := fleet.Alpha(), fleet.Beta()
	return []phase{
		{"all healthy", func() {}, "up up up up"},
		{"alpha 1 killed", alpha[0].Kill, "down up up up"},
		{"beta 1 killed too", beta[0].Kill, "down up down up"},
		{"alpha 2 frozen too", alpha[1].Freeze, "down down down up"},
		{"alpha 2 thawed", alpha[1].Thaw, "down up down up"},
		{"beta 1 back, empty", beta[0].Restart, "down up up up"},
		{"alpha 1 back, empty", alpha[0].Restart, "up up up up"},
		{"beta 2 cut off", func() { client.Cut(beta[1]) }, "up up up down"},
		{"beta 2 back, old data", func() { client.Heal(beta[1]) }, "up up up up"},
	}
}

func run(out io.Writer, length time.Duration, secure bool) (err error) {
	options := []highreadtest.Option{highreadtest.RealIfInstalled()}
	if secure {
		options = append(options, highreadtest.TLS())
	}
	fleet, err := highreadtest.Start(options...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, fleet.Close()) }()
	fmt.Fprintf(out, "Four %s. %d callers read %d keys, and write one time in %d.\n\n", describe(fleet), callers, keyCount, readsPerWrite)

	client := fleet.NewClient()
	traffic, err := startTraffic(client.Client)
	if err != nil {
		return err
	}
	defer traffic.stop()

	const row = "%-22s %-8s %-8s %-8s %-8s %8v %8v %7v %6v %7v %7v\n"
	fmt.Fprintf(out, row, "phase", "alpha 1", "alpha 2", "beta 1", "beta 2", "reads", "hits", "errors", "stale", "p50", "p99")
	var old, stale int
	all := phases(fleet, client)
	for i, p := range all {
		if i == len(all)-1 {
			old = traffic.oldValues(fleet.Beta()[1])
		}
		p.event()
		time.Sleep(length)
		for deadline := time.Now().Add(time.Minute); strings.Join(states(client.Client), " ") != p.states; time.Sleep(20 * time.Millisecond) {
			if time.Now().After(deadline) {
				return fmt.Errorf("%s: the servers are %v, not %s", p.name, states(client.Client), p.states)
			}
		}
		s, seen := strings.Fields(p.states), traffic.take()
		stale += seen.stale
		fmt.Fprintf(out, row, p.name, s[0], s[1], s[2], s[3], seen.reads, fmt.Sprintf("%.2f%%", seen.hitRate()),
			seen.errors, seen.stale, seen.latency(0.5), seen.latency(0.99))
	}
	fmt.Fprintf(out, "\nBeta 2 came back with old values for %d keys. Stale reads in all phases: %d.\n", old, stale)
	if stale > 0 {
		return errors.New("there were stale reads")
	}
	return nil
}

func describe(fleet *highreadtest.Fleet) string {
	transport := ""
	if fleet.Config().TLS != nil {
		transport = " over TLS"
	}
	if fleet.Real() {
		return "real memcached processes" + transport
	}
	return "in-process servers" + transport + ", because memcached is not installed"
}

// states describes each server. One is "hinted" from its return until it has
// been rid of the keys that it is wrong about.
func states(client *highread.Client) (all []string) {
	for _, h := range client.Health() {
		switch {
		case !h.Up:
			all = append(all, "down")
		case h.PendingHints > 0 || h.NeedsCleaning:
			all = append(all, "hinted")
		default:
			all = append(all, "up")
		}
	}
	return all
}
