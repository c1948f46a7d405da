//go:build go1.25

package integration_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// A runbook takes three busy clients through the steps in docs/operations.md.
type runbook struct{ *traffic }

func startRunbook(t *testing.T, f *fleet) runbook {
	return runbook{startTraffic(t, f, 3, 20*time.Millisecond)}
}

func addresses(servers ...*server) (all []string) {
	for _, s := range servers {
		all = append(all, s.Addr())
	}
	return all
}

// onEachClient makes a change on one client at a time, with traffic between.
func (r runbook) onEachClient(name string, change func(client int)) {
	r.t.Helper()
	for i := range r.clients {
		r.step(fmt.Sprintf("%s, client %d", name, i+1), func() { change(i) })
	}
}

// rollOut gives a new list to one client at a time. Reads may be a second behind until all have noticed it.
func (r runbook) rollOut(name string, change func(client int)) {
	r.t.Helper()
	r.lenient.Store(true)
	r.onEachClient(name, func(i int) {
		change(i)
		if i > 0 {
			return
		}
		for _, c := range r.clients {
			eventually(r.t, "every client has noticed the list", func() bool { return seesOtherLists(c) })
		}
		r.lenient.Store(false)
	})
}

// setServers rolls a list out to the running clients, as discovery does.
func (r runbook) setServers(changed highread.Cluster, servers ...*server) {
	r.t.Helper()
	r.rollOut("new "+string(changed), func(i int) { require.NoError(r.t, r.clients[i].SetServers(changed, addresses(servers...)...)) })
}

func (r runbook) setType(changed highread.Cluster, to highread.ClusterType) {
	r.t.Helper()
	r.onEachClient(string(changed)+" "+string(to), func(i int) { require.NoError(r.t, r.clients[i].SetClusterType(changed, to)) })
}

// warm copies the keys, and checks that each then has all its copies.
func (r runbook) warm(from highread.Cluster) {
	t, operator := r.t, r.clients[0]
	t.Helper()
	r.step("warm from "+string(from), func() {
		report, err := operator.Warm(ctx, from)
		require.NoError(t, err)
		assert.Positive(t, report.Repaired)
	})
	r.step("check", func() {
		// A write that is under way looks like a difference, so none may be.
		for _, lock := range r.writing {
			lock <- struct{}{}
			defer func() { <-lock }()
		}
		report, err := operator.Check(ctx)
		require.NoError(t, err)
		assert.Equal(t, len(r.keys), report.Keys)
		assert.Zero(t, report.Missing+report.Differing, "%+v", report)
	})
}

func (r runbook) stop(name string, servers ...*server) {
	r.t.Helper()
	r.step("stop "+name, func() {
		for _, s := range servers {
			s.Kill()
		}
	})
}

// addUsedServer starts a server that has been in the fleet before, and still has what it held.
func (r runbook) addUsedServer(f *fleet) *server {
	var commands strings.Builder
	for i := 0; i < len(r.keys); i += 3 {
		fmt.Fprintf(&commands, "set %s 0 0 2 noreply\r\n-1\r\n", namespace+r.keys[i])
	}
	added := f.AddServer()
	require.Empty(r.t, added.Command(commands.String()))
	return added
}

// The runbook stops the old servers once Warm has returned, so it must pass over no key.
func TestWarmWaitsForAServerThatComesIntoDoubtMeanwhile(t *testing.T) {
	race.Skip(t)
	t.Parallel()
	for name, index := range map[string]int{"a source": 0, "a target": 2} {
		drillCase(t, name, virtual, func(t *testing.T, f *fleet) {
			operator, other, keys := f.NewClient(), f.NewClient(), named("key", 200)
			setAll(t, other, keys, "value")
			for _, key := range keys {
				for _, s := range f.Beta() {
					s.Command("delete " + key)
				}
			}
			warmed := make(chan error, 1)
			go func() { warmed <- second(operator.Warm(ctx, highread.Alpha, highread.Rate(50))) }()
			time.Sleep(500 * time.Millisecond)
			away := f.Servers()[index]
			other.Cut(away)
			setAll(t, other, []string{"missed"}, "new")
			require.NoError(t, other.Close())
			for _, holder := range others(f, away) {
				holder.Command("delete ~hr~hints1") // so all of its keys are doubted
			}
			require.NoError(t, <-warmed)
			for _, key := range keys {
				for _, s := range f.Beta() {
					require.True(t, holds(s, key, "value"), key)
				}
			}
		})
	}
}

func TestRunbookReplacingBothClustersUnderTrafficLosesNothingAndServesNothingStale(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		r := startRunbook(t, f)
		r.setServers(highread.Beta, f.AddServer(), f.AddServer())
		r.warm(highread.Alpha)
		r.stop("the old beta", f.Beta()...)
		r.setServers(highread.Alpha, f.AddServer(), f.AddServer())
		r.warm(highread.Beta)
		r.stop("the old alpha", f.Alpha()...)
		r.readColdKeys()
	}, namespaced)
}

func TestRunbookRollingAListOutByRestartsServesNothingStale(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r, beta := startRunbook(t, f), f.Beta()
		next := addresses(beta[1], beta[2], r.addUsedServer(f))
		r.rollOut("restart with a new beta", func(i int) { r.restart(i, f.NewClient(func(c *highread.Config) { c.Beta = next })) })
		r.warm(highread.Alpha)
		r.stop("the removed server", beta[0])
		r.setType(highread.Alpha, highread.ClusterWriteOnly) // so that beta alone is read
		r.readColdKeys()
	}, namespaced, highreadtest.Servers(2, 3))
}

func TestRunbookRollingAListOutWhileItsClusterIsWriteOnlyServesNothingStale(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r, beta := startRunbook(t, f), f.Beta()
		r.setType(highread.Beta, highread.ClusterWriteOnly)
		next := addresses(beta[1], beta[2], r.addUsedServer(f))
		r.onEachClient("new beta", func(i int) { require.NoError(t, r.clients[i].SetServers(highread.Beta, next...)) })
		r.step("cleaned on every client", func() { awaitSettled(t, r.clients...) })
		r.warm(highread.Alpha)
		r.setType(highread.Beta, highread.ClusterNormal)
		r.stop("the removed server", beta[0])
		r.setType(highread.Alpha, highread.ClusterWriteOnly) // so that beta alone is read
		r.readColdKeys()
	}, namespaced, highreadtest.Servers(2, 3))
}
