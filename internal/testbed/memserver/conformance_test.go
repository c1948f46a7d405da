package memserver_test

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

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
// stands for a line end, and "#3" for the CAS that an earlier reply had there.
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

// strayGaps removes the extra space that 1.6.13 puts after some status codes.
var strayGaps = regexp.MustCompile(`(HD|EX|NF) ([ |])`)

var casName = regexp.MustCompile(`#\d`)

// casNames holds the CAS that each name in a script has turned out to mean.
// Releases differ in their first CAS, and in which commands use one up.
type casNames map[string]string

func (n casNames) fill(text string) string {
	return casName.ReplaceAllStringFunc(text, func(name string) string { return cmp.Or(n[name], name) })
}

// learn takes the meaning of want's new names from got. No two may mean the same.
func (n casNames) learn(want, got string) {
	want = n.fill(want)
	names := casName.FindAllString(want, -1)
	if names == nil {
		return
	}
	match := regexp.MustCompile(casName.ReplaceAllLiteralString(regexp.QuoteMeta(want), `([1-9]\d*)`)).FindStringSubmatch(got)
	for i := 1; i < len(match); i++ {
		if !slices.Contains(slices.Collect(maps.Values(n)), match[i]) {
			n[names[i-1]] = match[i]
		}
	}
}

func (s script) play(t *testing.T, target rawcmd.Target) {
	names := casNames{}
	gappy := send(t, target, "version|") == "VERSION 1.6.13|"
	for _, turn := range s.turns {
		got := ticked.Replace(send(t, target, names.fill(turn.send)))
		if gappy {
			got = strayGaps.ReplaceAllString(got, "$1$2")
		}
		names.learn(turn.want, got)
		assert.Equal(t, names.fill(turn.want), got, "sent %.200q", turn.send)
	}
}

func needCopiedRelease(t *testing.T, target rawcmd.Target) {
	if version := send(t, target, "version|"); version != "VERSION 1.6.18|" {
		t.Skipf("these replies differ between releases, and this is %s", version)
	}
}

// metadump waits out the crawl that memcached makes when it starts.
func metadump(t *testing.T, target rawcmd.Target) (reply string) {
	require.Eventually(t, func() bool {
		reply = send(t, target, "lru_crawler metadump hash|")
		return !strings.HasPrefix(reply, "BUSY")
	}, 10*time.Second, time.Millisecond)
	return strings.TrimPrefix(reply, "OK|")
}

func TestRepliesMatchMemcached(t *testing.T) {
	for _, s := range slices.Concat(scripts, memoryScripts) {
		t.Run(s.name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, start backend) { s.play(t, start(t, s.args...)) })
		})
	}
}

func TestQuirksMatchTheCopiedRelease(t *testing.T) {
	for _, s := range slices.Concat(quirks, memoryQuirks) {
		t.Run(s.name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, start backend) {
				target := start(t, s.args...)
				needCopiedRelease(t, target)
				s.play(t, target)
			})
		})
	}
}

// openDir is like t.TempDir, but lets in the user that memcached becomes under root.
func openDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "memserver")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o777))
	return dir
}

func TestAWarmRestartMatchesMemcacheds(t *testing.T) {
	file := filepath.Join(openDir(t), "memory")
	args := []string{"-A", "-e", file}
	check := func(t *testing.T, first rawcmd.Target, restart func() rawcmd.Target) {
		before := send(t, first, "ms a 1 F7 q|x|mg a f c v|")
		send(t, first, "shutdown graceful|")
		second := restart()
		assert.Equal(t, before, send(t, second, "mg a f c v|"))
		assert.NotEqual(t, before, send(t, second, "ms a 1 F7 q|x|mg a f c v|"), "a CAS came twice")
		assert.Equal(t, file, statsLike(t, second, "stats settings", "memory_file")["memory_file"])
	}
	t.Run("in-process", func(t *testing.T) {
		serve := func(options memserver.Options) *memserver.Server {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			require.NoError(t, err)
			server, err := options.Serve(listener, args...)
			require.NoError(t, err)
			t.Cleanup(server.Close)
			return server
		}
		first := serve(memserver.Options{})
		check(t, rawcmd.Target{Addr: first.Addr()}, func() rawcmd.Target {
			return rawcmd.Target{Addr: serve(memserver.Options{Resume: first}).Addr()}
		})
	})
	t.Run("memcached", func(t *testing.T) {
		check(t, startReal(t, args...), func() rawcmd.Target {
			require.Eventually(t, func() bool {
				saved, err := os.Stat(file + ".meta")
				return err == nil && saved.Size() > 0
			}, time.Minute, 10*time.Millisecond)
			// memcached starts empty if it is restarted within the second in which it stopped.
			time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
			return startReal(t, args...)
		})
	})
}

func TestCommandsWaitForALogin(t *testing.T) {
	file := filepath.Join(openDir(t), "logins")
	require.NoError(t, os.WriteFile(file, []byte("ann:one\nbob:two\n"), 0o644))

	onBoth(t, func(t *testing.T, start backend) {
		script{turns: []turn{
			{"mg a v|", "CLIENT_ERROR unauthenticated|"},
			{"set a 0 0 7|ann two|", "CLIENT_ERROR authentication failure|"},
			{"set a 0 0 3|ann|", "CLIENT_ERROR bad authentication token format|"},
			{"set a 0 0 7|bob two|mg a v|", "STORED|EN|"},
			{"mg a v|", "CLIENT_ERROR unauthenticated|"},
		}}.play(t, start(t, "-Y", file))
	})
}

func TestMetadumpListsLiveKeysEncoded(t *testing.T) {
	varying := regexp.MustCompile(` la=\d+| size=.*`)
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		stored := send(t, target, "ms a/b%:é~-_.+ 1 T2147483647 c|x|ms plain 1 c|x|ms gone 1 T-1|x|")
		cas := regexp.MustCompile(`\d+`).FindAllString(stored, -1)
		require.Len(t, cas, 2)
		reply := metadump(t, target)
		lines := strings.Split(varying.ReplaceAllString(reply, ""), "\n")
		slices.Sort(lines)
		assert.Equal(t, []string{
			"END|",
			"key=a%2Fb%25%3A%C3%A9~-_.%2B exp=2147483647 cas=" + cas[0] + " fetch=no cls=1",
			"key=plain exp=-1 cas=" + cas[1] + " fetch=no cls=1",
		}, lines)
	})
}

func TestAMetadumpIsBusyWhileAnotherIsUnread(t *testing.T) {
	// The listing must outgrow the sockets' buffers. Encoding triples these keys.
	fill := repeat("ms "+strings.Repeat("/", 240)+"%d 0 q||", 20_000)
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		send(t, target, fill)
		slow := converse(t, target)
		require.NoError(t, slow.conn.(*net.TCPConn).SetReadBuffer(256<<10))
		require.Eventually(t, func() bool {
			slow.write("lru_crawler metadump hash|")
			line, _ := slow.replies.ReadString('\n')
			return !strings.HasPrefix(line, "BUSY")
		}, 10*time.Second, time.Millisecond)

		assert.Equal(t, "BUSY currently processing crawler request|", send(t, target, "lru_crawler metadump hash|"))
		assert.Equal(t, "1", statsLike(t, target, "stats", "crawler")["lru_crawler_running"])
		slow.readUpTo("END")
		send(t, target, "flush_all|")
		assert.Equal(t, "END|", metadump(t, target))
	})
}

func TestAFlushDelayedByOneSwallowsWritesUntilTheClockTicks(t *testing.T) {
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		clock := regexp.MustCompile(`STAT time \d+`)
		var reply string
		require.Eventually(t, func() bool {
			reply = send(t, target, "stats|ms old 1|x|flush_all 1|ms new 1|x|mg old s|mg new s|stats|")
			times := clock.FindAllString(reply, 2)
			return times[0] == times[1]
		}, 10*time.Second, time.Millisecond)
		assert.Contains(t, reply, "END|HD|OK|HD|EN|EN|STAT")

		require.Eventually(t, func() bool { return send(t, target, "ms later 1|x|mg later s|") == "HD|HD s1|" }, 10*time.Second, 10*time.Millisecond)
		assert.Equal(t, "EN|EN|", send(t, target, "mg old s|mg new s|"))
	})
}

func TestStatsCountWhatMemcachedCounts(t *testing.T) {
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t)
		send(t, target, "flush_all|ms a 1|x|ms a 1 ME|y|set b 1 0 2|10|mg a s|mg z s|get a b z|mg a T100|touch z 1|")
		send(t, target, "ma b|") // alone, or a reply that still holds b could force a new item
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
