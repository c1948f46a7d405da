//go:build go1.25

package integration_test

import (
	"cmp"
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// These measure long outages for docs/contributing/mechanisms.md. Every client that is
// measured is a process with the default settings. They need an idle machine.

var heldKeys = flag.Int("held", 0, "how many keys to store, in the measurements of a large server and of restarts in turn")

// measuredFleet starts memcached, and stores the first so many of appKey.
func measuredFleet(t *testing.T, perCluster, keys int, args ...string) *fleet {
	t.Helper()
	if !*full {
		t.Skip("this measurement is slow: pass -full")
	}
	f, c := highreadtest.New(t, highreadtest.Real(), highreadtest.Servers(perCluster, perCluster), highreadtest.Args(args...), namespaced, silent)
	require.NoError(t, c.Close())
	c = f.NewClient(func(c *highread.Config) { c.Timeout = patience })
	setAppKeys(t, c, keys, string(appValue))
	require.NoError(t, c.Close())
	return f
}

func setAppKeys(t *testing.T, c *client, n int, value string) {
	t.Helper()
	const batch = 500
	for from := 0; from < n; from += batch {
		var keys []string
		for i := from; i < min(from+batch, n); i++ {
			keys = append(keys, appKey(i))
		}
		setAll(t, c, keys, value)
	}
}

// assertUnharmed allows only the servers that a drill has broken to be marked down.
func assertUnharmed(t *testing.T, met account, broken ...*server) {
	t.Helper()
	assert.Empty(t, met.Errors[:min(len(met.Errors), 3)], "%d calls failed", len(met.Errors))
	assert.Empty(t, slices.DeleteFunc(slices.Clone(met.Downs), func(down string) bool {
		return slices.ContainsFunc(broken, func(s *server) bool { return strings.HasPrefix(down, s.Addr()+":") })
	}), "healthy servers were marked down")
}

var (
	flatOut     = job{Callers: 16, Writes: 100}
	lightReader = job{Keys: 1000, Callers: 1, Rate: 10}
	// Six of these make 4,000 calls a second.
	busyService = job{Keys: 100_000, Callers: 8, Rate: 667, Writes: 5}
)

// withAndWithoutADeadServer runs a script on 4+4 servers, and again with one of them dead.
func withAndWithoutADeadServer(t *testing.T, script func(t *testing.T, f *fleet, dead []*server)) {
	for n, name := range []string{"healthy", "one server dead"} {
		t.Run(name, func(t *testing.T) {
			f := measuredFleet(t, 4, lightReader.Keys, "-m", "256")
			for _, s := range f.Alpha()[:n] {
				s.Kill()
			}
			script(t, f, f.Alpha()[:n])
		})
	}
}

func TestMeasuredAWriterBesideFortyReaders(t *testing.T) {
	withAndWithoutADeadServer(t, func(t *testing.T, f *fleet, dead []*server) {
		writer := startApps(t, f, 1, flatOut)
		before := writer.over(5 * time.Second)
		readers := startApps(t, f, 40, lightReader)
		var beside account
		read := readers.during(func() { beside = writer.over(10 * time.Second) })
		readers.exit()
		alone := sum(before, writer.over(5*time.Second))

		t.Logf("%d writes beside the readers, and %d alone: %.0f%%", beside.Writes, alone.Writes, 100*float64(beside.Writes)/float64(alone.Writes))
		t.Logf("a reader uses %.2f%% of a core", read.percentOfACore())
		if len(dead) > 0 {
			assert.Greater(t, float64(beside.Writes), 0.7*float64(alone.Writes))
		}
		assert.Zero(t, read.Loads)
		assertUnharmed(t, sum(alone, beside, read), dead...)
	})
}

func TestMeasuredWhatAFaultCostsAReader(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(writer *client, s *server)
		kib   float64
	}{
		"a dead server": {func(_ *client, s *server) { s.Kill() }, 10},
		"a bad link":    {func(writer *client, s *server) { writer.Cut(s) }, 200},
	} {
		t.Run(name, func(t *testing.T) {
			f := measuredFleet(t, 2, lightReader.Keys)
			writer, reader := f.NewClient(), lightReader
			reader.Metered = true
			settler := startApps(t, f, 1, reader)
			reader.UpkeepRate = -1
			readers := startApps(t, f, 3, reader)
			writeSteadily(t, writer, 1500, appValue)
			healthy := readers.over(5 * time.Second)
			c.fault(writer, f.Alpha()[0])
			var first, later account
			settling := settler.during(func() { first, later = readers.over(5*time.Second), readers.over(15*time.Second) })
			for _, w := range []struct {
				name string
				account
			}{{"healthy", healthy}, {"its first 5 s", first}, {"the next 15 s", later}, {"a reader that also settles", settling}} {
				t.Logf("%s: %.2f%% of a core, %.1f KiB/s", w.name, w.percentOfACore(), w.kibPerSecond())
			}
			faulty := sum(first, later)
			assert.Less(t, faulty.percentOfACore()-healthy.percentOfACore(), 2.0)
			assert.Less(t, faulty.kibPerSecond(), c.kib)
			assert.Zero(t, faulty.Loads)
			assertUnharmed(t, faulty, f.Alpha()[0])
		})
	}
}

// busiest returns the index of the app that has used most CPU, which is the one that has cleaned or refilled.
func busiest(accounts []account) int {
	most := slices.MaxFunc(accounts, func(a, b account) int { return cmp.Compare(a.CPU, b.CPU) })
	return slices.IndexFunc(accounts, func(a account) bool { return a.CPU == most.CPU })
}

func TestMeasuredLatencyWhileAZoneIsKilledAndReturns(t *testing.T) {
	f := measuredFleet(t, 3, busyService.Keys)
	service := startApps(t, f, 6, busyService)
	healthy := service.over(8 * time.Second)
	killed := service.during(func() {
		for _, s := range f.Beta() {
			s.Kill()
		}
		time.Sleep(8 * time.Second)
	})
	for _, s := range f.Beta() {
		s.Restart()
	}
	each := service.until(t, whole)
	back, refiller := sum(each...), each[busiest(each)]

	t.Logf("%.0f calls a second. p99 is %v when healthy, %v with the zone dead, and %v in the %v until it is refilled",
		float64(len(healthy.Took))/8, healthy.p99(), killed.p99(), back.p99(), refiller.Elapsed.Round(time.Second))
	t.Logf("p99 of the client that refilled most is %v", refiller.p99())
	assert.Less(t, max(killed.p99(), back.p99()), 5*healthy.p99())
	assert.Zero(t, killed.Loads+back.Loads)
	assertUnharmed(t, sum(healthy, killed, back), f.Beta()...)
}

func TestMeasuredLoadsWhileEachServerRestartsInTurn(t *testing.T) {
	traffic := busyService
	traffic.Keys = cmp.Or(*heldKeys, traffic.Keys)
	f := measuredFleet(t, 3, traffic.Keys)
	service := startApps(t, f, 6, traffic)
	service.over(2 * time.Second)
	met := service.during(func() {
		for _, s := range f.Servers() {
			s.Restart()
			time.Sleep(6 * time.Second)
		}
	})
	met = sum(met, service.over(6*time.Second))
	t.Logf("%d of %d reads went to the database, and p99 was %v", met.Loads, met.Reads, met.p99())
	assert.Less(t, met.Loads, met.Reads/100)
	assertUnharmed(t, met, f.Servers()...)
}

func TestMeasuredUnreadSessionsSurviveRestartsThatWaitForStatus(t *testing.T) {
	f := measuredFleet(t, 2, 0)
	command, sessions := filepath.Join(t.TempDir(), "highread"), named("unread", 500)
	require.NoError(t, second(output("..", "go", "build", "-o", command, "./cmd/highread")))
	store(t, f, sessions, "kept")
	for _, s := range f.Servers() {
		s.Restart()
		began := time.Now()
		require.NoError(t, second(output(".", command, "status", "--wait", "--namespace", namespace,
			"--alpha", strings.Join(addresses(f.Alpha()...), ","), "--beta", strings.Join(addresses(f.Beta()...), ","))))
		t.Logf("status --wait took %v", time.Since(began).Round(100*time.Millisecond))
	}
	for _, s := range f.Servers() {
		assert.Empty(t, slices.DeleteFunc(slices.Clone(sessions), func(key string) bool { return holds(s, namespace+key, "kept") }))
	}
	assert.Equal(t, len(sessions), count(t, f.NewClient(), sessions, "kept"))
}

func TestMeasuredALargeServerReturns(t *testing.T) {
	const missed = 40_000
	held := cmp.Or(*heldKeys, 500_000)
	// With no maintainer, only a listing starts the crawler.
	f := measuredFleet(t, 2, held, "-m", fmt.Sprint(64+held/4000), "-o", "no_lru_maintainer")
	away, writer, reader := f.Alpha()[0], f.NewClient(), busyService
	reader.Keys, reader.Writes = held, 0
	readers := startApps(t, f, 2, reader)
	healthy := readers.over(5 * time.Second)
	thaw := frozen(away, writer)
	setAppKeys(t, writer, missed, "new")
	require.NoError(t, writer.Close())
	time.Sleep(2 * time.Second)
	readers.reports()
	thaw()
	cleaning, refilling := readers.until(t, believed), readers.until(t, whole)
	i := busiest(cleaning)
	out := cleaning[i].Elapsed

	t.Logf("it is out of reads for %v, and refilled %v later", out.Round(100*time.Millisecond), refilling[i].Elapsed.Round(100*time.Millisecond))
	t.Logf("p99 is %v when healthy. In the client that does the work, it is %v while cleaning and %v while refilling",
		healthy.p99(), cleaning[i].p99(), refilling[i].p99())
	assert.Less(t, out, 10*time.Second)
	for _, s := range f.Servers() {
		assert.Zero(t, s.Stat("lru_crawler_starts"), "listings")
	}
	for n := 0; n < missed; n += 100 {
		require.True(t, holds(away, namespace+appKey(n), "new"), appKey(n))
	}
	met := sum(slices.Concat(cleaning, refilling)...)
	assert.Zero(t, met.Loads)
	assertUnharmed(t, met, away)
}

func TestMeasuredAClientThatIsPausedBlamesNoServer(t *testing.T) {
	withAndWithoutADeadServer(t, func(t *testing.T, f *fleet, dead []*server) {
		paused := slices.Concat(startApps(t, f, 1, flatOut), startApps(t, f, 3, job{Keys: lightReader.Keys, Callers: 8, Rate: 2000, Writes: 5}))
		signal := func(s syscall.Signal, then time.Duration) {
			for _, a := range paused {
				assert.NoError(t, a.Signal(s))
			}
			time.Sleep(then)
		}
		met := paused.during(func() {
			for i := range 24 {
				signal(syscall.SIGSTOP, []time.Duration{500, 500, 1000, 500, 500, 2000}[i%6]*time.Millisecond)
				signal(syscall.SIGCONT, []time.Duration{300, 1, 5, 50}[i%4]*time.Millisecond)
			}
			time.Sleep(time.Second)
		})
		t.Logf("%d calls, %d writes that missed a copy, %d misses; a server was doubted at %d of %d looks", len(met.Took), met.Missed, met.Loads, met.Doubted, met.Looks)
		assert.Zero(t, met.Doubted)
		assert.Zero(t, met.Loads)
		assertUnharmed(t, met, dead...)
	})
}
