package main

import (
	"context"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestStatusExitsWithOneWhileAServerInUseIsDown(t *testing.T) {
	fleet, _, sh := startFleet(t)
	got := sh.run(t.Context(), "status")
	assert.Equal(t, exitOK, got.code)
	for _, s := range fleet.Servers() {
		assert.Regexp(t, s.Addr()+`\) +normal +up +0 +1\.\d`, got.out)
	}

	dead := fleet.Beta()[1]
	dead.Kill()
	got = sh.run(t.Context(), "status")
	assert.Equal(t, exitNo, got.code)
	assert.Regexp(t, dead.Addr()+`\) +normal +down`, got.out)
	assert.Contains(t, got.out, "beta 2 ("+dead.Addr()+"): connecting failed")
	assert.Equal(t, exitOK, sh.run(t.Context(), "status", "--beta-type=off").code)
}

func TestStatusAsJSONShowsTheHintsThatOtherClientsLeft(t *testing.T) {
	fleet, client, sh := startFleet(t)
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
	assert.Subset(t, server["stats"], map[string]any{"items": 0.0, "limit_bytes": float64(64 << 20)})
	delete(server, "stats")
	assert.Equal(t, map[string]any{
		"cluster": "alpha", "number": 2.0, "name": addr, "addr": addr, "type": "normal", "state": "up", "pending_hints": 1.0,
	}, server)
}

func TestStatusAndCheckExitWithOneWhileAServerNeedsCleaning(t *testing.T) {
	fleet, client, sh := startFleet(t)
	client.Cut(fleet.Alpha()[1])
	require.NoError(t, client.Flush(t.Context(), highread.WholeServers()))
	for _, command := range []string{"status", "check"} {
		got := sh.run(t.Context(), command)
		assert.Equal(t, exitNo, got.code)
		assert.Regexp(t, fleet.Alpha()[1].Addr()+`.*needs.cleaning`, got.out+got.err)
	}
}

func TestWatchFollowsTheFleetUntilInterrupted(t *testing.T) {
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

	require.NoError(t, (&statusCommand{JSON: true}).print(con.out, &now))
	var decoded snapshot
	require.NoError(t, json.Unmarshal([]byte(text.String()), &decoded))
	assert.Equal(t, said, decoded.Servers[0].Stats.Version)

	require.NoError(t, (&statusCommand{}).print(con.out, &now))
	con.warn("%s", said)
	assert.Regexp(t, `^[ -~\n]+$`, text.String())
}
