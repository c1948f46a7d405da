package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/model"
)

func TestStatusExitsWithOneWhileAServerInUseIsDown(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t, highreadtest.RealIfInstalled())
	got := sh.run(t.Context(), "status")
	assert.Equal(t, exitOK, got.code)
	for _, s := range fleet.Servers() {
		assert.Regexp(t, `normal +up +0 +`+s.Addr(), got.out)
	}
	assert.Regexp(t, `beta 2 +1\.\d`, got.out)

	dead := fleet.Beta()[1]
	dead.Kill()
	got = sh.run(t.Context(), "status")
	assert.Equal(t, exitNo, got.code)
	assert.Regexp(t, `beta 2 +normal +down +0 +`+dead.Addr(), got.out)
	assert.Contains(t, got.out, "beta 2 ("+dead.Addr()+"): connecting failed")
	assert.Equal(t, exitOK, sh.run(t.Context(), "status", "--beta-type=off").code)
}

func TestStatusAsJSONShowsTheHintsThatOtherClientsLeft(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t, highreadtest.RealIfInstalled())
	require.NoError(t, client.Set(t.Context(), "k", []byte("old"), 0))
	client.Cut(fleet.Alpha()[1])
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))

	got := sh.run(t.Context(), "status", "--json")
	require.Equal(t, exitOK, got.code)
	var decoded struct {
		Healthy bool
		Servers []map[string]any
	}
	require.NoError(t, json.Unmarshal([]byte(got.out), &decoded))
	assert.True(t, decoded.Healthy)
	require.Len(t, decoded.Servers, 4)
	server, addr := decoded.Servers[1], fleet.Alpha()[1].Addr()
	assert.Subset(t, server["stats"], map[string]any{"items": 4.0, "limit_bytes": float64(64 << 20)})
	delete(server, "stats")
	assert.Equal(t, map[string]any{
		"cluster": "alpha", "number": 2.0, "name": addr, "addr": addr, "type": "normal", "state": "up", "pending_hints": 1.0,
	}, server)
}

func TestARollingRestartThatWaitsForStatusLosesNoKey(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t, highreadtest.RealIfInstalled(), highreadtest.Servers(1, 1))
	sessions := map[string][]byte{}
	for n := range 500 {
		sessions[fmt.Sprint("session", n)] = []byte("unread")
	}
	require.NoError(t, client.SetMulti(t.Context(), sessions, time.Hour))
	require.NoError(t, client.Close())
	for _, s := range fleet.Servers() {
		s.Restart()
		got := sh.run(t.Context(), "status")
		assert.Equal(t, exitOK, got.code)
		assert.Contains(t, got.out, s.Addr()+"): it lacks keys, and is 0% refilled")
		got = sh.run(t.Context(), "status", "--wait")
		require.Equal(t, exitOK, got.code, got.err)
		assert.NotContains(t, got.out, "refilled")
	}
	found, err := fleet.NewClient().GetMulti(t.Context(), slices.Collect(maps.Keys(sessions)))
	require.NoError(t, err)
	assert.Equal(t, sessions, found)
}

func TestStatusDoesNotWaitForAServerThatCannotBeRefilled(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t, highreadtest.RealIfInstalled(), highreadtest.Args("-X"))
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	require.NoError(t, client.Close())
	fleet.Alpha()[0].Restart()
	got := sh.run(t.Context(), "status", "--wait")
	assert.Equal(t, exitNo, got.code)
	assert.Contains(t, got.out, "it cannot be refilled")
	assert.Contains(t, got.out, "-X")
}

func TestStatusGoesOnWaitingForARefillThatADeadServerHoldsUp(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t, highreadtest.Servers(1, 1))
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	require.NoError(t, client.Close())
	fleet.Alpha()[0].Restart()
	sh.run(t.Context(), "set", "k", "v") // so that the restart is on record
	fleet.Beta()[0].Kill()
	revive := sync.OnceFunc(fleet.Beta()[0].Restart)
	sh.onOutput = func(text string) {
		if strings.Contains(text, "highread: alpha 1 (") {
			revive()
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	got := sh.run(ctx, "status", "--wait", "--interval=200ms")
	assert.Equal(t, exitOK, got.code, got.err)
	assert.Contains(t, got.err, "it is down, and may have keys")
}

func TestStatusAndCheckExitWithOneWhileAServerNeedsCleaning(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t)
	client.Cut(fleet.Alpha()[1])
	require.NoError(t, client.Flush(t.Context(), highread.WholeServers()))
	for _, command := range []string{"status", "check"} {
		got := sh.run(t.Context(), command)
		assert.Equal(t, exitNo, got.code)
		assert.Regexp(t, `alpha 2 .*needs.cleaning`, got.out+got.err)
	}
}

func TestWatchFollowsTheFleetUntilInterrupted(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
	defer interrupt()
	sh.onOutput = func(text string) {
		if fleet.Beta()[0].Kill(); strings.Contains(text, `"down"`) {
			interrupt()
		}
	}
	got := sh.run(ctx, "status", "--watch", "--json", "--interval=10ms")
	assert.Equal(t, exitOK, got.code)
	lines := strings.Split(strings.TrimSpace(got.out), "\n")
	assert.Contains(t, lines[0], `"healthy":true`)
	assert.Contains(t, lines[len(lines)-1], `"healthy":false`)
}

func TestWhatAServerSaysCannotDriveATerminal(t *testing.T) {
	const said = "1.6\x1b]0;x\a\u009b\x7f\U000e0001"
	now := snapshot{Servers: []serverStatus{{Error: said, Stats: &figures{Version: said}}}}
	var text strings.Builder
	con := console{out: &stream{to: &text, terminal: true}, err: &stream{to: &text, terminal: true}}

	con.out.printJSON(&now)
	var decoded snapshot
	require.NoError(t, json.Unmarshal([]byte(text.String()), &decoded))
	assert.Equal(t, said, decoded.Servers[0].Stats.Version)

	now.print(&con)
	con.warn("%s", said)
	assert.Regexp(t, `^[ -~\n]+$`, text.String())
}

func TestStatusFitsEightyColumnsAndLeavesNothingOut(t *testing.T) {
	for _, host := range []string{"10.0.1.1", "sessions-production.a1b2c3.0001.use1.cache.example.test", strings.Repeat("long.", 40)} {
		addr := host + ":11211"
		server := serverStatus{
			Type: highread.ClusterWriteOnly, State: stateDirty, PendingHints: 45000, Error: "connecting failed: dial tcp " + addr + ": connect: connection refused",
			Stats: &figures{Version: "1.6.45", UptimeSeconds: 4e7, Items: 3e9, Bytes: 1 << 38, LimitBytes: 1 << 39, Evictions: 9e12, Connections: 65000},
		}
		server.Cluster, server.Number, server.Name, server.Addr = highread.Alpha, 12, "first", addr
		var text strings.Builder
		printStatus(&stream{to: &text}, &snapshot{
			Servers: []serverStatus{server}, WrongList: true,
			Lists: []model.List{{ID: "0123abcd", InUse: true, Tool: true, Difference: "lacks beta " + addr + ", adds beta 2." + addr}},
		})
		for line := range strings.Lines(text.String()) {
			assert.LessOrEqual(t, len(strings.TrimSuffix(line, "\n")), 80, line)
		}
		assert.Contains(t, strings.Join(strings.Fields(text.String()), ""), "45000first="+addr)
		assert.Contains(t, strings.Join(strings.Fields(text.String()), ""), "lacksbeta"+addr+",addsbeta2."+addr)
		assert.Regexp(t, `alpha 12 +1.6.45 +462d23h +3000000000 +256.0/512 GiB +9000000000000 +65000\n`, text.String())
	}
}
