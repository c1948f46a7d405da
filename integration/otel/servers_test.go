package otel_test

import (
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadotel"
)

func TestAServersFailureAndRecoveryShowInItsMetricsAndInTheUsersHooks(t *testing.T) {
	var changes, missed atomic.Int64
	r := newRig(t, highreadotel.Options{}, highread.Hooks{
		OnStateChange: func(highread.StateChange) { changes.Add(1) },
		OnMissedWrite: func(highread.MissedWrite) { missed.Add(1) },
	})
	ctx, victim := t.Context(), r.fleet.Beta()[0]
	of := func(name string, having ...string) float64 {
		return r.sum("highread.server."+name, append(having, "highread.cluster=beta", "highread.server="+victim.Addr())...)
	}
	require.NoError(t, r.client.Set(ctx, "key", []byte("old"), 0))
	assert.EqualValues(t, 4, r.sum("highread.server.up"))
	assert.Positive(t, of("connections"))

	victim.Kill()
	r.eventually("the server is reported down", func() bool {
		return r.client.Set(ctx, "key", []byte("new"), 0) == nil &&
			of("up") == 0 && of("backoff") > 0 && of("errors") > 0 && of("pending_hints") > 0 && of("missed_writes") > 0 &&
			of("state_changes", "highread.server.state=down") > 0 && changes.Load() > 0 && missed.Load() > 0
	})
	assert.EqualValues(t, 3, r.sum("highread.server.up"))

	victim.Restart()
	r.eventually("the server is reported up and repaired", func() bool {
		_, err := r.client.Get(ctx, "key")
		return err == nil && of("up") == 1 && of("pending_hints") == 0 && of("repairs") > 0 &&
			of("state_changes", "highread.server.state=up") > 0
	})
}

func TestListsOfServersShowInTheMetricsUntilTheyAgree(t *testing.T) {
	t.Parallel()
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	ctx, lacking, other := t.Context(), r.fleet.Beta()[1].Addr(), r.fleet.NewClient()
	bothWrite := func() bool { return r.client.Set(ctx, "a", nil, 0) == nil && other.Set(ctx, "b", nil, 0) == nil }
	require.NoError(t, other.RemoveServers(lacking))
	r.eventually("the other list is reported", func() bool { return bothWrite() && r.sum("highread.other_lists") == 1 })
	assert.EqualValues(t, 1, r.sum("highread.list.info", "highread.list.own=true", "highread.list="+r.client.Lists()[0].ID))
	assert.EqualValues(t, 1, r.sum("highread.list.info",
		"highread.list.own=false", "highread.list.tool=false", "highread.list.difference=lacks beta "+lacking))

	require.NoError(t, other.AddServers(highread.Beta, lacking))
	r.eventually("the lists agree", func() bool { return bothWrite() && r.sum("highread.other_lists") == 0 })
	assert.Contains(t, r.collect(), "highread.other_lists")
	assert.EqualValues(t, 1, r.sum("highread.list.info"))

	require.NoError(t, r.client.Close())
	assert.Zero(t, r.sum("highread.list.info"))
}

func TestACopyThatDiffersIsCountedAgainstItsServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	require.NoError(t, r.client.Set(t.Context(), "key", []byte("v"), 0))
	drifted := r.fleet.Copies("key")[3]
	drifted.Command("set ns:key 0 0 1\r\nx")
	r.eventually("the difference is counted", func() bool {
		_, err := r.client.Get(t.Context(), "key")
		return err == nil && r.sum("highread.server.differed", "highread.server="+drifted.Addr()) == 1 && r.sum("highread.server.compared") >= 4
	})
	assert.EqualValues(t, 1, r.sum("highread.server.differed"))
}

func TestHiddenErrorsAreCountedAndPassedOn(t *testing.T) {
	var hidden atomic.Int64
	r := newRig(t, highreadotel.Options{}, highread.Hooks{OnError: func(highread.HiddenError) { hidden.Add(1) }})
	r.killAll()
	_, err := r.client.Get(t.Context(), "key", highread.MissOnError())
	require.ErrorIs(t, err, highread.ErrMiss)
	assert.EqualValues(t, 1, r.sum("highread.hidden_errors", "db.operation.name=Get", "error.type=unavailable"))
	assert.EqualValues(t, 1, hidden.Load())
}

func TestServerMetricsFollowTheClientsNameListAndModesUntilClose(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	kept, removed := r.fleet.Alpha()[0].Addr(), r.fleet.Alpha()[1].Addr()
	require.EqualValues(t, 4, r.sum("highread.server.info", "highread.client=shop", "highread.server.mode=active"))

	r.client.SetClusterName("store")
	require.NoError(t, r.client.RemoveServers(removed))
	require.NoError(t, r.client.SetServerMode(kept, highread.ServerWriteOnly))
	require.NoError(t, r.client.SetClusterType(highread.Beta, highread.ClusterFallback))
	assert.EqualValues(t, 3, r.sum("highread.server.info"))
	assert.EqualValues(t, 1, r.sum("highread.server.info", "highread.client=store", "highread.server.address="+kept, "highread.server.mode=write-only"))
	assert.EqualValues(t, 2, r.sum("highread.server.info", "highread.cluster.type=fallback"))

	require.NoError(t, r.client.Close())
	assert.Zero(t, r.sum("highread.server.info"))
}

func TestNewWorksWithNoProvidersAndRefusesABadConfig(t *testing.T) {
	client, err := highreadotel.New(highread.Config{}, highreadotel.Options{})
	require.NoError(t, err)
	_, err = client.Get(t.Context(), "key")
	require.ErrorIs(t, err, highread.ErrNoServers)
	require.NoError(t, client.Close())

	_, err = highreadotel.New(highread.Config{MinCopies: 5}, highreadotel.Options{})
	assert.ErrorContains(t, err, "MinCopies")
}

func TestAServersCountersHaveSeriesBeforeTheirFirstEvent(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	for servers := 4; servers <= 5; servers++ {
		collected := r.collect()
		for name, each := range map[string]int{"state_changes": 2, "missed_writes": 1} {
			counter, _ := collected["highread.server."+name].Data.(metricdata.Sum[int64])
			assert.Len(t, counter.DataPoints, each*servers, name)
			assert.Zero(t, r.sum("highread.server."+name))
		}
		require.NoError(t, r.client.AddServers(highread.Beta, r.fleet.AddServer().Addr()))
	}
}
