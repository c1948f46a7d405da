//go:build go1.25

package hint

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/replica/internal/timing"
)

const (
	one, two Source = 100, 200
	me              = 0x1000
)

func missed(key string) Record {
	return Record{Key: key, Writer: Missed.Writer(me), Posted: clock.Now()}
}

// theirs returns a reading of another client's hints, none of them known before.
func theirs(keys ...string) Reading {
	reading := Reading{Asked: clock.Now(), Writer: me}
	for i, key := range keys {
		reading.Records = append(reading.Records, Record{Key: key, Writer: 0x2000, Ordinal: uint64(i + 1)})
	}
	return reading
}

func withTable(t *testing.T, test func(*testing.T, *Table)) {
	synctest.Test(t, func(t *testing.T) {
		table := NewTable(new(Budget))
		test(t, table)
		table.Clear()
		assert.True(t, table.budget.Unused() && !table.Active(), "%d bytes are still charged", table.budget.used.Load())
	})
}

func TestAHintLastsUntilTheLastJournalDropsIt(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		table.Replace(one, theirs("a", "b"))
		table.Replace(two, theirs("a"))
		assert.Equal(t, 2, table.Keys())
		table.Replace(one, theirs())
		assert.Equal(t, []Doubt{Missed, None}, []Doubt{table.Standing("a").Doubt, table.Standing("b").Doubt})
		table.Replace(two, theirs())
		assert.True(t, table.budget.Unused())
	})
}

func TestAClientRecordsItsOwnHintAgainUnlessAnotherJournalHasThatVeryOne(t *testing.T) {
	for name, c := range map[string]struct {
		second   func(*Table)
		unstored bool
	}{
		"the same write":   {func(table *Table) { table.Add(two, missed("k")) }, false},
		"an earlier write": {func(table *Table) { table.Add(two, missed("k")); time.Sleep(time.Second) }, true},
		"another's write":  {func(table *Table) { table.Replace(two, theirs("k")) }, true},
	} {
		t.Run(name, func(t *testing.T) {
			withTable(t, func(t *testing.T, table *Table) {
				c.second(table)
				table.Add(one, missed("k"))
				table.Lose(one, true)
				assert.Equal(t, c.unstored, table.Summary().Unstored)
			})
		})
	}
}

func TestAReadingDoesNotUndoAHintThatWasAddedSinceItWasAskedFor(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		early := theirs()
		table.Add(one, missed("k"))
		assert.False(t, table.Replace(one, early))
		assert.Equal(t, Missed, table.Standing("k").Doubt)
		time.Sleep(time.Second)
		assert.True(t, table.Replace(one, theirs()))
		assert.Equal(t, None, table.Standing("k").Doubt)
	})
}

func TestOnlyHintsThatNoJournalHasAreRestored(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		table.Replace(one, theirs("not ours"))
		table.Add(one, missed("kept"), missed("lost"))
		table.Add(two, missed("kept"))
		table.Lose(one, false)
		assert.Equal(t, Summary{Journaled: true, Unstored: true}, table.Summary())
		restored := table.Restore()
		require.Len(t, restored, 1)
		assert.True(t, restored[0].Key == "lost" && restored[0].Doubt() == Missed)
		assert.Equal(t, Missed, table.Standing("lost").Doubt, "it stands while it is being restored")
		assert.Empty(t, table.Restore())
	})
}

func TestAVouchCountsOnlyForAWriteThatBeganAfterTheHints(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		table.Add(one, missed("k"))
		table.Vouch("k", 7, clock.Now())
		assert.True(t, table.Standing("k").Trusts(7) && !table.Standing("k").Trusts(8))
		table.Add(one, missed("k"))
		assert.False(t, table.Standing("k").Trusts(7), "a later write missed it")

		table.Replace(two, theirs("k"))
		table.Vouch("k", 9, clock.Now())
		assert.False(t, table.Standing("k").Trusts(9), "the other client's write may still be on its way")
		time.Sleep(timing.Lead)
		table.Vouch("k", 10, clock.Now())
		again := theirs("k")
		again.Before = 1
		table.Replace(two, again)
		assert.True(t, table.Standing("k").Trusts(10), "the same hint, read again, is no news")
		table.Doubt(Missed)
		assert.False(t, table.Standing("k").Trusts(10))
	})
}

func TestPastTheSharedBudgetAHintIsAboutEveryKey(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		const keys = 100_000
		for i := range keys {
			table.Add(one, missed(strconv.Itoa(i)))
		}
		assert.Less(t, table.budget.used.Load(), int64(budgetBytes+1000))
		assert.True(t, table.Summary().Coarse)
		for i := range keys {
			require.Equal(t, Missed, table.Standing(strconv.Itoa(i)).Doubt)
		}
	})
}

func backlogReading(b Backlog) Reading {
	var j Journal
	j.Renew(Group{Doubt: Missed}, b)
	time.Sleep(time.Millisecond)
	return Reading{Records: j.Records, Asked: clock.Now(), Writer: me}
}

func TestABacklogDoubtsEveryKeyUntilItIsSealedAndRead(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		contents := NewContents(7)
		require.NoError(t, contents.Add([]meta.Entry{{Key: "missed"}}))
		table.Replace(one, backlogReading(Backlog{ID: 7}))
		assert.Empty(t, table.Unread(one))
		assert.True(t, table.IsOpen(one, 7))
		time.Sleep(time.Minute)
		table.Vouch("other", 1, clock.Now())
		assert.Equal(t, Standing{Doubt: Missed, Vague: true}, table.Standing("other"), "another writer may just have added it")

		table.Replace(one, backlogReading(Backlog{ID: 7, Sealed: true}))
		assert.False(t, table.IsOpen(one, 7))
		assert.Equal(t, []BacklogID{7}, table.Unread(one))
		table.Narrow(contents)
		assert.Equal(t, Standing{}, table.Standing("other"))
		assert.Equal(t, Standing{Doubt: Missed}, table.Standing("missed"))
	})
}

func TestABacklogDoesNotStandInForAHintThatIsLost(t *testing.T) {
	withTable(t, func(t *testing.T, table *Table) {
		table.Replace(one, backlogReading(Backlog{ID: 7}))
		table.Replace(two, theirs("k"))
		table.Lose(two, true)
		assert.Len(t, table.Restore(), 1)
	})
}

func TestAMemoOutlastsHintsThatAreLostButNotThoseThatAreSettled(t *testing.T) {
	for name, c := range map[string]struct {
		reading       func() Reading
		others, known bool
	}{
		"keys that are recorded again": {func() Reading { return theirs("k") }, true, true},
		"keys that are dropped":        {func() Reading { return theirs("k") }, false, false},
		"a backlog":                    {func() Reading { return backlogReading(Backlog{ID: 8}) }, true, false},
	} {
		withTable(t, func(t *testing.T, table *Table) {
			table.Replace(one, theirs("settled"))
			table.Replace(two, c.reading())
			table.Lose(two, c.others)
			table.Replace(one, theirs())
			assert.Equal(t, []Memo{{Source: two, Guess: 1, Kept: c.known, lost: true}}, table.Memos(), name)
			table.ForgetLost([]Source{two})
			assert.Empty(t, table.Memos(), name)
		})
	}
}
