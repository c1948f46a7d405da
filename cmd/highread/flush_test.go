package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFlushRemovesNothingWithoutAYes(t *testing.T) {
	fleet, _, sh := startFleet(t)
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
