package gocache_test

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/eko/gocache/lib/v4/store"
	memcachestore "github.com/eko/gocache/store/memcache/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

var ctx = context.Background()

// patience only has to turn a hang into a failure.
const patience = 20 * time.Second

// rig is highread's fleet, and one more server for gomemcache.
type rig struct {
	t     *testing.T
	fleet *highreadtest.Fleet
	old   *highreadtest.Server
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	fleet, _ := highreadtest.New(t, highreadtest.RealIfInstalled(), highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))
	return &rig{t, fleet, fleet.AddServer()}
}

func (r *rig) oldClient() *memcache.Client {
	client := memcache.New(r.old.Addr())
	client.Timeout = patience
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

// plain, adapter and migration each return a store as another process would have.
func (r *rig) plain() store.StoreInterface { return memcachestore.NewMemcache(r.oldClient()) }

func (r *rig) adapter() store.StoreInterface {
	return memcachestore.NewMemcache(gomemcache.New(r.fleet.NewClient().Client))
}

func (r *rig) migration(stage gomemcache.Stage) store.StoreInterface {
	var servers memcache.ServerList
	require.NoError(r.t, servers.SetServers(r.old.Addr()))
	m, err := gomemcache.NewMigration(gomemcache.MigrationConfig{
		Old: r.oldClient(), OldServers: &servers, New: r.fleet.NewClient().Client, Stage: stage, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = m.Close() })
	return memcachestore.NewMemcache(m)
}

const missing = "(missing)"

func get(t *testing.T, s store.StoreInterface, key string) string {
	t.Helper()
	value, err := s.Get(ctx, key)
	if err == memcache.ErrCacheMiss { //nolint:errorlint // as the store's users compare
		return missing
	}
	require.NoError(t, err)
	return string(value.([]byte))
}

func set(t *testing.T, s store.StoreInterface, key, value string, tags ...string) {
	t.Helper()
	assert.NoError(t, s.Set(ctx, key, []byte(value), store.WithTags(tags), store.WithExpiration(time.Hour)))
}

func invalidate(t *testing.T, s store.StoreInterface, tags ...string) {
	t.Helper()
	require.NoError(t, s.Invalidate(ctx, store.WithInvalidateTags(tags)))
}

// onEach holds the adapter and a migration to what the store does over gomemcache itself.
func onEach(t *testing.T, test func(t *testing.T, open func() store.StoreInterface)) {
	t.Parallel()
	for name, open := range map[string]func(*rig) store.StoreInterface{
		"gomemcache": (*rig).plain,
		"adapter":    (*rig).adapter,
		"migration":  func(r *rig) store.StoreInterface { return r.migration(gomemcache.ReadNew) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			test(t, func() store.StoreInterface { return open(r) })
		})
	}
}

func TestSetGetDeleteAndClear(t *testing.T) {
	onEach(t, func(t *testing.T, open func() store.StoreInterface) {
		one, other := open(), open()
		assert.Equal(t, missing, get(t, one, "a"))
		set(t, one, "a", "1")
		set(t, one, "b", "2")
		value, ttl, err := other.GetWithTTL(ctx, "a")
		require.NoError(t, err)
		assert.Equal(t, []byte("1"), value)
		assert.Zero(t, ttl, "gomemcache reads no TTL")

		require.NoError(t, other.Delete(ctx, "a"))
		assert.Equal(t, missing, get(t, one, "a"))
		assert.Same(t, memcache.ErrCacheMiss, other.Delete(ctx, "a"))
		assert.Equal(t, "2", get(t, other, "b"))
		require.NoError(t, other.Clear(ctx))
		assert.Equal(t, missing, get(t, one, "b"))
	})
}

func TestATagInvalidatesItsKeysAndNoOthers(t *testing.T) {
	onEach(t, func(t *testing.T, open func() store.StoreInterface) {
		one, other := open(), open()
		set(t, one, "apple", "1", "fruit", "red")
		set(t, other, "pear", "2", "fruit")
		set(t, one, "brick", "3", "red")
		invalidate(t, other, "fruit")
		assert.Equal(t, []string{missing, missing, "3"}, []string{get(t, one, "apple"), get(t, one, "pear"), get(t, one, "brick")})
		invalidate(t, one, "red")
		assert.Equal(t, missing, get(t, other, "brick"))
	})
}

// The store adds a key to its tag by CompareAndSwap, and gives up after three
// tries. So three processes that each add one key must all succeed.
func TestProcessesThatRaceForATagLoseNoKey(t *testing.T) {
	onEach(t, func(t *testing.T, open func() store.StoreInterface) {
		processes := []store.StoreInterface{open(), open(), open()}
		for round := range 30 {
			tag := fmt.Sprint("tag", round)
			var writers sync.WaitGroup
			for n, s := range processes {
				writers.Go(func() { set(t, s, fmt.Sprint(tag, "key", n), "x", tag) })
			}
			writers.Wait()
			invalidate(t, processes[round%len(processes)], tag)
			for n, s := range processes {
				require.Equal(t, missing, get(t, s, fmt.Sprint(tag, "key", n)))
			}
		}
	})
}

func TestTagsOutliveTheMove(t *testing.T) {
	r := newRig(t)
	set(t, r.plain(), "apple", "1", "fruit")
	set(t, r.migration(gomemcache.WriteBoth), "pear", "2", "fruit")
	assert.Equal(t, "1", get(t, r.migration(gomemcache.ReadNew), "apple"))

	moved := r.adapter()
	assert.Equal(t, []string{"1", "2"}, []string{get(t, moved, "apple"), get(t, moved, "pear")})
	invalidate(t, moved, "fruit")
	assert.Equal(t, []string{missing, missing}, []string{get(t, moved, "apple"), get(t, moved, "pear")})
}

func TestAnInvalidationHoldsWhenAServerReturns(t *testing.T) {
	r := newRig(t)
	client := r.fleet.NewClient()
	s, away := memcachestore.NewMemcache(gomemcache.New(client.Client)), r.fleet.Alpha()[0]
	set(t, s, "apple", "1", "fruit")
	client.Cut(away)
	invalidate(t, s, "fruit")
	client.Heal(away)
	require.Eventually(t, func() bool { return client.Health()[0].Up }, time.Minute, 10*time.Millisecond)
	for range 12 { // reads take turns over the copies
		assert.Equal(t, missing, get(t, s, "apple"))
	}
}
