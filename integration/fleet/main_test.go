//go:build go1.25

package fleet_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
	"github.com/highread-go/memcache/internal/testbed/race"
)

var full = flag.Bool("full", false, "run every drill at full size, and on memcached if it is installed")

func TestMain(m *testing.M) {
	// The drills mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "6")
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		removePrograms()
		os.Exit(code)
	}))
}

type (
	server = highreadtest.Server
	client = highreadtest.Client
)

var ctx = context.Background()

const (
	namespace = "app:"
	// othersLearnWithin is the bound in promise 3.
	othersLearnWithin = time.Second
	patience          = 2 * time.Minute
)

// A speed says whether a drill is quick enough to run on memcached every time.
type speed bool

const quick, slow speed = true, false

// A rig is a fleet in a test.
type rig struct {
	*highreadtest.Fleet
	t *testing.T
}

// run runs script as a parallel subtest, on a fleet of its own: 2+2 unless the options say otherwise.
func run(t *testing.T, name string, s speed, script func(*rig), options ...highreadtest.Option) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		within, servers := drill.Run, drill.Servers()
		if s == slow && !*full {
			needsNoRaceDetector(t)
			within, servers = synctest.Test, highreadtest.InMemory()
		}
		within(t, func(t *testing.T) { script(newRig(t, append([]highreadtest.Option{servers}, options...)...)) })
	})
}

func needsNoRaceDetector(t *testing.T) {
	if !*full {
		race.Skip(t)
	}
}

func newRig(t *testing.T, options ...highreadtest.Option) *rig {
	f, _ := highreadtest.New(t, append(options, highreadtest.Configure(func(c *highread.Config) {
		// A busy machine must not pass for a fault.
		c.Namespace, c.Timeout, c.Backoff.Max = namespace, 10*time.Second, 400*time.Millisecond
		c.Logger = slog.New(slog.DiscardHandler)
	}))...)
	return &rig{f, t}
}

// sized picks the number for -full, or the one for an ordinary run.
func sized(atFull, ordinarily int) int {
	if *full {
		return atFull
	}
	return ordinarily
}

// flood is more writes than a journal can list, and with -full more than a client can remember.
func flood() int { return sized(60_000, 5_000) }

// overflowing returns more keys than a journal can list. They are long, so that few are needed.
func overflowing() []string { return named(strings.Repeat("k", 200), 800) }

func inNamespace(name string) func(*highread.Config) {
	return func(c *highread.Config) { c.Namespace = name }
}

func named(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return keys
}

func (r *rig) set(c *client, keys []string, value string) {
	r.t.Helper()
	require.NoError(r.t, setAll(c, keys, value))
}

func setAll(c *client, keys []string, value string) error {
	for some := range slices.Chunk(keys, 500) {
		values := make(map[string][]byte, len(some))
		for _, key := range some {
			values[key] = []byte(value)
		}
		if err := c.SetMulti(ctx, values, 0); err != nil {
			return err
		}
	}
	return nil
}

// store has a client that then exits set the keys.
func (r *rig) store(keys []string, value string, configure ...func(*highread.Config)) {
	r.t.Helper()
	c := r.NewClient(configure...)
	r.set(c, keys, value)
	require.NoError(r.t, c.Close())
}

// count reads the keys once, and counts those that have the value.
func (r *rig) count(c *client, keys []string, value string) (n int) {
	r.t.Helper()
	found, err := c.GetMulti(ctx, keys)
	require.NoError(r.t, err)
	for _, got := range found {
		if string(got) == value {
			n++
		}
	}
	return n
}

func (r *rig) until(what string, condition func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(50 * time.Millisecond) {
		require.True(r.t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// settled reports whether the client has every server up, and doubts none.
func settled(c *client) bool {
	_, _ = c.Get(ctx, "keep-in-use")
	return !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool {
		return !h.Up || h.PendingHints > 0 || h.NeedsCleaning
	})
}

// neverOld reads the keys through the whole of a recovery and after it, singly
// and in batches, often enough to meet every copy. None may have the value "old".
func (r *rig) neverOld(keys []string, readers ...*client) {
	r.t.Helper()
	calm := 0
	r.until("every server is up and believed", func() bool {
		calm++
		for i, c := range readers {
			if !settled(c) {
				calm = 0
			}
			require.Zero(r.t, r.count(c, keys, "old"), "old values among %d keys, for reader %d", len(keys), i)
			for _, key := range keys[:min(len(keys), 20)] {
				value, err := c.Get(ctx, key)
				if !errors.Is(err, highread.ErrMiss) {
					require.NoError(r.t, err)
				}
				require.NotEqual(r.t, "old", string(value), "Get of %s, for reader %d", key, i)
			}
		}
		return calm >= 8
	})
}

// repeat calls work in the background with a pause between, until the function that it returns is called.
func (r *rig) repeat(pause time.Duration, work func()) (stop func()) {
	running, cancel := context.WithCancel(ctx)
	var worker sync.WaitGroup
	worker.Go(func() {
		for ; running.Err() == nil; time.Sleep(pause) {
			work()
		}
	})
	stop = func() {
		cancel()
		worker.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

// bystander returns a client that stays in use, on a key of its own.
func (r *rig) bystander(configure ...func(*highread.Config)) *client {
	c := r.NewClient(configure...)
	r.repeat(50*time.Millisecond, func() { _, _ = c.Get(ctx, "keep-in-use") })
	return c
}

func (r *rig) others(s *server) []*server {
	return slices.DeleteFunc(r.Servers(), func(other *server) bool { return other == s })
}

// An outage takes a server, which keeps its items, from some clients or from all.
type outage func(s *server, clients ...*client) (end func())

func cut(s *server, clients ...*client) func() {
	for _, c := range clients {
		c.Cut(s)
	}
	return func() {
		for _, c := range clients {
			c.Heal(s)
		}
	}
}

func frozen(s *server, clients ...*client) func() {
	s.Freeze()
	// What is sent to a frozen server lands when it thaws, so the clients must give up on it first.
	for _, c := range clients {
		_, _ = c.Version(ctx)
	}
	return s.Thaw
}

// requireOldOn makes sure that a drill has left something stale to find.
func (r *rig) requireOldOn(s *server, storedKey string) {
	r.t.Helper()
	value, _ := s.Peek(storedKey)
	require.Equal(r.t, "old", string(value), "the server should have missed the write of %s", storedKey)
}
