package operations_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
)

func startFleet(t *testing.T, options ...highreadtest.Option) (*highreadtest.Fleet, *highreadtest.Client) {
	t.Helper()
	return highreadtest.New(t, append(options, drill.Servers(),
		highreadtest.Configure(func(c *highread.Config) { c.Namespace, c.Timeout = "app:", 10*time.Second }))...)
}

func startThreeClients(t *testing.T, options ...highreadtest.Option) (*highreadtest.Fleet, *traffic) {
	t.Helper()
	fleet, first := startFleet(t, options...)
	return fleet, startTraffic(t, []*highreadtest.Client{first, fleet.NewClient(), fleet.NewClient()})
}

func addresses(servers ...*highreadtest.Server) (all []string) {
	for _, s := range servers {
		all = append(all, s.Addr())
	}
	return all
}

// rollOut begins the runbook: it gives a new list to one client at a time.
func (tr *traffic) rollOut(name string, change func(client int) error) {
	tr.t.Helper()
	tr.unnoticed.Store(true)
	for i := range tr.clients {
		tr.step(fmt.Sprintf("%s, client %d", name, i+1), func() {
			require.NoError(tr.t, change(i))
			if i == 0 {
				tr.awaitEveryClient(func(c *highreadtest.Client) bool { return c.Health()[0].OtherLists != "" })
				tr.unnoticed.Store(false)
			}
		})
	}
}

func (tr *traffic) awaitEveryClient(condition func(*highreadtest.Client) bool) {
	tr.t.Helper()
	for _, c := range tr.clients {
		require.Eventually(tr.t, func() bool { return condition(c) }, patience, 10*time.Millisecond)
	}
}

// setServers rolls a list out to the running clients, as discovery does.
func (tr *traffic) setServers(changed highread.Cluster, servers ...*highreadtest.Server) {
	tr.t.Helper()
	tr.rollOut("new "+string(changed), func(i int) error { return tr.clients[i].SetServers(changed, addresses(servers...)...) })
}

func (tr *traffic) setType(changed highread.Cluster, use highread.ClusterType) {
	tr.t.Helper()
	tr.onEachClient(string(changed)+" "+string(use), func(c *highreadtest.Client) error { return c.SetClusterType(changed, use) })
}

// warm ends the runbook, and checks that every key then has all its copies.
func (tr *traffic) warm(from highread.Cluster) {
	t, operator := tr.t, tr.clients[0]
	t.Helper()
	tr.step("warm from "+string(from), func() {
		report, err := operator.Warm(t.Context(), from)
		require.NoError(t, err)
		assert.Positive(t, report.Repaired)
	})
	tr.step("check", func() {
		// A write that a busy machine holds up halfway looks like a difference, but not in every run.
		var report highread.Report
		for range 5 {
			var err error
			report, err = operator.Check(t.Context())
			require.NoError(t, err)
			if report.Missing+report.Differing == 0 {
				break
			}
		}
		assert.Zero(t, report.Missing+report.Differing, "%+v", report)
		assert.GreaterOrEqual(t, report.Keys, coldKeys)
	})
}

func kill(servers ...*highreadtest.Server) func() {
	return func() {
		for _, s := range servers {
			s.Kill()
		}
	}
}

func TestReplacingBothClustersUnderTrafficLosesNothingAndServesNothingStale(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		fleet, tr := startThreeClients(t)

		tr.setServers(highread.Beta, fleet.AddServer(), fleet.AddServer())
		tr.warm(highread.Alpha)
		tr.step("stop the old beta", kill(fleet.Beta()...))
		tr.setServers(highread.Alpha, fleet.AddServer(), fleet.AddServer())
		tr.warm(highread.Beta)
		tr.step("stop the old alpha", kill(fleet.Alpha()...))
		tr.readColdKeys()
	})
}

// addUsedServer starts a server that has been in the fleet before, and still has what it held.
func addUsedServer(t *testing.T, fleet *highreadtest.Fleet) *highreadtest.Server {
	t.Helper()
	added := fleet.AddServer()
	for i := 0; i < hotKeys+coldKeys; i += 6 {
		require.Equal(t, "STORED\r\n", added.Command("set app:"+keyName(i)+" 0 0 2\r\n-1"))
	}
	return added
}

func TestRollingAListOutByRestartsServesNothingStale(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		fleet, tr := startThreeClients(t, highreadtest.Servers(2, 3))
		beta := fleet.Beta()
		next := addresses(beta[1], beta[2], addUsedServer(t, fleet))

		tr.rollOut("restart with a new beta", func(i int) error {
			return tr.restart(i, fleet.NewClient(func(c *highread.Config) { c.Beta = next }))
		})
		tr.warm(highread.Alpha)
		tr.step("stop the removed server", kill(beta[0]))
		tr.setType(highread.Alpha, highread.ClusterWriteOnly) // so that beta alone is read
		tr.readColdKeys()
	})
}

func TestRollingAListOutWhileItsClusterIsWriteOnlyServesNothingStale(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		fleet, tr := startThreeClients(t, highreadtest.Servers(2, 3))
		beta := fleet.Beta()

		tr.setType(highread.Beta, highread.ClusterWriteOnly)
		next := addresses(beta[1], beta[2], addUsedServer(t, fleet))
		tr.onEachClient("new beta", func(c *highreadtest.Client) error { return c.SetServers(highread.Beta, next...) })
		tr.step("cleaned on every client", func() {
			tr.awaitEveryClient(func(c *highreadtest.Client) bool {
				return !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool { return h.NeedsCleaning || h.PendingHints > 0 })
			})
		})
		tr.warm(highread.Alpha)
		tr.setType(highread.Beta, highread.ClusterNormal)
		tr.step("stop the removed server", kill(beta[0]))
		tr.setType(highread.Alpha, highread.ClusterWriteOnly) // so that beta alone is read
		tr.readColdKeys()
	})
}
