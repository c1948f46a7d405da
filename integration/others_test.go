//go:build go1.25

package integration_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
)

func TestPromise3OtherClientsDoNotReadWhatAWriterCouldNotReplace(t *testing.T) {
	t.Parallel()
	firstOfAlpha := func(f *fleet) []*server { return f.Alpha()[:1] }
	// Only one copy is emptied here. If two were, a busy machine could make a read give up on the rest.
	drillCase(t, "on memcached", memcached, func(t *testing.T, f *fleet) {
		missedWrites{away: firstOfAlpha, exits: true}.play(t, f, "busy")
	})
	for _, o := range []missedWrites{
		{name: "a cut that only the writer sees", away: firstOfAlpha},
		{name: "both beta servers cut", away: (*fleet).Beta},
		{name: "three servers cut", away: func(f *fleet) []*server { return f.Servers()[1:] }},
		{name: "the writer dies before the heal", away: (*fleet).Beta, exits: true},
		{name: "the writer and all holders but one die", away: firstOfAlpha, exits: true, betaDies: true},
	} {
		for _, reader := range []string{"busy", "idle", "new", "read-only"} {
			drillCase(t, o.name+", "+reader+" reader", virtualUnlessFull, func(t *testing.T, f *fleet) { o.play(t, f, reader) })
		}
	}
}

// missedWrites says which servers a writer is cut off from, and what happens after it has written.
type missedWrites struct {
	name            string
	away            func(*fleet) []*server
	exits, betaDies bool
}

func (o missedWrites) play(t *testing.T, f *fleet, reader string) {
	keys := named("key", 12)
	replaced, deleted := keys[:6], keys[6:]
	writer, other := f.NewClient(), f.NewClient(func(c *highread.Config) { c.ReadOnly = reader == "read-only" })
	setAll(t, writer, keys, "old")
	if reader != "new" {
		requireAll(t, other, keys, "old")
	}
	writer.Cut(o.away(f)...)
	setAll(t, writer, replaced, "new")
	require.NoError(t, writer.DeleteMulti(ctx, deleted))
	written := time.Now()
	if o.exits {
		require.NoError(t, writer.Close())
	}
	if o.betaDies {
		f.Beta()[0].Restart()
		f.Beta()[1].Kill()
	}
	// Reads within the second may be old, but must not spread what they find.
	for reader != "new" && time.Since(written) < othersLearnWithin {
		if reader != "idle" {
			_, _ = other.GetMulti(ctx, keys)
		}
		time.Sleep(20 * time.Millisecond)
	}
	away := o.away(f)[0]
	eventually(t, "the reader has delivered the hints", func() bool {
		done := reader == "read-only" || healthOf(other, away).PendingHints == 0 && holds(away, keys[0], "new")
		requireAll(t, other, replaced, "new")
		requireAll(t, other, deleted, absent)
		return done
	})
}

func TestPromise3HintsSurviveTheLossOfEveryHolderWhileTheWriterLives(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		keys, away := named("key", 20), f.Servers()[0]
		setAll(t, writer, keys, "old")
		writer.Cut(away)
		require.NoError(t, writer.DeleteMulti(ctx, keys))
		for _, holder := range f.Servers()[1:] {
			holder.Restart()
		}
		eventually(t, "the writer has stored them again", func() bool {
			use(writer)
			return slices.ContainsFunc(f.Servers()[1:], func(holder *server) bool {
				journal, _ := holder.Peek("~hr~hints1")
				return strings.Contains(string(journal), keys[19])
			})
		})
		requireUntilSettled(t, f.NewClient(), keys, absent)
	})
}

func TestPromise3AReadOnlyClientSeesHintsDeliveredByOthers(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		reader, away := f.NewClient(func(c *highread.Config) { c.ReadOnly = true }), f.Servers()[0]
		writer.Cut(away)
		setAll(t, writer, named("key", 10), "value")
		requireAll(t, reader, named("key", 10), "value")
		require.Equal(t, 10, healthOf(reader, away).PendingHints)
		holder := f.Servers()[1]
		holder.Restart() // and one holder's hints are lost, not delivered
		eventually(t, "the writer has stored them again", func() bool {
			requireAll(t, reader, named("key", 10), "value")
			use(writer)
			_, found := holder.Peek("~hr~hints1")
			return found
		})
		writer.Heal(away)
		awaitSettled(t, writer, reader)
	})
}

func TestPromise3AClientThatCannotSeeHalfTheFleetKeepsProbing(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		keys := named("key", 10)
		setAll(t, writer, keys, "old")
		blind := f.NewClient(func(c *highread.Config) {
			c.Backoff = backoff.Policy{Initial: time.Millisecond, Multiplier: 1e9, Max: time.Hour}
		})
		blind.Cut(f.Alpha()...)
		eventually(t, "the backoff is long", func() bool {
			get(t, blind, keys[0])
			return !slices.ContainsFunc(f.Alpha(), func(s *server) bool { return healthOf(blind, s).Backoff < time.Minute })
		})
		writer.Cut(f.Beta()...)
		setAll(t, writer, keys, "new") // only alpha has the hints
		require.NoError(t, writer.Close())
		blind.Heal()
		awaitSettled(t, blind)
		requireAll(t, blind, keys, "new")
	})
}
