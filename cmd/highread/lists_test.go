package main

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

// withoutABetaServer returns a shell whose list lacks beta's second server.
func (s shell) withoutABetaServer(fleet *highreadtest.Fleet) shell {
	s.flags = slices.Clone(s.flags)
	s.flags[slices.Index(s.flags, "--beta")+1] = fleet.Beta()[0].Addr()
	return s
}

func itemsEverStored(fleet *highreadtest.Fleet) (n uint64) {
	for _, s := range fleet.Servers() {
		n += s.Stat("total_items")
	}
	return n
}

func TestNoCommandWritesWithAListThatNoServiceUses(t *testing.T) {
	t.Parallel()
	fleet, service, right := startFleet(t)
	ctx, wrong := t.Context(), right.withoutABetaServer(fleet)
	require.NoError(t, service.Set(ctx, "k", []byte("v"), 0))
	require.NoError(t, service.Close())
	before := itemsEverStored(fleet)
	for _, args := range [][]string{
		{"set", "k", "x"}, {"copy", "k", "k2"}, {"delete", "k"}, {"check", "--repair"}, {"warm", "--from=alpha"},
		{"flush", "-y"}, {"flush", "-y", "--whole-servers"},
	} {
		got := wrong.run(ctx, args...)
		assert.Equal(t, exitUsage, got.code, args)
		assert.Regexp(t, "adds beta "+fleet.Beta()[1].Addr()+".*--force", got.err, args)
	}
	assert.Equal(t, exitUsage, right.run(ctx, "--beta-type=off", "delete", "k").code)
	assert.Equal(t, before, itemsEverStored(fleet), "not even its list was stored")
	assert.Equal(t, outcome{exitOK, "v", ""}, wrong.run(ctx, "get", "k"))

	assert.Equal(t, exitOK, wrong.run(ctx, "set", "k", "forced", "--force").code)
	assert.Equal(t, "forced", right.run(ctx, "get", "k").out)
	assert.Equal(t, exitUsage, wrong.run(ctx, "set", "k", "x").code, "a forced write does not make its list a service's")
	assert.Equal(t, exitOK, right.run(ctx, "set", "k", "x").code)
}

func TestSlowServersDoNotLetAWrongListThrough(t *testing.T) {
	t.Parallel()
	fleet, service, sh := startFleet(t)
	require.NoError(t, service.Set(t.Context(), "k", []byte("v"), 0))
	for _, s := range fleet.Servers() {
		s.Freeze()
		defer time.AfterFunc(time.Second, s.Thaw).Stop()
	}
	assert.Equal(t, exitUsage, sh.withoutABetaServer(fleet).run(t.Context(), "delete", "k").code)
}

func TestAListThatOnlyToolsHaveUsedRefusesNothing(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	assert.Equal(t, exitOK, sh.run(t.Context(), "set", "k", "v").code)
	assert.Equal(t, exitOK, sh.withoutABetaServer(fleet).run(t.Context(), "set", "k", "v").code)
}

func TestDuringARolloutEitherListMayWrite(t *testing.T) {
	t.Parallel()
	fleet, old, sh := startFleet(t)
	ctx, next := t.Context(), fleet.NewClient()
	require.NoError(t, next.RemoveServers(fleet.Beta()[1].Addr()))
	require.NoError(t, old.Set(ctx, "k", nil, 0))
	require.NoError(t, next.Set(ctx, "k", nil, 0))
	assert.Equal(t, exitOK, sh.run(ctx, "set", "k", "v").code)
	assert.Equal(t, exitOK, sh.withoutABetaServer(fleet).run(ctx, "set", "k", "v").code)
}

func TestStatusShowsTheListsAndHowTheyDiffer(t *testing.T) {
	t.Parallel()
	fleet, service, right := startFleet(t)
	ctx, wrong, lacking := t.Context(), right.withoutABetaServer(fleet), fleet.Beta()[1].Addr()
	assert.Contains(t, right.run(ctx, "status", "--json").out, `"lists":[],"wrong_list":false`)
	require.NoError(t, service.Set(ctx, "k", nil, 0))
	require.Len(t, service.Lists(), 1)
	id := service.Lists()[0].ID

	got := right.run(ctx, "status").out
	assert.Regexp(t, id+" +in use +the same\n", got)
	assert.NotContains(t, got, "--force")
	got = wrong.run(ctx, "status").out
	assert.Regexp(t, id+" +(in use|idle) +adds beta "+lacking+"\n", got)
	assert.Contains(t, got, "--force")

	var decoded struct {
		Lists     []map[string]any
		WrongList bool `json:"wrong_list"`
	}
	require.NoError(t, json.Unmarshal([]byte(wrong.run(ctx, "status", "--json").out), &decoded))
	assert.True(t, decoded.WrongList)
	require.Len(t, decoded.Lists, 1)
	assert.Subset(t, decoded.Lists[0], map[string]any{"id": id, "own": false, "tool": false, "difference": "adds beta " + lacking})
	assert.ElementsMatch(t, fleet.Config().Beta, decoded.Lists[0]["beta"])
}
