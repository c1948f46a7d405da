package gomemcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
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
	// OldCache, if set, takes the calls in place of Old, which may then be nil. It is
	// for a wrapper, such as a traced client, that leaves keys and CasIDs as they are.
	OldCache Cache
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

func (c *MigrationConfig) check() error {
	switch {
	case c.Old == nil && c.OldCache == nil || c.New == nil:
		return errors.New("gomemcache: a migration needs both an Old and a New client")
	case isNilPointer(c.OldCache):
		return fmt.Errorf("gomemcache: OldCache is a nil %T", c.OldCache)
	case isNilPointer(c.OldServers):
		return fmt.Errorf("gomemcache: OldServers is a nil %T", c.OldServers)
	case c.FillTTL != 0 && c.FillTTL < time.Second:
		return fmt.Errorf("gomemcache: FillTTL must be at least a second, as in 10*time.Minute, got %v", c.FillTTL)
	}
	return c.Stage.check()
}

func isNilPointer(x any) bool {
	v := reflect.ValueOf(x)
	return v.Kind() == reflect.Pointer && v.IsNil()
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
	logged  *sync.Map // the Unix time at which each warning was last given
	asker   *asker
	silent  *silences
	unsure  atomic.Int64 // when an expiry last could not be had, in Unix nanoseconds
	ends    times        // see keptTTL

	newHits, oldHits, misses, guesses atomic.Uint64
}

// NewMigration returns a migration. It writes a few short-lived keys through the
// new client, and fails if the old one can see them, because the two would then
// undo each other's writes. Servers that are down are no error.
func NewMigration(config MigrationConfig) (*Migration, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	m := &Migration{
		old: config.OldCache, new: New(config.New), fillTTL: cmp.Or(config.FillTTL, 10*time.Minute), logger: config.Logger,
		asker:  newAsker(config.OldServers, cmp.Or(config.Old, new(memcache.Client))),
		silent: &silences{servers: map[string]*silence{}}, logged: new(sync.Map),
	}
	if m.old == nil {
		m.old = config.Old
	}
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
