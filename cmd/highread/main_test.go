package main

import (
	"bytes"
	"context"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) {
	// A developer's own settings must not aim these tests at a live fleet.
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "HIGHREAD_") && name != "HIGHREAD_REQUIRE_MEMCACHED" {
			_ = os.Unsetenv(name)
		}
	}
	goleak.VerifyTestMain(m)
}

// shell runs the command in this process.
type shell struct {
	flags    []string
	stdin    io.Reader
	terminal bool
	// onOutput is called after each write to a stream, with all that it has had.
	onOutput func(string)
}

type outcome struct {
	code     exitCode
	out, err string
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (s shell) run(ctx context.Context, args ...string) outcome {
	var out, errOut bytes.Buffer
	open := func(b *bytes.Buffer) *stream {
		return &stream{terminal: s.terminal, to: writerFunc(func(p []byte) (int, error) {
			if b.Write(p); s.onOutput != nil {
				s.onOutput(b.String())
			}
			return len(p), nil
		})}
	}
	code := run(ctx, append(s.flags[:len(s.flags):len(s.flags)], args...), &console{in: s.stdin, inTerminal: s.terminal, out: open(&out), err: open(&errOut)})
	return outcome{code, out.String(), errOut.String()}
}

func (s shell) onTerminal() shell {
	s.terminal = true
	return s
}

func (s shell) typing(input string) shell {
	s.stdin = strings.NewReader(input)
	return s
}

// startFleet returns servers, a client as a service would have, and a shell for them.
// They run in this process, which is quicker, unless a test asks for memcached.
// A write gives up on a copy after a tenth of the timeout, which no busy machine may reach.
func startFleet(t *testing.T, options ...highreadtest.Option) (*highreadtest.Fleet, *highreadtest.Client, shell) {
	t.Helper()
	fleet, client := highreadtest.New(t, append(options,
		highreadtest.Configure(func(c *highread.Config) { c.Namespace, c.Timeout = "app:", 5*time.Minute }))...)
	config := fleet.Config()
	return fleet, client, shell{flags: []string{
		"--alpha", strings.Join(config.Alpha, ","), "--beta", strings.Join(config.Beta, ","), "--namespace=app:", "--timeout=5m",
	}}
}

func TestHelpNeedsNoServersAndListsTheExitCodes(t *testing.T) {
	got := shell{}.run(t.Context(), "--help")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.out, "Exit codes")
	assert.Empty(t, got.err)
}

func TestBadUsageExitsWithTwoAndContactsNoServer(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	server := fleet.Alpha()[0]
	before := server.Stat("total_connections")
	for _, args := range [][]string{
		{}, {"explode"}, {"get"}, {"get", ""}, {"set", "k", "v", "--ttl=soon"}, {"set", "k", "v", "--flags=-1"},
		{"check", "--rate=0"}, {"warm"}, {"warm", "--from=gutter"}, {"warm", "--from=alpha", "--rate=-1"},
		{"status", "--interval=0s"}, {"status", "--beta-type=sideways"}, {"status", "--alpha-type=off", "--beta-type=off"},
		{"status", "--beta", server.Addr()}, {"status", "--timeout=-1s"}, {"status", "--username=nopassword"},
		{"flush", "-y", "--whole-servers", "--stagger=1s"}, {"flush", "-y", "--stagger=-1s"},
	} {
		got := sh.run(t.Context(), args...)
		assert.Equal(t, exitUsage, got.code, "%q: %s", args, got.err)
		assert.Empty(t, got.out, args)
	}
	assert.Equal(t, before+1, server.Stat("total_connections"), "only Stat connected")
}

func TestThereAreNoDefaultServers(t *testing.T) {
	flags := fleetFlags{AlphaType: highread.ClusterNormal, BetaType: highread.ClusterNormal}
	client, err := flags.client(t.Context(), &console{}, readOnly)
	assert.Nil(t, client)
	assert.ErrorContains(t, err, "HIGHREAD_ALPHA")
	assert.Equal(t, exitUsage, exitCodeOf(err))
}

func TestUnreachableFleetIsAFailureAndNotAMiss(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	for _, s := range fleet.Servers() {
		s.Kill()
	}
	for _, args := range [][]string{
		{"status"}, {"locate", "k"}, {"get", "k"}, {"set", "k", "v"}, {"delete", "k"}, {"check"}, {"warm", "--from=alpha"}, {"flush", "--yes"},
	} {
		got := sh.run(t.Context(), args...)
		assert.Equal(t, exitFailure, got.code, args)
		assert.Contains(t, got.out+got.err, fleet.Alpha()[0].Addr(), args)
	}
}

func TestOutputThatCannotBeWrittenIsAFailure(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	full := &stream{to: writerFunc(func([]byte) (int, error) { return 0, io.ErrShortWrite })}
	assert.Equal(t, exitFailure, run(t.Context(), append(sh.flags, "get", "k"), &console{out: full, err: &stream{to: io.Discard}}))
}

func TestCommandsThatOnlyLookRepairNothing(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	fleet.Beta()[0].Command("set app:k 0 0 1\r\nv")
	for _, args := range [][]string{{"status"}, {"locate", "k"}, {"get", "k"}, {"get", "k"}, {"check"}} {
		assert.LessOrEqual(t, sh.run(t.Context(), args...).code, exitNo, args)
	}
	var stored uint64
	for _, s := range fleet.Servers() {
		stored += s.Stat("total_items")
	}
	assert.EqualValues(t, 1, stored)
}

func TestInterruptEndsAWaitForInputOrForLongWork(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	for _, key := range []string{"a", "b", "c", "d"} {
		require.NoError(t, client.Set(t.Context(), key, nil, 0))
	}
	silence, keyboard := io.Pipe()
	defer keyboard.Close()
	sh.stdin = silence
	for cue, args := range map[string][]string{
		"Ctrl-D": {"set", "k"}, "Go on?": {"flush"},
		"checking": {"check", "--rate=1"}, "warming": {"warm", "--from=beta", "--rate=1"}, "flushing": {"flush", "-y", "--stagger=1h"},
	} {
		ctx, interrupt := context.WithCancel(t.Context())
		sh.onOutput = func(text string) {
			if strings.Contains(text, cue) {
				interrupt()
			}
		}
		got := sh.onTerminal().run(ctx, args...)
		interrupt()
		assert.Equal(t, exitInterrupted, got.code, args)
		assert.Contains(t, got.err, "highread: interrupted\n", args)
	}
}

func TestMistakesThatWorkAreShownAndChangeNoExitCode(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	list := `["` + strings.Join(fleet.Config().Alpha, `", "`) + `"]`
	alone := shell{flags: []string{"--alpha", list, "--timeout=5m"}}
	got := alone.run(t.Context(), "--namespace='app:'", "set", "k", "v")
	assert.Equal(t, outcome{exitOK, "", `highread: warning: a setting is used exactly as given, which looks like a mistake (setting: Namespace, cause: it has quotes)
highread: warning: a cluster is empty, so keys have fewer copies (alpha: 2, beta: 0)
`}, got)
	assert.Equal(t, outcome{exitOK, "v", ""}, alone.run(t.Context(), "--beta-type=off", "get", "'app:'k"))

	fleet.Beta()[0].Kill()
	assert.NotContains(t, sh.run(t.Context(), "status").err, "warning", "a change of state is no mistake")
}

func TestADurationWithNoUnitIsBadUsage(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	for flag, args := range map[string][]string{
		"--timeout": {"get", "k", "--timeout=500"}, "--ttl": {"set", "k", "v", "--ttl=3600"},
		"--interval": {"status", "--interval=5"}, "--stagger": {"flush", "-y", "--stagger=5"}, "--timeout must": {"get", "k", "--timeout=500ns"},
	} {
		got := sh.run(t.Context(), args...)
		assert.Equal(t, exitUsage, got.code, args)
		assert.Contains(t, got.err, flag)
		assert.Contains(t, got.err, "unit")
	}
}
