package main

import (
	"strings"
	"testing"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const awkward = "a\x1b[2J\xff\u009b\u202e\\\"é\x00\n"

func TestBytesAreRawInAPipeAndEscapedOnATerminal(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t, highreadtest.RealIfInstalled())
	ctx := t.Context()
	require.Equal(t, outcome{}, sh.typing(awkward).run(ctx, "set", "piped"))
	require.Equal(t, outcome{}, sh.run(ctx, "set", "k\xff y", awkward))
	for _, key := range []string{"piped", "k\xff y"} {
		value, err := client.Get(ctx, key)
		require.NoError(t, err)
		assert.Equal(t, awkward, string(value))
		assert.Equal(t, outcome{out: awkward}, sh.run(ctx, "get", key))
		assert.Equal(t, outcome{out: `a\x1b[2J\xff\u009b\u202e\\"é\x00\n` + "\n"}, sh.onTerminal().run(ctx, "get", key))
	}
}

func TestSetStoresFlagsAndTTL(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	require.Equal(t, outcome{}, sh.run(t.Context(), "set", "--ttl=1h", "--flags=42", "--", "k", "-1"))
	item, err := client.GetItem(t.Context(), "k")
	require.NoError(t, err)
	assert.Equal(t, "-1", string(item.Value))
	assert.EqualValues(t, 42, item.Flags)
	assert.InDelta(t, time.Hour.Seconds(), item.TTL.Seconds(), 60)
}

func TestEmptyArgumentIsAValueAndAnEmptyValueIsAHit(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	require.Equal(t, outcome{}, sh.typing("not this").run(t.Context(), "set", "k", ""))
	assert.Equal(t, outcome{}, sh.run(t.Context(), "get", "k"))
}

func TestValueThatIsTooLargeIsAFailure(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	got := sh.typing(strings.Repeat("x", 2<<20)).run(t.Context(), "set", "k")
	assert.Equal(t, exitFailure, got.code)
	assert.Contains(t, got.err, "too large")
}

func TestGetAndDeleteExitWithOneForAnAbsentKey(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	require.Equal(t, outcome{}, sh.run(t.Context(), "set", "k", "v"))
	assert.Equal(t, outcome{}, sh.run(t.Context(), "delete", "k"))
	absent := outcome{code: exitNo, err: "highread: not found\n"}
	assert.Equal(t, absent, sh.run(t.Context(), "delete", "k"))
	assert.Equal(t, absent, sh.run(t.Context(), "get", "k"))
}

func TestWriteThatMissesAServerSucceedsAndSaysSo(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	dead := fleet.Beta()[0]
	dead.Kill()
	got := sh.run(t.Context(), "set", "k", "v")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.err, dead.Addr())

	dead.Restart()
	got = sh.run(t.Context(), "locate", "k")
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, dead.Addr()+`\) +hinted`, got.out)
}

func TestLocateListsCopiesLeaderFirstAndSaysWhetherTheyAgree(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t)
	ctx, copies := t.Context(), fleet.Copies("k")
	got := sh.run(ctx, "locate", "k")
	assert.Equal(t, exitNo, got.code)
	assert.Contains(t, got.out, "not found")

	require.NoError(t, client.Set(ctx, "k", []byte("v"), 0))
	got = sh.run(ctx, "locate", "k")
	assert.Equal(t, exitOK, got.code)
	lines := strings.Split(got.out, "\n")
	for i, s := range copies {
		assert.Regexp(t, s.Addr()+`\) +found +1 +0 +none +4c94485e0c21$`, lines[i+1])
	}
	assert.Equal(t, "the copies agree", lines[5])

	copies[3].Command("set app:k 0 0 2\r\n\x1bc")
	got = sh.onTerminal().run(ctx, "locate", "k", "--values")
	assert.Equal(t, exitNo, got.code)
	assert.Contains(t, got.out, copies[3].Addr()+`): \x1bc`)
	assert.Contains(t, got.out, "the copies disagree")

	copies[3].Kill()
	got = sh.run(ctx, "locate", "k")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.out, "the copies that answered agree")
}

func TestCopyKeepsFlagsAndTTLAndStoresNothingForAnAbsentKey(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	ctx := t.Context()
	for _, value := range []string{"", awkward} {
		require.Equal(t, outcome{}, sh.run(ctx, "set", "a", value, "--ttl=1000h", "--flags=42"))
		require.Equal(t, outcome{}, sh.run(ctx, "copy", "a", "b"))
		assert.Equal(t, outcome{code: exitNo, err: "highread: not found\n"}, sh.run(ctx, "copy", "absent", "b"))
		item, err := client.GetItem(ctx, "b")
		require.NoError(t, err)
		assert.Equal(t, value, string(item.Value))
		assert.EqualValues(t, 42, item.Flags)
		assert.InDelta(t, 1000, item.TTL.Hours(), 0.1)
	}
	require.Equal(t, outcome{}, sh.run(ctx, "copy", "a", "b", "--ttl=0"))
	item, err := client.GetItem(ctx, "b")
	require.NoError(t, err)
	assert.Zero(t, item.TTL)
}

func TestEmptyInputIsStoredWithAWarningUnlessRefused(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	ctx := t.Context()
	require.Equal(t, outcome{}, sh.typing("v").run(ctx, "set", "k", "--not-empty"))
	assert.Equal(t, exitNo, sh.typing("").run(ctx, "set", "k", "--not-empty").code)
	assert.Equal(t, outcome{out: "v"}, sh.run(ctx, "get", "k"))

	got := sh.typing("").run(ctx, "set", "k")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.err, "standard input was empty")
	assert.Equal(t, outcome{}, sh.run(ctx, "get", "k"))
}
