package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestCheckListsWrongKeysAndExitsWithOneUntilTheyAreRepaired(t *testing.T) {
	t.Parallel()
	const key = "k\u009b"
	fleet, _, sh := startFleet(t)
	ctx, copies := t.Context(), fleet.Copies(key)
	sh.run(ctx, "set", "fine", "v")
	sh.run(ctx, "set", key, "v")
	copies[2].Command("delete app:" + key)
	copies[3].Command("set app:" + key + " 0 0 1\r\nx")
	fields := "\tmissing=" + copies[2].Addr() + "\tdiffering=" + copies[3].Addr()

	got := sh.run(ctx, "check")
	assert.Equal(t, exitNo, got.code)
	assert.Equal(t, key+fields+"\trepaired=false\n", got.out)
	assert.Regexp(t, "^2 keys: 1 missing a copy, 1 differing, 0 repaired\n", got.err)
	assert.Contains(t, got.err, `next, run "highread check --repair", since a copy that differs`)
	got = sh.onTerminal().run(ctx, "check", "--repair", "--keys")
	assert.Equal(t, exitOK, got.code)
	assert.Equal(t, `k\u009b`+fields+"\trepaired=true\n", got.out)
	assert.Contains(t, got.err, "checking")
	assert.Equal(t, outcome{err: "2 keys: 0 missing a copy, 0 differing, 0 repaired\n"}, sh.run(ctx, "check"))
}

func TestOnATerminalCheckSumsUpByServerAndListsNoKey(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	ctx, emptied := t.Context(), fleet.Beta()[1]
	for _, s := range fleet.Servers()[:3] {
		s.Command("set app:a 0 0 1\r\nv\r\nset app:b 0 0 1\r\nv")
	}
	got := sh.onTerminal().run(ctx, "check")
	assert.Equal(t, exitNo, got.code)
	assert.Empty(t, got.out)
	assert.Regexp(t, `beta 2 \(`+emptied.Addr()+`\) +up +2 +0\n`, got.err)
	assert.Contains(t, got.err, "unless the servers are full")
	assert.Contains(t, got.err, "--keys")

	got = sh.run(ctx, "check", "--no-keys")
	assert.Empty(t, got.out)
	assert.NotContains(t, got.err, "--keys")
}

func TestCheckBlamesARefillThatEndedBeforeItDid(t *testing.T) {
	id := highread.ServerID{Cluster: highread.Beta, Number: 1}
	found := newTally()
	found.atFirst = []highread.ServerHealth{{Server: id, Up: true, Refilling: true}}
	found.add(&highread.Finding{Missing: []highread.ServerID{id}})
	advice := found.advise(found.byServer([]highread.ServerHealth{{Server: id, Up: true}}), false)
	require.Len(t, advice, 2)
	assert.Contains(t, advice[0], "was being refilled")
	assert.Contains(t, advice[1], "status --wait")
}

func TestCheckComparesWhatIsUpAndStillFails(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	for _, s := range fleet.Alpha() {
		s.Command("set app:k 0 0 1\r\nv")
	}
	fleet.Alpha()[0].Kill()
	got := sh.run(t.Context(), "check")
	assert.Equal(t, exitFailure, got.code)
	assert.Contains(t, got.err, "1 keys: 1 missing a copy")
	assert.Regexp(t, `alpha 1 \S+ +down +- +-\n`, got.err)
	assert.Contains(t, got.err, "next, start the servers that are down")

	got = sh.run(t.Context(), "check", "--repair")
	assert.Equal(t, exitFailure, got.code)
	assert.Contains(t, got.err, "0 keys")
	assert.Contains(t, got.err, "nothing was compared")
}

func TestWarmFillsAWriteOnlyCluster(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	ctx := t.Context()
	for _, s := range fleet.Alpha() {
		s.Command("set app:k 0 0 1\r\nv")
	}
	assert.Equal(t, outcome{err: "1 keys: 1 missing a copy, 1 copied\n"}, sh.run(ctx, "--beta-type=write-only", "warm", "--from=alpha"))
	for _, s := range fleet.Beta() {
		value, _ := s.Peek("app:k")
		assert.Equal(t, "v", string(value))
	}
}

func TestCheckAndWarmSayHowManyItemsTheySkipped(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	longer := fleet.NewClient(func(c *highread.Config) { c.Namespace = "app:2:" })
	require.NoError(t, longer.Set(t.Context(), "k", []byte("v"), 0))
	require.Equal(t, exitOK, sh.run(t.Context(), "set", "k", "v").code)

	got := sh.run(t.Context(), "check", "--json")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.out, `"keys":1,"missing":0,"differing":0,"repaired":0,"skipped":4`)
	assert.Contains(t, got.err, "4 items skipped")
	assert.Contains(t, got.err, "harmless")
	assert.Contains(t, sh.run(t.Context(), "warm", "--from=alpha").err, "2 items skipped")
}
