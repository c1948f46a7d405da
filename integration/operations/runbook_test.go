package operations_test

import (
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

// changeList is the runbook: it gives one cluster a new list of servers, filled from the other.
func changeList(t *testing.T, tr *traffic, changed, other highread.Cluster, servers ...*highreadtest.Server) {
	t.Helper()
	var addresses []string
	for _, s := range servers {
		addresses = append(addresses, s.Addr())
	}
	name, operator := string(changed), tr.clients[0]

	tr.onEachClient(name+" write-only", func(c *highreadtest.Client) error { return c.SetClusterType(changed, highread.ClusterWriteOnly) })
	tr.onEachClient(name+" new list", func(c *highreadtest.Client) error { return c.SetServers(changed, addresses...) })
	tr.step(name+" cleaned on every client", func() {
		for _, c := range tr.clients {
			require.Eventually(t, func() bool {
				return !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool { return h.NeedsCleaning || h.PendingHints > 0 })
			}, patience, 10*time.Millisecond)
		}
	})
	tr.step(name+" warm", func() {
		report, err := operator.Warm(t.Context(), other)
		require.NoError(t, err)
		assert.Positive(t, report.Repaired)
	})
	tr.step(name+" check", func() {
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
	tr.onEachClient(name+" normal", func(c *highreadtest.Client) error { return c.SetClusterType(changed, highread.ClusterNormal) })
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

		changeList(t, tr, highread.Beta, highread.Alpha, fleet.AddServer(), fleet.AddServer())
		tr.step("stop the old beta", kill(fleet.Beta()...))
		changeList(t, tr, highread.Alpha, highread.Beta, fleet.AddServer(), fleet.AddServer())
		tr.step("stop the old alpha", kill(fleet.Alpha()...))
		tr.readColdKeys()
	})
}

func TestRollingAListOutOneClientAtATimeServesNothingStale(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		fleet, tr := startThreeClients(t, highreadtest.Servers(2, 3))
		beta, added := fleet.Beta(), fleet.AddServer()
		// The added server has been in the fleet before, and still has what it held.
		for i := range len(tr.keys) / 6 {
			require.Equal(t, "STORED\r\n", added.Command("set app:"+keyName(6*i)+" 0 0 2\r\n-1"))
		}

		changeList(t, tr, highread.Beta, highread.Alpha, beta[1], beta[2], added)
		tr.step("stop the removed server", kill(beta[0]))
		tr.onEachClient("read beta alone", func(c *highreadtest.Client) error {
			return c.SetClusterType(highread.Alpha, highread.ClusterWriteOnly)
		})
		tr.readColdKeys()
	})
}
