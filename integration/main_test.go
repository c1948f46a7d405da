//go:build go1.25

package integration_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
)

func TestMain(m *testing.M) {
	// Many tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	goleak.VerifyTestMain(m)
}

type (
	server = highreadtest.Server
	client = highreadtest.Client
	fleet  = highreadtest.Fleet
)

var ctx = context.Background()

// othersLearnWithin is the bound in promise 3.
const othersLearnWithin = time.Second

// fleets holds the fleet of each server that start made.
var fleets sync.Map

// start returns a fleet and a client. The servers are real if memcached is
// installed, and otherwise in memory. Backoff is capped, so that drills which
// fail one server again and again stay short.
func start(t *testing.T, options ...highreadtest.Option) (*fleet, *client) {
	t.Helper()
	defaults := []highreadtest.Option{drill.Servers(), highreadtest.Configure(func(c *highread.Config) {
		c.Timeout, c.Backoff.Max = time.Second, 400*time.Millisecond
	})}
	f, c := highreadtest.New(t, append(defaults, options...)...)
	for _, s := range f.Servers() {
		fleets.Store(s, f)
		t.Cleanup(func() { fleets.Delete(s) })
	}
	return f, c
}

// patient is for drills in which a timeout could only be the machine's fault.
var patient = highreadtest.Configure(func(c *highread.Config) { c.Timeout = 20 * time.Second })

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(time.Minute)
	for !condition() {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
		time.Sleep(10 * time.Millisecond)
	}
}

func named(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

func setAll(t *testing.T, c *client, keys []string, value string) {
	t.Helper()
	values := make(map[string][]byte, len(keys))
	for _, key := range keys {
		values[key] = []byte(value)
	}
	require.NoError(t, c.SetMulti(ctx, values, 0))
}

// absent stands for a miss where a value is expected.
const absent = "(absent)"

func get(t *testing.T, c *client, key string) string {
	t.Helper()
	value, err := c.Get(ctx, key)
	if errors.Is(err, highread.ErrMiss) {
		return absent
	}
	require.NoError(t, err)
	return string(value)
}

// requireAll reads each key often enough to meet every copy, singly and in batches.
func requireAll(t *testing.T, c *client, keys []string, want string) {
	t.Helper()
	for range 4 {
		found, err := c.GetMulti(ctx, keys)
		require.NoError(t, err)
		for _, key := range keys {
			got := absent
			if value, ok := found[key]; ok {
				got = string(value)
			}
			require.Equal(t, want, got, "GetMulti of %s", key)
			require.Equal(t, want, get(t, c, key), "Get of %s", key)
		}
	}
}

func healthOf(c *client, s *server) highread.ServerHealth {
	all := c.Health()
	return all[slices.IndexFunc(all, func(h highread.ServerHealth) bool { return h.Server.Addr == s.Addr() })]
}

// settled reports whether the client has every server up, with no hint waiting.
func settled(c *client) bool {
	_, _ = c.Get(ctx, "keep-in-use")
	return !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool {
		return !h.Up || h.PendingHints > 0 || h.NeedsCleaning
	})
}

func awaitSettled(t *testing.T, clients ...*client) {
	t.Helper()
	for _, c := range clients {
		eventually(t, "every server is up and clean", func() bool { return settled(c) })
	}
}

// requireUntilSettled keeps reading through the whole of a recovery, and after it.
func requireUntilSettled(t *testing.T, c *client, keys []string, want string) {
	t.Helper()
	eventually(t, "every server is up and clean", func() bool {
		done := settled(c)
		requireAll(t, c, keys, want)
		return done
	})
}

func holds(s *server, key, want string) bool {
	value, found := s.Peek(key)
	return found && string(value) == want
}

// load runs work in a loop on several goroutines, until the function that it returns is called.
func load(t *testing.T, goroutines int, work func(worker, round int)) (stop func()) {
	running, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	for worker := range goroutines {
		workers.Go(func() {
			for round := 0; running.Err() == nil; round++ {
				work(worker, round)
			}
		})
	}
	stop = func() {
		cancel()
		workers.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// together runs work on several goroutines at once, and waits for them.
func together(goroutines int, work func(worker int)) {
	var workers sync.WaitGroup
	for worker := range goroutines {
		workers.Go(func() { work(worker) })
	}
	workers.Wait()
}

// jittery returns clients whose links each have another delay, so that the
// copies see racing writes in different orders.
func jittery(f *fleet, n int) []*client {
	clients := make([]*client, n)
	for i := range clients {
		clients[i] = f.NewClient()
		for j, s := range f.Servers() {
			clients[i].Delay(time.Duration((i+j)%3)*time.Millisecond, s)
		}
	}
	return clients
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// dialOf returns the way to a fleet's servers, wherever they are.
func dialOf(f *fleet) dialFunc {
	if dial := f.Config().Dial; dial != nil {
		return dial
	}
	return new(net.Dialer).DialContext
}

// dialWrapping returns a Dial that wraps the connections to one server.
func dialWrapping(s *server, wrap func(net.Conn) net.Conn) dialFunc {
	f, _ := fleets.Load(s)
	dial := dialOf(f.(*fleet))
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err == nil && addr == s.Addr() {
			conn = wrap(conn)
		}
		return conn, err
	}
}

// An outage takes a server away from a client in such a way that it keeps its items.
type outage struct {
	name       string
	begin, end func(*client, *server)
}

var outages = []outage{
	{"cut", func(c *client, s *server) { c.Cut(s) }, func(c *client, s *server) { c.Heal(s) }},
	{"black hole", func(c *client, s *server) { c.BlackHole(s) }, func(c *client, s *server) { c.Heal(s) }},
	{"frozen", func(_ *client, s *server) { s.Freeze() }, func(_ *client, s *server) { s.Thaw() }},
}
