package gomemcache_test

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) {
	if spec := os.Getenv(workerEnv); spec != "" {
		if err := runWorker(spec); err != nil {
			fmt.Fprintln(os.Stderr, "worker:", err)
			os.Exit(1)
		}
		return
	}
	debug.SetGCPercent(400) // the heap is small, and would be collected all the time
	goleak.VerifyTestMain(m)
}

// patience only has to turn a hang into a failure.
const patience = 20 * time.Second

var stages = []gomemcache.Stage{gomemcache.OldOnly, gomemcache.WriteBoth, gomemcache.ReadNew, gomemcache.NewOnly}

// rig is highread's fleet, and two more servers for gomemcache.
type rig struct {
	t     *testing.T
	fleet *highreadtest.Fleet
	new   *highreadtest.Client
	old   []*highreadtest.Server
	lag   time.Duration // of each round trip, for the clients that are made from now on
}

func newRig(t *testing.T, options ...highreadtest.Option) *rig {
	t.Helper()
	fleet, client := highreadtest.New(t, append(options, highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))...)
	return &rig{t: t, fleet: fleet, new: client, old: []*highreadtest.Server{fleet.AddServer(), fleet.AddServer()}}
}

func addresses(servers []*highreadtest.Server) (all []string) {
	for _, s := range servers {
		all = append(all, s.Addr())
	}
	return all
}

// selector is a memcache.ServerList that resolves no names, since servers in memory have none that would.
type selector []string

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

func (s selector) PickServer(key string) (net.Addr, error) {
	return address(s[crc32.ChecksumIEEE([]byte(key))%uint32(len(s))]), nil
}

func (s selector) Each(f func(net.Addr) error) (err error) {
	for _, addr := range s {
		err = cmp.Or(err, f(address(addr)))
	}
	return err
}

func oldClient(servers selector) *memcache.Client {
	client := memcache.NewFromSelector(servers)
	client.Timeout, client.MaxIdleConns = patience, 16
	return client
}

// plain, adapter and migration each return a client as another process would have.
func (r *rig) plain() *memcache.Client {
	client, lag, dial := oldClient(addresses(r.old)), r.lag, r.fleet.Config().Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	client.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		return spy{conn, func(string) { time.Sleep(lag) }}, err
	}
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (r *rig) adapter() *gomemcache.Client { return gomemcache.New(r.fleet.NewClient().Client) }

func (r *rig) migration(stage gomemcache.Stage, edits ...edit) *gomemcache.Migration {
	client := r.fleet.NewClient()
	client.Delay(r.lag)
	config := gomemcache.MigrationConfig{
		Old: r.plain(), OldServers: selector(addresses(r.old)), New: client.Client, Stage: stage, Logger: slog.New(slog.DiscardHandler),
	}
	for _, edit := range edits {
		edit(&config)
	}
	m, err := gomemcache.NewMigration(config)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = m.Close() })
	return m
}

// An edit changes a migration's configuration.
type edit = func(*gomemcache.MigrationConfig)

func asking(*gomemcache.MigrationConfig)     {}
func guessing(c *gomemcache.MigrationConfig) { c.OldServers = nil }

// modes are the two ways in which a migration comes by an expiry.
var modes = map[string]edit{"asking": asking, "guessing": guessing}

// record is a log that a test can read while it is written.
type record struct {
	mu   sync.Mutex
	text strings.Builder
}

func (r *record) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.Write(p)
}

func (r *record) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.String()
}

func (r *record) attach(c *gomemcache.MigrationConfig) {
	c.Logger = slog.New(slog.NewTextHandler(r, nil))
}

func item(key, value string) *memcache.Item { return &memcache.Item{Key: key, Value: []byte(value)} }

func set(t *testing.T, c gomemcache.Cache, key, value string) {
	t.Helper()
	require.NoError(t, c.Set(item(key, value)))
}

const missing = "(missing)"

func get(t *testing.T, c gomemcache.Cache, key string) string {
	t.Helper()
	it, err := c.Get(key)
	if err == memcache.ErrCacheMiss { //nolint:errorlint // callers of gomemcache do this
		return missing
	}
	require.NoError(t, err)
	return string(it.Value)
}

// is checks an error as callers of gomemcache do.
func is(t *testing.T, want, got error) {
	t.Helper()
	assert.True(t, got == want, "want exactly %v, got %v", want, got) //nolint:errorlint // that is the point
}

// together runs f on several goroutines for each client.
func together(clients []gomemcache.Cache, each int, f func(c gomemcache.Cache, worker int)) {
	var workers sync.WaitGroup
	for i := range len(clients) * each {
		workers.Add(1)
		go func() {
			defer workers.Done()
			f(clients[i%len(clients)], i)
		}()
	}
	workers.Wait()
}
