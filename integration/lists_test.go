//go:build go1.25

package integration_test

import (
	"fmt"
	"strconv"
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
func takeTurns(t *testing.T, stage string, keys []string, clients ...*client) {
	t.Helper()
	for i, writer := range clients {
		value := fmt.Sprint(stage, ", from client ", i)
		setAll(t, writer, keys, value)
		requireByAll(t, keys, value, clients...)
	}
}

func requireByAll(t *testing.T, keys []string, value string, readers ...*client) {
	t.Helper()
	for _, reader := range readers {
		requireAll(t, reader, keys, value)
	}
}

// incrementTogether shares 200 increments of ten counters among the clients, and requires that none is lost.
func incrementTogether(t *testing.T, clients ...*client) {
	t.Helper()
	const increments = 200
	counters := named("counter", 10)
	setAll(t, clients[0], counters, "0")
	together(len(clients), func(worker int) {
		for i := range increments / len(clients) {
			if _, err := clients[worker].Increment(ctx, counters[i%len(counters)], 1); !assert.NoError(t, err) {
				return
			}
		}
	})
	for _, c := range clients {
		found, err := c.GetMulti(ctx, counters)
		require.NoError(t, err)
		total := 0
		for _, value := range found {
			n, _ := strconv.Atoi(string(value))
			total += n
		}
		require.Equal(t, increments, total)
	}
}

func TestClientsStayRightWhileTheirListsDiffer(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name   string
		venue  venue
		change change
	}{
		{"one lacks a beta server", virtualUnlessCI, removeOne},
		{"alpha and beta are swapped", virtualUnlessFull, swapClusters},
		{"one has a further server", virtualUnlessFull, addOne},
		{"a server is replaced", virtualUnlessFull, replaceOne},
		{"a server is reweighted", virtualUnlessFull, reweightOne},
	} {
		drillCase(t, c.name, c.venue, func(t *testing.T, f *fleet) {
			var log logbook
			written, spare := named("key", sized(200, 60)), f.AddServer().Addr()
			newList := func(config *highread.Config) { c.change(config, spare) }
			before := f.NewClient(log.install)
			stop := repeat(t, 50*time.Millisecond, func() { use(before) })
			setAll(t, before, written, "old")
			after := bystander(t, f, newList)
			setAll(t, after, written, "first")
			time.Sleep(othersLearnWithin)
			requireByAll(t, written, "first", before, after)
			takeTurns(t, "while they differ", written, before, after)

			eventually(t, "both report the other's list", func() bool {
				return seesOtherLists(before) && seesOtherLists(after) && log.count("another list of servers") > 0
			})
			require.Len(t, before.Lists(), 2)
			incrementTogether(t, before, after)

			setAll(t, before, written, "last")
			stop()
			require.NoError(t, before.Close())
			restarted := f.NewClient(newList)
			eventually(t, "the old list is forgotten", func() bool {
				requireByAll(t, written, "last", after, restarted)
				return settled(after) && settled(restarted) && !seesOtherLists(after) && !seesOtherLists(restarted)
			})
			requireByAll(t, written, "last", after, restarted)
		}, namespaced, highreadtest.Servers(3, 3))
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
		drillCase(t, c.name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			written, from, to := named("key", sized(200, 30)), f.Beta()[0], f.AddServer()
			at := func(s *server) []string { return []string{"moving=" + s.Addr(), f.Beta()[1].Addr()} }
			start := func(s *server) *client {
				return bystander(t, f, func(config *highread.Config) { config.Beta = at(s) })
			}
			clients := []*client{start(from), start(from), start(from)}
			takeTurns(t, "before", written, clients...)
			if c.killed {
				from.Kill()
			}
			for i := range clients {
				if c.restart {
					require.NoError(t, clients[i].Close())
					clients[i] = start(to)
				} else {
					require.NoError(t, clients[i].SetServers(highread.Beta, at(to)...))
				}
				for j, writer := range clients {
					value := fmt.Sprintf("from client %d, when %d had moved", j, i+1)
					setAll(t, writer, written, value)
					time.Sleep(othersLearnWithin)
					requireByAll(t, written, value, clients...)
				}
			}
			eventually(t, "the new server is believed", func() bool { return settled(clients[0]) })
			takeTurns(t, "after", written, clients...)
		}, namespaced)
	}
}
