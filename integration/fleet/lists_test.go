//go:build go1.25

package fleet_test

import (
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// A change edits the list of a fleet of 3+3 servers. It may use a spare one.
type change func(c *highread.Config, spare string)

func removeOne(c *highread.Config, _ string)      { c.Beta = c.Beta[:2] }
func addOne(c *highread.Config, spare string)     { c.Beta = append(c.Beta, spare) }
func replaceOne(c *highread.Config, spare string) { c.Alpha[0] = spare }
func reweightOne(c *highread.Config, _ string)    { c.Alpha[0] += ":4" }
func swapClusters(c *highread.Config, _ string)   { c.Alpha, c.Beta = c.Beta, c.Alpha }

// takeTurns has each client in turn write all the keys, which all must then read.
func (r *rig) takeTurns(stage string, keys []string, clients ...*client) {
	r.t.Helper()
	for i, writer := range clients {
		value := fmt.Sprint(stage, ", from client ", i)
		r.set(writer, keys, value)
		r.requireValue(keys, value, clients...)
	}
}

func (r *rig) requireValue(keys []string, value string, readers ...*client) {
	r.t.Helper()
	for i, reader := range readers {
		for range 4 {
			require.Equal(r.t, len(keys), r.count(reader, keys, value), "keys for which client %d reads %q", i, value)
		}
	}
}

// incrementTogether shares 1,000 increments of ten counters among the clients, and requires that none is lost.
func (r *rig) incrementTogether(clients ...*client) {
	r.t.Helper()
	const increments = 1000
	counters := named("counter", 10)
	r.set(clients[0], counters, "0")
	var workers sync.WaitGroup
	for _, c := range clients {
		workers.Go(func() {
			for i := range increments / len(clients) {
				if _, err := c.Increment(ctx, counters[i%len(counters)], 1); !assert.NoError(r.t, err) {
					return
				}
			}
		})
	}
	workers.Wait()
	for _, c := range clients {
		found, err := c.GetMulti(ctx, counters)
		require.NoError(r.t, err)
		total := 0
		for _, value := range found {
			n, _ := strconv.Atoi(string(value))
			total += n
		}
		require.Equal(r.t, increments, total)
	}
}

func seesOtherLists(c *client) bool { return c.Health()[0].OtherLists != "" }

func TestClientsStayRightWhileTheirListsDiffer(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name   string
		speed  speed
		change change
	}{
		{"one lacks a beta server", quick, removeOne},
		{"alpha and beta are swapped", slow, swapClusters},
		{"one has a further server", slow, addOne},
		{"a server is replaced", slow, replaceOne},
		{"a server is reweighted", slow, reweightOne},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			var log logbook
			written, spare := named("key", 200), r.AddServer().Addr()
			newList := func(config *highread.Config) { c.change(config, spare) }
			before := r.NewClient(log.attach)
			stop := r.repeat(50*time.Millisecond, func() { settled(before) })
			r.set(before, written, "old")
			after := r.bystander(newList)
			r.set(after, written, "first")
			time.Sleep(othersLearnWithin)
			r.requireValue(written, "first", before, after)
			r.takeTurns("while they differ", written, before, after)

			r.until("both report the other's list", func() bool {
				return seesOtherLists(before) && seesOtherLists(after) && log.has("another list of servers")
			})
			require.Len(r.t, before.Lists(), 2)
			r.incrementTogether(before, after)

			r.set(before, written, "last")
			stop()
			require.NoError(r.t, before.Close())
			restarted := r.NewClient(newList)
			r.until("the old list is forgotten", func() bool {
				r.requireValue(written, "last", after, restarted)
				return settled(after) && settled(restarted) && !seesOtherLists(after) && !seesOtherLists(restarted)
			})
			r.requireValue(written, "last", after, restarted)
		}, highreadtest.Servers(3, 3))
	}
}

func TestANamedServerMovesToANewAddressClientByClient(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name            string
		restart, killed bool
	}{
		{"by restarts", true, false},
		{"by SetServers", false, false},
		{"by restarts, once the old one is dead", true, true},
		{"by SetServers, once the old one is dead", false, true},
	} {
		run(t, c.name, slow, func(r *rig) {
			written, from, to := named("key", 200), r.Beta()[0], r.AddServer()
			at := func(s *server) []string { return []string{"moving=" + s.Addr(), r.Beta()[1].Addr()} }
			start := func(s *server) *client {
				return r.bystander(func(config *highread.Config) { config.Beta = at(s) })
			}
			clients := []*client{start(from), start(from), start(from)}
			r.takeTurns("before", written, clients...)
			if c.killed {
				from.Kill()
			}
			for i := range clients {
				if c.restart {
					require.NoError(r.t, clients[i].Close())
					clients[i] = start(to)
				} else {
					require.NoError(r.t, clients[i].SetServers(highread.Beta, at(to)...))
				}
				for j, writer := range clients {
					value := fmt.Sprintf("from client %d, when %d had moved", j, i+1)
					r.set(writer, written, value)
					time.Sleep(othersLearnWithin)
					r.requireValue(written, value, clients...)
				}
			}
			r.until("the new server is believed", func() bool { return settled(clients[0]) })
			r.takeTurns("after", written, clients...)
		})
	}
}
