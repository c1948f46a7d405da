//go:build go1.25

package sim_test

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

var backgroundFlag = flag.String("background", "", "measure the background load of so many clients, with commas between")

const backgroundKeys = 5000

// This prints the table "Five thousand clients" in docs/performance.md.
func TestBackgroundLoad(t *testing.T) {
	if *backgroundFlag == "" {
		t.Skip("this is a measurement: give -background 10,100,1000")
	}
	for text := range strings.SplitSeq(*backgroundFlag, ",") {
		clients, err := strconv.Atoi(text)
		require.NoError(t, err)
		measure := func(name string, phases func(*world, []*client)) {
			t.Run(name, func(t *testing.T) {
				simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
					busy := newCrowd()
					defer busy.stop()
					readers := w.startReaders(busy, clients, w.storeHotKeys(backgroundKeys))
					time.Sleep(second)
					phases(w, readers)
				})
			})
		}
		measure("healthy", measureHealth)
		measure("outage", measureOutage)
		measure("list", measureNewList)
	}
}

// The time is that between two checks of a server's name.
func measureHealth(w *world, readers []*client) {
	w.tabulate("healthy", readers, nil, func() { time.Sleep(12 * second) })
}

func measureOutage(w *world, readers []*client) {
	restart, writer, writing := w.a[0].killWarm(), w.client("writer"), newCrowd()
	time.Sleep(2 * second)                          // the readers notice
	writer.setAll(numbered("earlier", 2500), "new") // so that the journals are as after half a minute
	w.tabulate("one dead", readers, writer, func() {
		writer.keepWriting(writing, 100)
		time.Sleep(5 * second)
	})
	writing.stop()
	writer.exit()

	w.tabulate("it returns", readers, nil, func() {
		restart()
		w.awaitCalm(readers)
	})
}

// The clients restart one by one, with a list that lacks a server.
func measureNewList(w *world, readers []*client) {
	busy, hot := newCrowd(), numbered("hot", backgroundKeys)
	defer busy.stop()
	// Only a client that has written announces its list.
	announce := func(c *client) { assert.NoError(w.t, c.Set(ctx, c.machine, []byte("started"), 0)) }
	for _, c := range readers {
		announce(c)
	}
	w.tabulate("new list", readers, nil, func() {
		for i, c := range readers {
			busy.running.Go(c.exit)
			readers[i] = w.client(c.machine, func(config *highread.Config) { config.Beta = config.Beta[:3] })
			readers[i].keepReading(busy, hot[i%len(hot):])
			busy.running.Go(func() { announce(readers[i]) })
			time.Sleep(5 * second / time.Duration(len(readers)))
		}
		w.awaitCalm(readers)
	})
}

func (w *world) awaitCalm(clients []*client) {
	for began := w.now(); slices.ContainsFunc(clients, unsettled); time.Sleep(100 * ms) {
		require.Less(w.t, w.now()-began, 2*time.Minute, "the fleet never settled")
	}
}

func unsettled(c *client) bool {
	return slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool {
		return !h.Up || h.PendingHints > 0 || h.NeedsCleaning || h.OtherLists != ""
	})
}

// tabulate prints what the readers cost a server during a phase, on average and
// in its worst second. One request is left out for each Get; its bytes are not.
func (w *world) tabulate(name string, readers []*client, leftOut *client, phase func()) {
	sum := func() traffic {
		total := w.traffic(nil, w.servers)
		if leftOut != nil {
			total.add(w.traffic(leftOut, w.servers), -1)
		}
		return total
	}
	began, before, peak := w.now(), sum(), 0
	last, sampling := before, newCrowd()
	sampling.every(second, func(int) {
		now := sum()
		peak, last = max(peak, now.received-last.received), now
	})
	defer sampling.stop()
	phase()
	seconds, used := (w.now() - began).Seconds(), sum()
	used.add(before, -1)
	servers := float64(len(w.servers))
	gets := float64(len(readers)) * seconds / readEvery.Seconds()
	fmt.Printf("%5d clients, %-10s %5.1f s: per server %6.0f requests/s, %6.1f KiB/s in, %7.1f KiB/s out, %7.1f at the peak; in all %5.1f dials/s, %d listings\n",
		len(readers), name, seconds, (float64(used.requests)-gets)/seconds/servers, float64(used.sent)/kib/seconds/servers,
		float64(used.received)/kib/seconds/servers, float64(peak)/kib/servers, float64(used.dials)/seconds, used.listings)
}
