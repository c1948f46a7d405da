package hint

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/clock"
)

// tick returns an instant after everything so far and before everything to
// come, however coarse the clock.
func tick() time.Duration {
	after := func(instant time.Duration) time.Duration {
		for {
			if now := clock.Now(); now > instant {
				return now
			}
		}
	}
	now := after(clock.Now())
	after(now)
	return now
}

func heldTable(records ...Record) *Table {
	table := NewTable(new(Budget))
	table.Hold()
	for _, r := range records {
		table.Add(&r)
	}
	tick()
	return table
}

func TestHintsLastUntilTheLastHolderLetsGo(t *testing.T) {
	table := heldTable(Record{Key: "a"}, Record{Ranges: rangesOf("b")})
	table.Hold()
	table.Release(false)
	assert.True(t, table.Has("a"))
	assert.True(t, table.Has("b"))
	assert.False(t, table.Has("c"))
	table.Release(false)
	assert.False(t, table.Has("a") || table.Has("b") || table.Active())
	assert.Zero(t, table.budget.used.Load())
}

func TestHintsWhoseJournalIsLostStayToBePublishedAgain(t *testing.T) {
	records := []Record{{Key: "a"}, {Ranges: rangesOf("b")}}
	table := heldTable(records...)
	table.Release(true)
	assert.True(t, table.Has("a"))
	assert.True(t, table.Orphaned())
	assert.Equal(t, records, table.Adopt())
	assert.False(t, table.Orphaned())
	assert.True(t, table.Has("a"))
}

func TestTooManyOrphansAreAdoptedAsRanges(t *testing.T) {
	hints := keyRecords(0, 2001)
	adopted := heldTable(hints...).Adopt()
	require.Len(t, adopted, 1)
	for _, r := range hints {
		require.True(t, adopted[0].Ranges.Has(r.Key))
	}
}

func TestARoundDeliversOnlyHintsFromBeforeIt(t *testing.T) {
	table := heldTable(Record{Key: "old"}, Record{Key: "renewed"}, Record{Ranges: rangesOf("old range")})
	round := table.BeginRound()
	for _, r := range []Record{{Key: "new"}, {Key: "renewed"}, {Ranges: rangesOf("new range")}} {
		table.Add(&r)
	}
	assert.ElementsMatch(t, []string{"old", "renewed"}, round.Keys(), "the first record of the renewed key will be trimmed too")
	round.KeysDone()
	assert.False(t, table.Has("old"))
	assert.True(t, table.Has("old range"), "ranges wait for the walk")
	assert.True(t, round.Coarse()("old range"))
	assert.False(t, round.Coarse()("new range"))
	round.Done()
	assert.False(t, table.Has("old range"))
	for _, key := range []string{"new", "renewed", "new range"} {
		assert.True(t, table.Has(key), key)
	}
}

func TestAFailedRoundLeavesItsHintsToTheNext(t *testing.T) {
	table := heldTable(Record{Key: "a"}, Record{Ranges: rangesOf("b")})
	table.BeginRound()
	round := table.BeginRound()
	assert.Equal(t, []string{"a"}, round.Keys())
	assert.True(t, round.Coarse()("b"))
}

func TestDeliveredOrphansLeaveTheTableIdle(t *testing.T) {
	table := heldTable(Record{Key: "a"})
	table.Release(true)
	tick()
	round := table.BeginRound()
	assert.Nil(t, round.Coarse(), "keys need no walk")
	round.KeysDone()
	round.Done()
	assert.False(t, table.Active() || table.Orphaned())
}

func TestAVouchCountsOnlyForAWriteThatBeganAfterTheHint(t *testing.T) {
	for _, hint := range []Record{{Key: "k"}, {Ranges: All}} {
		early := tick()
		table := heldTable(hint)
		table.Vouch("k", 7, early)
		assert.Zero(t, table.Vouched("k"))
		table.Vouch("k", 8, tick())
		assert.EqualValues(t, 8, table.Vouched("k"))
		assert.True(t, table.Has("k"), "the hint stays")
		table.Add(&hint)
		assert.Zero(t, table.Vouched("k"))
	}
}

func TestAVouchOutlastsItsKeysDeliveryWhileARangeCoversIt(t *testing.T) {
	table := heldTable(Record{Key: "k"}, Record{Ranges: All})
	table.Vouch("k", 7, tick())
	round := table.BeginRound()
	round.KeysDone()
	assert.EqualValues(t, 7, table.Vouched("k"))
	assert.Empty(t, round.Keys())
}

func TestAFenceNeedsNoHolderAndLastsUntilAWalk(t *testing.T) {
	table := NewTable(new(Budget))
	table.Fence(func(key string) bool { return key == "moved" })
	table.Hold()
	table.Release(false)
	assert.True(t, table.Has("moved"))
	assert.False(t, table.Has("other"))
	tick()
	round := table.BeginRound()
	assert.True(t, round.Coarse()("moved"))
	round.Done()
	assert.False(t, table.Active())
}

func TestTooManyFencesBecomeOneAroundEverything(t *testing.T) {
	table := NewTable(new(Budget))
	for range 100 {
		table.Fence(func(string) bool { return false })
	}
	assert.LessOrEqual(t, len(table.fences), 16)
	assert.True(t, table.Has("any"))
}

func TestPastTheSharedBudgetHintsBecomeRanges(t *testing.T) {
	const n = 30_000
	prefix := strings.Repeat("k", 240)
	greedy := heldTable()
	for i := range n {
		greedy.Add(&Record{Key: prefix + strconv.Itoa(i)})
	}
	for i := range n {
		require.True(t, greedy.Has(prefix+strconv.Itoa(i)))
	}
	kept, coarse := greedy.Pending()
	assert.Less(t, kept*len(prefix), budgetBytes)
	assert.True(t, coarse)

	other := NewTable(greedy.budget)
	other.Hold()
	other.Add(&Record{Key: "k"})
	kept, _ = other.Pending()
	assert.Zero(t, kept)
	assert.True(t, other.Has("k"))

	greedy.Discard()
	assert.Zero(t, greedy.budget.used.Load())
	assert.True(t, greedy.Has("any"), "a discarded server is not trusted")
}

func TestARoundCoversWhatWasHintedAtItsVeryInstant(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // where the clock stands still, as a coarse one does
		table := NewTable(new(Budget))
		table.Hold()
		table.Learn(&Record{Key: "before"})
		table.Fence(func(key string) bool { return key == "fenced" })
		round := table.BeginRound()
		table.Learn(&Record{Key: "after"})

		assert.Equal(t, []string{"before"}, round.Keys())
		require.NotNil(t, round.Coarse())
		round.KeysDone()
		round.Done()
		assert.False(t, table.Has("before") || table.Has("fenced"))
		assert.True(t, table.Has("after"))
	})
}
