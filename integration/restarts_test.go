//go:build go1.25

package integration_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestRestartsInTurnBringNoDeletedKeyBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name             string
		outage           outage
		exits            bool
		bystander, brief bool
	}{
		{name: "the writer is cut off and idle", outage: cut},
		{name: "the writer is cut off and exits", outage: cut, exits: true},
		{name: "the server is frozen and the writer idle", outage: frozen},
		{name: "the server is frozen and the writer exits", outage: frozen, exits: true},
		{name: "a bystander stays", outage: frozen, exits: true, bystander: true},
		{name: "clients come and go", outage: cut, exits: true, brief: true},
	} {
		drillCase(t, c.name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			deleted, s, writer := named("key", 100), f.Alpha()[0], f.NewClient()
			setAll(t, writer, deleted, "old")
			readers := []*client{f.NewClient()}
			if c.bystander {
				readers = append(readers, bystander(t, f))
			}
			end := c.outage(s, writer)
			require.NoError(t, writer.DeleteMulti(ctx, deleted))
			if c.exits {
				require.NoError(t, writer.Close())
			} else {
				readers = append(readers, writer)
			}
			for _, other := range others(f, s) {
				time.Sleep(2 * time.Second)
				other.Restart()
				if c.brief {
					job := f.NewClient()
					job.Cut(s)
					setAll(t, job, []string{"unrelated"}, "new")
					require.NoError(t, job.Close())
				}
			}
			end()
			neverOld(t, deleted, readers...)
		}, namespaced)
	}
}
