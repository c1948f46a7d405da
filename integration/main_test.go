//go:build go1.25

package integration_test

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/race"
)

var full = flag.Bool("full", false, "run every drill that can on memcached, and at full size")

func TestMain(m *testing.M) {
	// Drills on memcached mostly wait, so more can run at once than there are cores. The race detector
	// makes them compute, and a client that is starved for 400 ms takes its servers for silent.
	_ = flag.Set("test.parallel", strconv.Itoa(race.Pick(12, 5)))
	debug.SetGCPercent(200) // the drills make much garbage, and keep little
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		removeReleased()
		os.Exit(code)
	}))
}

type (
	server = highreadtest.Server
	client = highreadtest.Client
	fleet  = highreadtest.Fleet
)

var ctx = context.Background()

// A venue says where a drill runs: on memcached, or in memory and in virtual
// time. On memcached it must not depend on how long anything takes.
type venue int

const (
	virtual           venue = iota
	virtualUnlessFull       // on memcached with -full, and otherwise not under the race detector
	virtualUnlessCI         // on memcached with -full, or where that is required
	memcached               // virtual if that is not installed
	memcachedOnly           // skipped if that is not installed
)

// thorough reports whether this run has time for the slow drills.
func thorough() bool { return *full || memproc.Required() }

func needsTime(t *testing.T) {
	t.Helper()
	if !thorough() {
		t.Skipf("this drill is slow: set %s=1, or pass -full", memproc.RequireEnv)
	}
}

func (v venue) onMemcached() bool {
	available := memproc.Installed() || memproc.Required()
	switch v {
	case virtualUnlessFull:
		return available && *full
	case virtualUnlessCI:
		return available && thorough()
	case memcached:
		return available
	default:
		return v == memcachedOnly
	}
}

// A script is the body of a drill. For the sake of virtual time it may call
// neither t.Run nor t.Parallel, and must not loop without waiting for something.
type script = func(*testing.T, *fleet)

// drill runs a script beside other drills, on a fleet of its own: 2+2 unless the options say otherwise.
func drill(t *testing.T, v venue, s script, options ...highreadtest.Option) {
	t.Parallel()
	drillAlone(t, v, s, options...)
}

// drillCase is drill, as a subtest.
func drillCase(t *testing.T, name string, v venue, s script, options ...highreadtest.Option) {
	t.Run(name, func(t *testing.T) { drill(t, v, s, options...) })
}

// drillAlone is for a script that measures the whole process.
func drillAlone(t *testing.T, v venue, s script, options ...highreadtest.Option) {
	run := func(t *testing.T, defaults ...highreadtest.Option) {
		f, _ := highreadtest.New(t, slices.Concat(defaults, options)...)
		s(t, f)
	}
	if v.onMemcached() {
		run(t, brisk, highreadtest.Real(), patient)
		return
	}
	if v == virtualUnlessFull {
		race.Skip(t)
	}
	synctest.Test(t, func(t *testing.T) { run(t, brisk, highreadtest.InMemory()) })
}

// brisk caps the backoff, so that a server is soon back, and silences the log.
var brisk = highreadtest.Configure(func(c *highread.Config) {
	c.Backoff.Max, c.Logger = 400*time.Millisecond, slog.New(slog.DiscardHandler)
})

func timeout(d time.Duration) highreadtest.Option {
	return highreadtest.Configure(func(c *highread.Config) { c.Timeout = d })
}

// patient keeps a busy machine, or a request that a drill holds up, from passing for a fault.
var patient = timeout(30 * time.Second)

// twoServers is for drills that gain nothing from more copies.
var twoServers = highreadtest.Servers(1, 1)

const namespace = "app:"

var namespaced = highreadtest.Configure(inNamespace(namespace))

func inNamespace(name string) func(*highread.Config) {
	return func(c *highread.Config) { c.Namespace = name }
}

// sized picks the number for -full, or the one for an ordinary run.
func sized(atFull, ordinarily int) int {
	if *full {
		return atFull
	}
	return ordinarily
}
