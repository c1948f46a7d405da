package gomemcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/random"
)

// MigrationConfig describes a [Migration].
type MigrationConfig struct {
	// Old is the client in use today, and New is the one to move to. They stay the
	// caller's to close. If they share a server, New must have a Namespace that no
	// old key begins with.
	Old *memcache.Client
	New *highread.Client
	// OldServers is the selector that Old was made from. With it the migration asks
	// the old servers for a key's expiry, which gomemcache cannot do, so set it. They
	// must run memcached 1.6 or later. It connects by Old's DialContext and Timeout.
	OldServers memcache.ServerSelector
	// Stage is the stage to begin in. It has no default.
	Stage Stage
	// FillTTL is the longest that a value lives in new if it was copied from old
	// with an expiry that OldServers could not give. Each gets from half of it to all,
	// so that they expire apart. The default is 10 minutes, and the least is a second.
	FillTTL time.Duration
	// Logger is told of the failures that no caller gets, each kind at most once a second.
	// The default is [slog.Default].
	Logger *slog.Logger
}

// Migration has the methods of *memcache.Client, and spreads them over an old
// client and a new one as its [Stage] says. It is safe for concurrent use. The
// package comment says what it promises.
//
// Its methods behave as those of [Client] do, and an item that was read in one
// stage can be swapped in another.
type Migration struct {
	old     Cache
	new     *Client
	stage   atomic.Pointer[Stage]
	fillTTL time.Duration
	logger  *slog.Logger
	logged  sync.Map // the Unix time at which each warning was last given
	asker   *asker
	silent  silences
	unsure  atomic.Int64 // when an expiry last could not be had, in Unix nanoseconds
	ends    times        // see keptTTL
}

// NewMigration returns a migration. It writes a few short-lived keys through the
// new client, and fails if the old one can see them, because the two would then
// undo each other's writes. Servers that are down are no error.
func NewMigration(config MigrationConfig) (*Migration, error) {
	m := &Migration{
		old: config.Old, new: New(config.New),
		fillTTL: cmp.Or(config.FillTTL, 10*time.Minute), logger: config.Logger,
		silent: silences{servers: map[string]*silence{}},
	}
	if config.Old == nil || config.New == nil {
		return nil, errors.New("gomemcache: a migration needs both an Old and a New client")
	} else if m.fillTTL < time.Second {
		return nil, fmt.Errorf("gomemcache: FillTTL must be at least a second, as in 10*time.Minute, got %v", m.fillTTL)
	} else if err := config.Stage.check(); err != nil {
		return nil, err
	}
	m.asker = newAsker(config.OldServers, config.Old)
	m.stage.Store(&config.Stage)
	if m.sharesKeys() {
		m.asker.close()
		return nil, errors.New("gomemcache: the old and new clients share a server and its keys, so highread's repair " +
			"would undo gomemcache's deletes: give the new client a Namespace, or servers of its own")
	}
	return m, nil
}

// sharesKeys looks by experiment, because gomemcache does not tell its addresses,
// and one server can have many. It can miss a server that few keys are placed on.
func (m *Migration) sharesKeys() bool {
	const probes = 64
	ctx := context.Background() // each client has its timeout
	values := make(map[string][]byte, probes)
	for range probes {
		values[fmt.Sprintf("highread-probe-%x", random.Uint64())] = nil
	}
	keys := slices.Collect(maps.Keys(values))
	stored := m.new.client.SetMulti(ctx, values, 10*time.Second)
	found, err := m.look(keys...)           // which also shows whether old gives expiries
	_ = m.new.client.DeleteMulti(ctx, keys) // they expire anyway
	if err = cmp.Or(stored, err); err != nil && len(found) == 0 {
		m.warn("could not check whether the old and new clients share keys", err)
	}
	return len(found) > 0
}

// warn logs a failure that the caller does not get.
func (m *Migration) warn(message string, err error) {
	now := time.Now().Unix()
	if last, _ := m.logged.Swap(message, now); last != now {
		cmp.Or(m.logger, slog.Default()).Warn(message, "stage", string(m.Stage()), "error", err)
	}
}

// Get returns the item of key, or memcache.ErrCacheMiss. At ReadNew, old also
// stands in while new is unavailable.
func (m *Migration) Get(key string) (*memcache.Item, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	items, err := m.read([]string{key})
	if items[key] == nil {
		return nil, cmp.Or(err, memcache.ErrCacheMiss)
	}
	if m.Stage() == ReadNew && m.new.justLost(key) { // the winner may not have reached new yet
		if item, err := spare(m, key, m.old.Get); err == nil {
			return fromOld(item), nil
		}
	}
	return items[key], nil
}

// GetMulti is Get for many keys.
func (m *Migration) GetMulti(keys []string) (map[string]*memcache.Item, error) {
	keys, err := checkKeys(keys)
	if err != nil {
		return nil, err
	}
	return m.read(keys)
}

func (m *Migration) read(keys []string) (map[string]*memcache.Item, error) {
	stage := m.Stage()
	if stage == OldOnly || stage == WriteBoth {
		items, err := getAll(m.old, keys)
		for key, item := range items {
			items[key] = fromOld(item)
		}
		return items, err
	}
	items, newErr := getAll(m.new, keys)
	m.dropExpired(items)
	rest := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return items[key] != nil })
	if stage == NewOnly || len(rest) == 0 {
		return items, newErr
	}
	found, err := m.look(rest...)
	if newErr != nil {
		m.warn("could not read the new cache, so read the old one", newErr)
	} else {
		sources := slices.Collect(maps.Values(found))
		m.each(len(sources), func(i int, old *batcher) { m.fillPatiently(&write{}, sources[i], old) })
	}
	for key, source := range found {
		items[key] = fromOld(source.Item)
	}
	return items, err
}

// GetAndTouch is Get and then Touch.
func (m *Migration) GetAndTouch(key string, expiration int32) (*memcache.Item, error) {
	return getAndTouch(m, key, expiration)
}

// FlushAll empties old's servers and then new's namespace, in every stage.
func (m *Migration) FlushAll() error {
	stage := m.Stage()
	oldErr := m.old.FlushAll()
	return m.outcome(stage, oldErr, m.new.FlushAll())
}

// DeleteAll is FlushAll.
func (m *Migration) DeleteAll() error { return m.FlushAll() }

// Ping returns an error if any server that the stage stores in does not answer.
func (m *Migration) Ping() error {
	switch m.Stage() {
	case OldOnly:
		return m.old.Ping()
	case NewOnly:
		return m.new.Ping()
	}
	return cmp.Or(m.old.Ping(), m.new.Ping())
}

// Close closes both clients' connections. The next call opens them again.
func (m *Migration) Close() error {
	m.asker.close()
	return cmp.Or(m.old.Close(), m.new.Close())
}
