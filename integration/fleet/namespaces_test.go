//go:build go1.25

package fleet_test

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestFlushingWholeServersBringsNoOtherNamespacesOldValuesBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		speed   speed
		flusher string
		outage  outage
		lost    int // of alpha's servers
		exits   bool
	}{
		{"a server is cut off, and the writer exits", quick, "blog:", cut, 1, true},
		{"a server is frozen, and the writer is idle", slow, "blog:", frozen, 1, false},
		{"the flusher has no namespace", slow, "", cut, 1, true},
		{"a cluster is cut off", slow, "blog:", cut, 2, true},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			written, shop, flusher := named("key", 100), r.NewClient(inNamespace("shop:")), r.NewClient(inNamespace(c.flusher))
			r.set(shop, written, "old")
			var ends []func()
			for _, s := range r.Alpha()[:c.lost] {
				ends = append(ends, c.outage(s, shop, flusher))
			}
			r.set(shop, written, "new")
			readers := []*client{r.NewClient(inNamespace("shop:"))}
			if c.exits {
				require.NoError(r.t, shop.Close())
			} else {
				readers = append(readers, shop)
			}
			err := flusher.Flush(ctx, highread.WholeServers())
			r.t.Log("Flush returned", err)
			require.NoError(r.t, flusher.Close())
			for _, end := range ends {
				end()
			}
			r.neverOld(written, readers...)
			if err != nil {
				require.Equal(r.t, len(written), r.count(readers[0], written, "new"), "a Flush that is refused must do no harm")
			}
		})
	}
}

func TestWorkUnderAShorterNamespaceUndoesNothingInALongerOne(t *testing.T) {
	t.Parallel()
	check := func(r *rig, c *client) {
		_, err := c.Check(ctx, highread.Repair())
		require.NoError(r.t, err)
	}
	warm := func(r *rig, c *client) {
		_, err := c.Warm(ctx, highread.Alpha)
		require.NoError(r.t, err)
	}
	cleaningOf := func(index int) func(*rig, *client) {
		return func(r *rig, c *client) {
			c.Cut(r.Servers()[index])
			r.set(c, overflowing(), "new")
			c.Heal()
			r.until("the server has been cleaned", func() bool { return settled(c) })
		}
	}
	for _, c := range []struct {
		name    string
		speed   speed
		shorter string
		work    func(*rig, *client)
	}{
		{"Check with Repair", quick, "shop", check},
		{"Check with Repair and no namespace", slow, "", check},
		{"Warm", slow, "shop", warm},
		{"cleaning of the stale server", slow, "shop", cleaningOf(0)},
		{"cleaning of another", slow, "shop", cleaningOf(2)},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			deleted, replaced, s := named("deleted", 100), named("replaced", 100), r.Alpha()[0]
			longer, shorter := r.NewClient(inNamespace("shop2")), r.NewClient(inNamespace(c.shorter))
			r.set(shorter, named("own", 100), "kept")
			all := slices.Concat(deleted, replaced)
			r.set(longer, all, "old")
			longer.Cut(s)
			require.NoError(r.t, longer.DeleteMulti(ctx, deleted))
			r.set(longer, replaced, "new")
			require.NoError(r.t, longer.Close())
			r.requireOldOn(s, "shop2"+deleted[0])

			c.work(r, shorter)
			reader := r.NewClient(inNamespace("shop2"))
			r.neverOld(all, reader)
			require.Equal(r.t, len(replaced), r.count(reader, replaced, "new"))
		})
	}
}

// A logbook is a log that can be read while it is written.
type logbook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) has(words string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), words)
}

func (l *logbook) attach(c *highread.Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func TestFlushWarnsThatItRemovesALongerNamespace(t *testing.T) {
	t.Parallel()
	run(t, "shop and shop2", quick, func(r *rig) {
		var log logbook
		stored := named("key", 20)
		r.store(stored, "kept", inNamespace("shop2"))
		r.store(stored, "kept", inNamespace("blog"))
		require.NoError(r.t, r.NewClient(inNamespace("shop"), log.attach).Flush(ctx))
		r.until("the warning is logged", func() bool { return log.has("longer=shop2") })
		require.Zero(r.t, r.count(r.NewClient(inNamespace("shop2")), stored, "kept"))
		require.Equal(r.t, len(stored), r.count(r.NewClient(inNamespace("blog")), stored, "kept"))
	})
}
