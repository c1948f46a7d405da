//go:build go1.25

package integration_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// statusWait does what the command's "status --wait" does, with these lists of servers.
func statusWait(t *testing.T, f *fleet, alpha, beta []*server) {
	t.Helper()
	operator := f.NewClient(func(c *highread.Config) { c.Alpha, c.Beta, c.Tool = addresses(alpha...), addresses(beta...), true })
	defer operator.Close()
	eventually(t, "every key can have all of its copies", func() bool {
		return second(operator.Stats(ctx)) == nil &&
			!slices.ContainsFunc(operator.Health(), func(h highread.ServerHealth) bool { return doubted(h) || h.Refilling })
	})
}

// wait also waits for the services, which may be a probe behind the operator.
func (r runbook) wait(f *fleet, alpha, beta []*server) {
	r.t.Helper()
	r.step("status --wait", func() {
		statusWait(r.t, f, alpha, beta)
		awaitSettled(r.t, r.clients...)
	})
}

func TestRunbookRestartingEachServerInTurnLosesNothing(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r := startRunbook(t, f)
		for _, s := range f.Servers() {
			r.stop("a server, to patch it", s)
			s.Restart()
			r.step("status --wait", func() { statusWait(t, f, f.Alpha(), f.Beta()) })
		}
		r.readColdKeys()
	}, namespaced)
}

func TestRunbookReplacingADeadServerFillsTheNewOne(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r, dead, sound, spare := startRunbook(t, f), f.Beta()[0], f.Beta()[1], f.AddServer()
		r.stop("a server, for good", dead)
		r.setServers(highread.Beta, spare, sound)
		r.wait(f, f.Alpha(), []*server{spare, sound})
		r.stop("all but the new server", append(f.Alpha(), sound)...)
		r.readColdKeys()
	}, namespaced)
}

func TestRunbookLosingAZoneForAWhileLosesNothing(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r := startRunbook(t, f)
		r.lenient.Store(true) // for as long as some clients reach alpha, they are a second behind the rest
		r.onEachClient("alpha is cut off", func(i int) { r.clients[i].Cut(f.Alpha()...) })
		r.lenient.Store(false)
		r.step("the outage lasts", func() { time.Sleep(5 * time.Second) })
		r.onEachClient("alpha is back", func(i int) { r.clients[i].Heal() })
		r.wait(f, f.Alpha(), f.Beta())
		r.stop("beta, so that alpha is read", f.Beta()...)
		r.readColdKeys()
	}, namespaced)
}

func TestRunbookLosingAZoneForGoodFillsANewCluster(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		r, alpha := startRunbook(t, f), []*server{f.AddServer(), f.AddServer()}
		r.stop("alpha, for good", f.Alpha()...)
		r.setServers(highread.Alpha, alpha...)
		r.wait(f, alpha, f.Beta())
		r.stop("beta, so that alpha is read", f.Beta()...)
		r.readColdKeys()
	}, namespaced)
}

// splitZones returns a client on each side of a split, which began after "old" was stored under "key".
func splitZones(t *testing.T, f *fleet, minCopies int) (east, west *client) {
	store(t, f, []string{"key"}, "old")
	needs := func(c *highread.Config) { c.MinCopies = minCopies }
	east, west = f.NewClient(needs), f.NewClient(needs)
	awaitSettled(t, east, west)
	east.Cut(f.Beta()...)
	west.Cut(f.Alpha()...)
	return east, west
}

func TestRunbookInAZoneSplitEachSideGoesOnAlone(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		east, west := splitZones(t, f, 1)
		require.NoError(t, east.Set(ctx, "key", []byte("new"), 0))
		assert.Equal(t, "old", get(t, west, "key"))
		assert.NoError(t, east.Add(ctx, "lock", []byte("east"), 0))
		assert.NoError(t, west.Add(ctx, "lock", []byte("west"), 0))

		east.Heal()
		west.Heal()
		awaitSettled(t, east, west)
		neverOld(t, []string{"key"}, east, west)
		assert.ErrorIs(t, second(west.Get(ctx, "lock")), highread.ErrMiss)
	}, namespaced)
}

func TestRunbookWithThreeCopiesNeededNeitherSideOfASplitWrites(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		east, west := splitZones(t, f, 3)
		for _, c := range []*client{east, west} {
			assert.Equal(t, "old", get(t, c, "key"))
			assert.ErrorIs(t, c.Add(ctx, "lock", nil, 0), highread.ErrUnavailable)
			assert.ErrorIs(t, c.Set(ctx, "other", nil, 0), highread.ErrUnavailable)
			assert.ErrorIs(t, second(c.Delete(ctx, "other")), highread.ErrUnavailable)
			loaded, err := c.Fetch(ctx, "absent", time.Minute, func(context.Context) ([]byte, error) { return []byte("loaded"), nil })
			assert.NoError(t, err)
			assert.Equal(t, "loaded", string(loaded))
		}
	}, namespaced)
}
