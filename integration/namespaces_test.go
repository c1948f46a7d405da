//go:build go1.25

package integration_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestFlushingWholeServersBringsNoOtherNamespacesOldValuesBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		venue   venue
		flusher string
		outage  outage
		lost    int // of alpha's servers
		exits   bool
	}{
		{"a server is cut off, and the writer exits", virtualUnlessCI, "blog:", cut, 1, true},
		{"a server is frozen, and the writer is idle", virtualUnlessFull, "blog:", frozen, 1, false},
		{"the flusher has no namespace", virtualUnlessFull, "", cut, 1, true},
		{"a cluster is cut off", virtualUnlessFull, "blog:", cut, 2, true},
	} {
		drillCase(t, c.name, c.venue, func(t *testing.T, f *fleet) {
			written, shop, flusher := named("key", 100), f.NewClient(inNamespace("shop:")), f.NewClient(inNamespace(c.flusher))
			setAll(t, shop, written, "old")
			var ends []func()
			for _, s := range f.Alpha()[:c.lost] {
				ends = append(ends, c.outage(s, shop, flusher))
			}
			setAll(t, shop, written, "new")
			readers := []*client{f.NewClient(inNamespace("shop:"))}
			if c.exits {
				require.NoError(t, shop.Close())
			} else {
				readers = append(readers, shop)
			}
			err := flusher.Flush(ctx, highread.WholeServers())
			t.Log("Flush returned", err)
			require.NoError(t, flusher.Close())
			for _, end := range ends {
				end()
			}
			neverOld(t, written, readers...)
			if err != nil {
				require.Equal(t, len(written), count(t, readers[0], written, "new"), "a Flush that is refused must do no harm")
			}
		})
	}
}

func TestWorkUnderAShorterNamespaceUndoesNothingInALongerOne(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, _ *fleet, c *client) {
		_, err := c.Check(ctx, highread.Repair())
		require.NoError(t, err)
	}
	warm := func(t *testing.T, _ *fleet, c *client) {
		_, err := c.Warm(ctx, highread.Alpha)
		require.NoError(t, err)
	}
	cleaningOf := func(index int) func(*testing.T, *fleet, *client) {
		return func(t *testing.T, f *fleet, c *client) {
			c.Cut(f.Servers()[index])
			setAll(t, c, overflowing(""), "new")
			c.Heal()
			eventually(t, "the server has been cleaned", func() bool { return settled(c) })
		}
	}
	for _, c := range []struct {
		name    string
		venue   venue
		shorter string
		work    func(*testing.T, *fleet, *client)
	}{
		{"Check with Repair", virtualUnlessCI, "shop", check},
		{"Check with Repair and no namespace", virtualUnlessFull, "", check},
		{"Warm", virtualUnlessFull, "shop", warm},
		{"cleaning of the stale server", virtualUnlessFull, "shop", cleaningOf(0)},
		{"cleaning of another", virtualUnlessFull, "shop", cleaningOf(2)},
	} {
		drillCase(t, c.name, c.venue, func(t *testing.T, f *fleet) {
			deleted, replaced, s := named("deleted", 100), named("replaced", 100), f.Alpha()[0]
			longer, shorter := f.NewClient(inNamespace("shop2")), f.NewClient(inNamespace(c.shorter))
			setAll(t, shorter, named("own", 100), "kept")
			all := slices.Concat(deleted, replaced)
			setAll(t, longer, all, "old")
			longer.Cut(s)
			require.NoError(t, longer.DeleteMulti(ctx, deleted))
			setAll(t, longer, replaced, "new")
			require.NoError(t, longer.Close())
			requireOldOn(t, s, "shop2"+deleted[0])

			c.work(t, f, shorter)
			reader := f.NewClient(inNamespace("shop2"))
			neverOld(t, all, reader)
			require.Equal(t, len(replaced), count(t, reader, replaced, "new"))
		})
	}
}

func TestFlushWarnsThatItRemovesALongerNamespace(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		var log logbook
		stored := named("key", 20)
		store(t, f, stored, "kept", inNamespace("shop2"))
		store(t, f, stored, "kept", inNamespace("blog"))
		require.NoError(t, f.NewClient(inNamespace("shop"), log.install).Flush(ctx))
		eventually(t, "the warning is logged", func() bool { return log.count("longer=shop2") > 0 })
		require.Zero(t, count(t, f.NewClient(inNamespace("shop2")), stored, "kept"))
		require.Equal(t, len(stored), count(t, f.NewClient(inNamespace("blog")), stored, "kept"))
	})
}
