//go:build go1.25

package sim_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
			simulate(t, setup{seed: *firstFlag, beta: 4}, func(w *world) {
				countDuringRollout(w, change.from(w), change.to(w), nil, func(client int) time.Duration { return time.Duration(21+client) * ms })
			})
		})
	}
}

func TestARolloutLosesNoUpdateWhileAnUnrelatedServerHoldsUpReviews(t *testing.T) {
	const period = 97 * ms // longer than the pause, and the same for all
	for _, from := range []int{2, 3} {
		simulate(t, setup{alpha: 6, beta: 4}, func(w *world) {
			countDuringRollout(w, addrs(w.b[:from]), addrs(w.b[:from+1]), w.a[1], func(int) time.Duration { return period - w.now()%period })
		})
	}
}

// countDuringRollout has three clients increment some counters, from before the
// first changes beta's list until the old one has been dropped. That moves a copy of the first
// counter, and the leader of the others. The slow server, if any, holds none.
func countDuringRollout(w *world, from, to []string, slow *server, pause func(client int) time.Duration) {
	const counters = 4
	var (
		clients []*client
		names   []string
	)
	before, after := w.client("before", func(c *highread.Config) { c.Beta = from }), w.client("after", func(c *highread.Config) { c.Beta = to })
	for i := 0; len(names) < counters; i++ {
		was, is := before.copies(nthKey(i)), after.copies(nthKey(i))
		moves := was[0] != is[0] || len(names) == 0 && !slices.Equal(was, is)
		if moves && !slices.Contains(was, slow) {
			names = append(names, nthKey(i))
		}
	}
	for n := range 3 {
		c := w.client(fmt.Sprint("c", n), func(c *highread.Config) { c.Beta = from })
		for _, name := range names {
			w.must(c.Set(ctx, name, []byte("0"), 0))
		}
		clients = append(clients, c)
		stayBusy(370*ms, clients...) // so that their polls differ in phase
	}
	if slow != nil {
		w.links(slow).delay(80 * ms)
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
				for ; counting.Err() == nil; time.Sleep(pause(i)) {
					if _, err := c.Increment(ctx, names[n], 1); errors.Is(err, highread.ErrUnknownOutcome) && w.now() < seen {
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
		value, err := clients[0].Get(ctx, names[n])
		w.must(err)
		final, err := strconv.Atoi(string(value))
		w.must(err)
		assert.GreaterOrEqual(w.t, final, sum(applied[n]))
		assert.LessOrEqual(w.t, final, sum(applied[n])+sum(unknown[n]))
	}
}
