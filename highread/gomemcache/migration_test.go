//go:build go1.25

package gomemcache_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestAReadThatCannotAskFillsNewForABoundedTime(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		m := r.migration(gomemcache.ReadNew, guessing, func(c *gomemcache.MigrationConfig) { c.FillTTL = time.Hour })
		for name, read := range reads(m) {
			require.NoError(t, r.plain().Set(&memcache.Item{Key: name, Value: []byte("x"), Flags: 7}))
			it, err := read(name)
			require.NoError(t, err)
			assert.Equal(t, uint32(7), it.Flags)
			filled, err := r.new.GetItem(t.Context(), name)
			require.NoError(t, err)
			assert.Equal(t, "x", string(filled.Value))
			assert.Equal(t, uint32(7), filled.Flags)
			assert.Greater(t, filled.TTL, 15*time.Minute)
			assert.LessOrEqual(t, filled.TTL, time.Hour+time.Second)
		}
	})
}

// intruder runs a function once old has answered some request, before the client hears.
type intruder struct {
	net.Conn
	left    *atomic.Int32
	intrude func()
}

func (c intruder) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.left.Add(-1) == 0 {
		c.intrude()
	}
	return n, err
}

// interrupted returns a migration, and a way to have intrude run at its nth reply from old.
func (r *rig) interrupted(stage gomemcache.Stage, edits ...edit) (m *gomemcache.Migration, arm func(n int, intrude func())) {
	var left atomic.Int32
	var pending atomic.Pointer[func()]
	m = r.migration(stage, append(edits, func(c *gomemcache.MigrationConfig) {
		dial := c.Old.DialContext
		c.Old.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			return intruder{conn, &left, func() { (*pending.Load())() }}, err
		}
	})...)
	return m, func(n int, intrude func()) {
		pending.Store(&intrude)
		left.Store(int32(n))
	}
}

// TestNothingBringsBackWhatAWriteReplaced holds a call up after each of its
// exchanges with old, while another process makes a whole write.
func TestNothingBringsBackWhatAWriteReplaced(t *testing.T) {
	t.Parallel()
	calls := map[string]func(c gomemcache.Cache, key string){
		"Get":      func(c gomemcache.Cache, key string) { _, _ = c.Get(key) },
		"GetMulti": func(c gomemcache.Cache, key string) { _, _ = c.GetMulti([]string{key}) },
		"Set":      func(c gomemcache.Cache, key string) { _ = c.Set(item(key, "1")) },
		"Touch":    func(c gomemcache.Cache, key string) { _ = c.Touch(key, 100) },
	}
	// Each returns what the key may hold afterwards, besides nothing.
	writes := map[string]func(c gomemcache.Cache, key string) string{
		"Set":     func(c gomemcache.Cache, key string) string { _ = c.Set(item(key, "2")); return "2" },
		"Replace": func(c gomemcache.Cache, key string) string { _ = c.Replace(item(key, "2")); return "2" },
		"Incr":    func(c gomemcache.Cache, key string) string { _, _ = c.Increment(key, 1); return "2" },
		"Delete":  func(c gomemcache.Cache, key string) string { _ = c.Delete(key); return missing },
		"Expire":  func(c gomemcache.Cache, key string) string { _ = c.Touch(key, -1); return missing },
	}
	for _, stage := range race.Pick(stages[1:], stages[3:]) {
		virtually(t, string(stage), func(t *testing.T, r *rig) {
			slow, arm := r.interrupted(gomemcache.ReadNew)
			writer, reader, old := r.migration(stage), r.migration(gomemcache.ReadNew), r.plain()
			for callName, call := range calls {
				for writeName, write := range writes {
					for _, inNew := range []bool{false, true} {
						for n := 1; ; n++ {
							key := fmt.Sprintf("%s-%s-%v-%d", callName, writeName, inNew, n)
							if set(t, old, key, "1"); inNew {
								get(t, reader, key)
							}
							wrote := make(chan string, 1)
							var began atomic.Bool
							arm(n, func() { began.Store(true); wrote <- write(writer, key) })
							call(slow, key)
							if arm(0, func() {}); !began.Load() {
								break
							}
							want := []string{<-wrote, missing}
							assert.Contains(t, want, get(t, reader, key), key)
							assert.Contains(t, want, get(t, old, key), key)
						}
					}
				}
			}
		})
	}
}

func TestRacingWritesLeaveBothSidesAlike(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		clients := []gomemcache.Cache{r.migration(gomemcache.WriteBoth), r.migration(gomemcache.ReadNew), r.migration(gomemcache.ReadNew)}
		old := r.plain()
		for round := range 24 {
			together(clients, 2, func(c gomemcache.Cache, worker int) {
				if worker == round%12 {
					_ = c.Delete("k")
				} else {
					assert.NoError(t, c.Set(item("k", fmt.Sprint(round, "-", worker))))
				}
			})
			require.Equal(t, get(t, old, "k"), get(t, clients[1], "k"))
		}
	})
}

func TestAKeyThatOnlyNewHasIsDecidedByNew(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		ahead, behind := r.migration(gomemcache.NewOnly), r.migration(gomemcache.ReadNew)
		require.NoError(t, behind.Set(&memcache.Item{Key: "n", Value: []byte("0"), Flags: 5, Expiration: 1000}))
		_, err := ahead.Increment("n", 1)
		require.NoError(t, err)
		assert.Equal(t, missing, get(t, r.plain(), "n"))

		together([]gomemcache.Cache{ahead, behind}, 2, func(c gomemcache.Cache, _ int) {
			for range 10 {
				_, err := c.Increment("n", 1)
				assert.NoError(t, err)
			}
		})
		is(t, memcache.ErrNotStored, behind.Add(item("n", "0")))
		require.NoError(t, behind.Append(item("n", "!")))
		it, err := ahead.Get("n")
		require.NoError(t, err)
		assert.Equal(t, "41!", string(it.Value))
		assert.Equal(t, uint32(5), it.Flags)
		assert.InDelta(t, 1000, r.ttls("n")[0], 60)

		it.Value = []byte("swapped")
		require.NoError(t, behind.CompareAndSwap(it))
		is(t, memcache.ErrCASConflict, behind.CompareAndSwap(it))
		assert.Equal(t, "swapped", get(t, ahead, "n"))
		require.NoError(t, behind.Delete("n"))
		assert.Equal(t, missing, get(t, ahead, "n"))
	})
}

func TestAWriteThatFindsNothingLeavesNothingInNew(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		reader := r.migration(gomemcache.ReadNew)
		set(t, reader, "k", "outdated")
		require.NoError(t, r.plain().Delete("k")) // as if evicted
		is(t, memcache.ErrNotStored, r.migration(gomemcache.WriteBoth).Replace(item("k", "current")))
		assert.Equal(t, missing, get(t, reader, "k"))
	})
}

func TestASwapGetsPastAWriterThatDiedBetweenTheSides(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		m := r.migration(gomemcache.ReadNew)
		set(t, m, "k", "one")
		set(t, r.plain(), "k", "two")
		for _, want := range []error{memcache.ErrCASConflict, nil} {
			it, err := m.Get("k")
			require.NoError(t, err)
			is(t, want, m.CompareAndSwap(it))
		}
	})
}

func TestAnItemCanBeSwappedInAnotherStage(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newRig(t, highreadtest.InMemory()).migration(gomemcache.OldOnly)
		for _, next := range stages[1:] {
			set(t, m, "k", "one")
			it, err := m.Get("k")
			require.NoError(t, err)
			require.NoError(t, m.SetStage(next))
			it.Value = []byte(next)
			require.NoError(t, m.CompareAndSwap(it))
			assert.Equal(t, string(next), get(t, m, "k"))
		}
	})
}

func TestASideThatIsDown(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		stage            gomemcache.Stage
		oldDown, written bool
	}{
		{gomemcache.OldOnly, false, true},
		{gomemcache.WriteBoth, false, false},
		{gomemcache.ReadNew, false, false},
		{gomemcache.ReadNew, true, false},
		{gomemcache.NewOnly, true, true},
	} {
		virtually(t, fmt.Sprint(c.stage, c.oldDown), func(t *testing.T, r *rig) {
			var log bytes.Buffer
			m := r.migration(c.stage, func(c *gomemcache.MigrationConfig) {
				c.New, c.Logger = r.new.Client, slog.New(slog.NewTextHandler(&log, nil))
			})
			set(t, m, "k", "one")
			if c.oldDown {
				r.old[0].Kill()
				r.old[1].Kill()
			} else {
				r.new.Cut()
			}
			assert.Equal(t, "one", get(t, m, "k"))
			items, err := m.GetMulti([]string{"k"})
			require.NoError(t, err)
			assert.Len(t, items, 1)
			assert.Equal(t, c.written, m.Set(item("k", "two")) == nil)
			assert.Equal(t, c.written, m.Delete("k") == nil)
			assert.Equal(t, c.written, m.Ping() == nil)
			assert.Equal(t, c.written, strings.Contains(log.String(), "flush it before any process reads it"))
		})
	}
}

func TestSharedServersNeedANamespace(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		r.old = append(r.old, r.fleet.Beta()[0])
		_, err := gomemcache.NewMigration(gomemcache.MigrationConfig{Old: r.plain(), New: r.new.Client, Stage: gomemcache.OldOnly})
		require.ErrorContains(t, err, "would undo gomemcache's deletes")

		r.old = r.fleet.Beta()
		m := r.migration(gomemcache.ReadNew, func(c *gomemcache.MigrationConfig) {
			c.New = r.fleet.NewClient(func(c *highread.Config) { c.Namespace = "new:" }).Client
		})
		set(t, r.plain(), "k", "x")
		assert.Equal(t, "x", get(t, m, "k"))
		require.NoError(t, m.Delete("k"))
		assert.Equal(t, missing, get(t, m, "k"))
	})
}

func TestMistakesInAMigration(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, highreadtest.InMemory())
		for want, config := range map[string]gomemcache.MigrationConfig{
			"needs both":          {Old: r.plain(), Stage: gomemcache.OldOnly},
			"OldCache is a nil":   {OldCache: (*memcache.Client)(nil), New: r.new.Client, Stage: gomemcache.OldOnly},
			"OldServers is a nil": {Old: r.plain(), OldServers: (*memcache.ServerList)(nil), New: r.new.Client, Stage: gomemcache.OldOnly},
			"must be one of":      {Old: r.plain(), New: r.new.Client},
			"at least a second":   {Old: r.plain(), New: r.new.Client, Stage: gomemcache.OldOnly, FillTTL: 600},
		} {
			_, err := gomemcache.NewMigration(config)
			require.ErrorContains(t, err, want)
		}
		m := r.migration(gomemcache.OldOnly)
		require.ErrorContains(t, m.SetStage("read_new"), `got "read_new"`)
		require.ErrorContains(t, m.SetStage(gomemcache.ReadNew), "one stage at a time")
		assert.Equal(t, gomemcache.OldOnly, m.Stage())
	})
}
