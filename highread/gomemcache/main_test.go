package gomemcache_test

import (
	"fmt"
	"log/slog"
	"os"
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
}

func newRig(t *testing.T, options ...highreadtest.Option) *rig {
	t.Helper()
	fleet, client := highreadtest.New(t, append(options, highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))...)
	return &rig{t, fleet, client, []*highreadtest.Server{fleet.AddServer(), fleet.AddServer()}}
}

func addresses(servers []*highreadtest.Server) (all []string) {
	for _, s := range servers {
		all = append(all, s.Addr())
	}
	return all
}

func oldClient(addresses []string) *memcache.Client {
	client := memcache.New(addresses...)
	client.Timeout, client.MaxIdleConns = patience, 16
	return client
}

// plain, adapter and migration each return a client as another process would have.
func (r *rig) plain() *memcache.Client {
	client := oldClient(addresses(r.old))
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (r *rig) adapter() *gomemcache.Client { return gomemcache.New(r.fleet.NewClient().Client) }

func (r *rig) migration(stage gomemcache.Stage, edits ...func(*gomemcache.MigrationConfig)) *gomemcache.Migration {
	config := gomemcache.MigrationConfig{Old: r.plain(), New: r.fleet.NewClient().Client, Stage: stage, Logger: slog.New(slog.DiscardHandler)}
	for _, edit := range edits {
		edit(&config)
	}
	m, err := gomemcache.NewMigration(config)
	require.NoError(r.t, err)
	return m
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
