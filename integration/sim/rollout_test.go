//go:build go1.25

package sim_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestARolloutLosesNoUpdate(t *testing.T) {
	first := func(n int) func(*world) []string { return func(w *world) []string { return addrs(w.b[:n]) } }
	heavy := func(w *world) []string { return append(addrs(w.b[1:3]), w.b[0].addr()+":4") }
	changes := []struct {
		name     string
		from, to func(*world) []string
	}{
		{"a fourth server goes", first(4), first(3)},
		{"a third server comes", first(2), first(3)},
		{"a fourth server comes", first(3), first(4)},
		{"a server gets heavier", first(3), heavy},
	}
	for _, change := range changes[:race.Pick(len(changes), 1)] {
		t.Run(change.name, func(t *testing.T) {
			simulate(t, setup{seed: *firstFlag, beta: 4}, func(w *world) { countDuringRollout(w, change.from(w), change.to(w)) })
		})
	}
}

// countDuringRollout has three clients increment some counters, from before the
// first changes beta's list until the old one has been dropped.
func countDuringRollout(w *world, from, to []string) {
	const counters = 8
	var clients []*client
	for n := range 3 {
		c := w.client(fmt.Sprint("c", n), func(c *highread.Config) { c.Beta = from })
		c.stock(counters, "0")
		clients = append(clients, c)
		stayBusy(370*ms, clients...) // so that their polls differ in phase
	}
	var (
		all     sync.WaitGroup
		applied [counters][3]int
		unknown [counters][3]int
	)
	seen := w.now() + second + 100*ms // by then every client has seen both lists
	counting, stop := context.WithCancel(ctx)
	for i, c := range clients {
		for n := range counters {
			all.Go(func() {
				for ; counting.Err() == nil; time.Sleep(time.Duration(11+i) * ms) {
					if _, err := c.Increment(ctx, nthKey(n), 1); errors.Is(err, highread.ErrUnknownOutcome) && w.now() < seen {
						unknown[n][i]++
					} else if assert.NoError(w.t, err) {
						applied[n][i]++
					}
				}
			})
		}
	}
	for _, c := range clients {
		time.Sleep(second)
		w.must(c.SetServers(highread.Beta, to...))
	}
	for time.Sleep(second); len(clients[0].Lists())+len(clients[2].Lists()) > 2; time.Sleep(second) {
		if !assert.Less(w.t, w.now(), time.Minute, "the old list stays") {
			break
		}
	}
	time.Sleep(second)
	stop()
	all.Wait()
	sum := func(counts [3]int) int { return counts[0] + counts[1] + counts[2] }
	for n := range counters {
		value, err := clients[0].Get(ctx, nthKey(n))
		w.must(err)
		final, err := strconv.Atoi(string(value))
		w.must(err)
		assert.GreaterOrEqual(w.t, final, sum(applied[n]))
		assert.LessOrEqual(w.t, final, sum(applied[n])+sum(unknown[n]))
	}
}
