package memserver_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/memserver"
	"github.com/highread-go/memcache/internal/testbed/port"
	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

// A script is a conversation with a fresh server.
type script struct {
	name  string
	args  []string
	turns []turn
}

// A turn is what is sent on one connection and the reply to it. In both, "|"
// stands for a line end.
type turn struct{ send, want string }

// A backend starts a server for the length of a test.
type backend func(t *testing.T, args ...string) rawcmd.Target

func startFake(t *testing.T, args ...string) rawcmd.Target {
	server, err := memserver.Start("127.0.0.1:0", args...)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	return rawcmd.Target{Addr: server.Addr()}
}

func startReal(t *testing.T, args ...string) rawcmd.Target {
	if !memproc.Installed() && !memproc.Required() {
		t.Skip(memproc.ErrNotInstalled)
	}
	reservation, err := port.Reserve()
	require.NoError(t, err)
	t.Cleanup(reservation.Release)
	process, err := memproc.Start(reservation.Addr(), args...)
	require.NoError(t, err)
	t.Cleanup(process.Close)
	return rawcmd.Target{Addr: reservation.Addr().String()}
}

// onBoth holds both servers to the same expectations.
func onBoth(t *testing.T, test func(*testing.T, backend)) {
	t.Run("in-process", func(t *testing.T) { test(t, startFake) })
	t.Run("memcached", func(t *testing.T) { test(t, startReal) })
}

func send(t *testing.T, target rawcmd.Target, text string) string {
	t.Helper()
	reply, err := target.Send(strings.ReplaceAll(text, "|", "\r\n"))
	require.NoError(t, err)
	return strings.ReplaceAll(reply, "\r\n", "|")
}

// ticked undoes a tick of the server's clock in the middle of a script. The
// scripts use only TTLs that are multiples of 100.
var ticked = strings.NewReplacer(" t99", " t100", " t199", " t200", " l1", " l0")

func (s script) play(t *testing.T, target rawcmd.Target) {
	for _, turn := range s.turns {
		assert.Equal(t, turn.want, ticked.Replace(send(t, target, turn.send)), "sent %.200q", turn.send)
	}
}

func TestRepliesMatchMemcached(t *testing.T) {
	for _, s := range scripts {
		t.Run(s.name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, start backend) { s.play(t, start(t, s.args...)) })
		})
	}
}

func TestQuirksMatchTheCopiedRelease(t *testing.T) {
	for _, s := range quirks {
		t.Run(s.name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, start backend) {
				target := start(t, s.args...)
				if version := send(t, target, "version|"); version != "VERSION 1.6.18|" {
					t.Skipf("these replies differ between releases, and this is %s", version)
				}
				s.play(t, target)
			})
		})
	}
}

func TestCommandsWaitForALogin(t *testing.T) {
	// Not t.TempDir: under root, memcached runs as a user who cannot enter it.
	dir, err := os.MkdirTemp("", "memserver")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o755))
	file := filepath.Join(dir, "logins")
	require.NoError(t, os.WriteFile(file, []byte("ann:one\nbob:two\n"), 0o644))

	onBoth(t, func(t *testing.T, start backend) {
		script{turns: []turn{
			{"mn|", "CLIENT_ERROR unauthenticated|"},
			{"set a 0 0 7|ann two|", "CLIENT_ERROR authentication failure|"},
			{"set a 0 0 3|ann|", "CLIENT_ERROR bad authentication token format|"},
			{"set a 0 0 7|bob two|mg a|", "STORED|EN|"},
			{"mn|", "CLIENT_ERROR unauthenticated|"},
		}}.play(t, start(t, "-Y", file))
	})
}

func TestMetadumpListsLiveKeysEncoded(t *testing.T) {
	varying := regexp.MustCompile(` la=\d+| cls=.*`)
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		send(t, target, "ms a/b%:é~-_.+ 1 T2147483647|x|ms plain 1|x|ms gone 1 T-1|x|")
		reply := strings.TrimPrefix(send(t, target, "lru_crawler metadump hash|"), "OK|")
		lines := strings.Split(varying.ReplaceAllString(reply, ""), "\n")
		slices.Sort(lines)
		assert.Equal(t, []string{
			"END|",
			"key=a%2Fb%25%3A%C3%A9~-_.%2B exp=2147483647 cas=1 fetch=no",
			"key=plain exp=-1 cas=2 fetch=no",
		}, lines)
	})
}

func TestStatsCountWhatMemcachedCounts(t *testing.T) {
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		send(t, target, "flush_all|ms a 1|x|ms a 1 ME|y|set b 1 0 2|10|mg a|mg z|get a b z|mg a T100|touch z 1|ma b|")
		stats, err := target.Stats("stats")
		require.NoError(t, err)
		assert.Subset(t, stats, map[string]string{
			"cmd_get": "5", "get_hits": "3", "get_misses": "2", "cmd_set": "3", "cmd_touch": "2",
			"cmd_flush": "1", "curr_items": "2", "bytes": "127", "evictions": "0", "total_items": "2",
		})
		for _, name := range []string{"pid", "uptime", "time", "version", "curr_connections", "total_connections"} {
			assert.Contains(t, stats, name)
		}

		require.Equal(t, "RESET|", send(t, target, "stats reset|"))
		for command, want := range map[string]map[string]string{
			"stats":       {"cmd_get": "0", "curr_items": "2"},
			"stats items": {"items:1:number": "2"},
			"stats slabs": {"active_slabs": "1"},
		} {
			stats, err := target.Stats(command)
			require.NoError(t, err)
			assert.Subset(t, stats, want, command)
		}
	})
}

func TestSettingsReflectTheArguments(t *testing.T) {
	onBoth(t, func(t *testing.T, start backend) {
		for _, c := range []struct {
			args                    []string
			enabled, item, maxBytes string
		}{
			{nil, "yes", "1048576", "67108864"},
			{[]string{"-C", "-F", "-X", "-I2m", "-m", "32", "-t", "2"}, "no", "2097152", "33554432"},
		} {
			stats, err := start(t, c.args...).Stats("stats settings")
			require.NoError(t, err)
			assert.Subset(t, stats, map[string]string{
				"cas_enabled": c.enabled, "flush_enabled": c.enabled, "dump_enabled": c.enabled,
				"item_size_max": c.item, "maxbytes": c.maxBytes,
			})
		}
	})
}

func TestGetTakesAVeryLongLine(t *testing.T) {
	var line strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&line, " key-number-%d", i)
	}
	onBoth(t, func(t *testing.T, start backend) {
		script{turns: []turn{
			{"ms key-number-0 1|a|ms key-number-4999 1|z|", "HD|HD|"},
			{"get" + line.String() + "|", "VALUE key-number-0 0 1|a|VALUE key-number-4999 0 1|z|END|"},
		}}.play(t, start(t))
	})
}
