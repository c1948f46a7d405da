package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestFlushRemovesNothingWithoutAYes(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t, highreadtest.RealIfInstalled())
	ctx, server, tty := t.Context(), fleet.Alpha()[0], sh.onTerminal()
	for _, c := range []struct {
		name         string
		shell        shell
		args         []string
		code         exitCode
		says         string
		ours, theirs bool // what is left
	}{
		{"no terminal", sh.typing("y\n"), nil, exitUsage, "--yes", true, true},
		{"return", tty.typing("\n"), nil, exitNo, `begins with "app:"`, true, true},
		{"end of input", tty.typing(""), nil, exitNo, "nothing was flushed", true, true},
		{"no", tty.typing("no\n"), []string{"--whole-servers"}, exitNo, "EVERY key", true, true},
		{"yes", tty.typing("Y\n"), nil, exitOK, server.Addr(), false, true},
		{"staggered", sh, []string{"--yes", "--stagger=1ms"}, exitOK, "", false, true},
		{"whole servers", sh, []string{"--yes", "--whole-servers"}, exitOK, "", false, false},
	} {
		require.Equal(t, outcome{}, sh.run(ctx, "set", "k", "v"))
		server.Command("set other:k 0 0 1\r\nv")
		got := c.shell.run(ctx, append([]string{"flush"}, c.args...)...)
		assert.Equal(t, c.code, got.code, c.name)
		assert.Contains(t, got.err, c.says, c.name)
		_, ours := server.Peek("app:k")
		_, theirs := server.Peek("other:k")
		assert.Equal(t, [2]bool{c.ours, c.theirs}, [2]bool{ours, theirs}, c.name)
	}
}

func TestAfterFlushingWholeServersNoServerNeedsCleaning(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		args   []string
		missed bool
	}{
		"healthy": {}, "missed a flush": {missed: true},
		"unlisted": {args: []string{"-X"}}, "unlisted and missed a flush": {args: []string{"-X"}, missed: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fleet, client, sh := startFleet(t, highreadtest.RealIfInstalled(), highreadtest.Args(c.args...))
			ctx := t.Context()
			require.NoError(t, client.Set(ctx, "k", []byte("v"), 0))
			if c.missed {
				client.Cut(fleet.Alpha()[1])
				require.NoError(t, client.Flush(ctx, highread.WholeServers()))
				require.NoError(t, client.Close())
				require.Contains(t, sh.run(ctx, "status").out, stateDirty)
			} else {
				require.NoError(t, client.Close()) // a poll in the middle of the flush could raise doubt
			}
			require.Equal(t, outcome{}, sh.run(ctx, "flush", "--yes", "--whole-servers"))
			got := sh.run(ctx, "status")
			assert.Equal(t, exitOK, got.code, got.out)

			require.Equal(t, outcome{}, sh.run(ctx, "set", "other", "v"))
			got = sh.run(ctx, "status")
			assert.Equal(t, exitOK, got.code, "after a write: %s", got.out)
			assert.Equal(t, exitNo, sh.run(ctx, "get", "k").code)
		})
	}
}
