package hint

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// A Source is where a table got some hints: one epoch of one server's journal, or one of the constants.
type Source uint64

// The sources that are not journals.
const (
	// Unstored hints are in no journal, and must be recorded again.
	Unstored Source = iota
	// Restoring hints are being recorded again.
	Restoring
	// verdict is doubt about every key, from the server's status.
	verdict
)

// SourceOf returns the source that is a journal.
func SourceOf(holder, epoch uint32) Source { return Source(holder)<<32 | Source(epoch) }

// Holder returns the name of the server that has the journal.
func (s Source) Holder() uint32 { return uint32(s >> 32) }

// Epoch returns the journal's.
func (s Source) Epoch() uint32 { return uint32(s) }

func (s Source) isJournal() bool { return s > verdict }

// A Memo says that a journal had hints about the server. It outlasts the hints, if those were lost.
type Memo struct {
	Source Source
	// Copies is the fewest journals that this client has written one of them to, or zero.
	// Guess is the fewest for any of them, as far as the journal shows.
	Copies, Guess uint8
	// Kept is set if they are single keys, and this client has them all or has recorded them again.
	Kept bool
	lost bool
}

// Memos returns the journals that have hints about the server, or were lost with some.
func (t *Table) Memos() (memos []Memo) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for source, m := range t.memos {
		if s := t.sets[source]; s != nil {
			m.Kept = !s.coarse()
		}
		memos = append(memos, m)
	}
	return memos
}

// remember needs t.mu.
func (t *Table) remember(source Source, copies, guess uint8) {
	lower := func(a, b uint8) uint8 { return min(cmp.Or(a, b), cmp.Or(b, a)) } // of those that are known
	if old := t.memos[source]; source.isJournal() {
		t.memos[source] = Memo{Source: source, Copies: lower(old.Copies, copies), Guess: max(lower(old.Guess, guess), 1)}
	}
}

// Add notes hints that this client has just recorded, or could not.
func (t *Table) Add(source Source, records ...Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, now := t.open(source), clock.Now()
	for i := range records {
		r := &records[i]
		e := entry{doubt: r.Doubt(), own: true, addedAt: now, posted: r.Posted, writtenBy: now, learnt: now}
		switch {
		case r.Restored:
			e.writtenBy = cmp.Or(t.sets[Restoring].find(r.Key).writtenBy, now)
		case r.Key == EveryKey:
			t.vouched = nil
		case t.vouched[r.Key].cas != 0:
			t.vouched[r.Key] = vouch{}
		}
		s.add(r.Key, e)
		t.remember(source, r.Copies, r.Copies)
	}
}

// A Reading is what a journal said about one server.
type Reading struct {
	Records []Record
	// Asked is when the journal was asked for.
	Asked time.Duration
	// Before is the highest ordinal of the reading before.
	Before uint64
	// Writer identifies this client.
	Writer uint64
	// Copies is the fewest journals that any of the hints may have been written to.
	Copies uint8
}

// Replace takes in all that a journal now says. It reports false if it has kept
// hints that were added since the journal was asked for, which calls for another reading.
func (t *Table) Replace(source Source, reading Reading) (complete bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.sets[source]
	if len(reading.Records) == 0 && old == nil {
		delete(t.memos, source)
		return true
	}
	t.remove(source)
	defer t.tidy()
	t.remember(source, 0, reading.Copies)
	s, now := t.open(source), clock.Now()
	for i := range reading.Records {
		r := &reading.Records[i]
		// Another client's write may still be on its way, so a write of ours that
		// begins now is not known to be the later one.
		e, isNews := entry{doubt: r.Doubt(), writtenBy: now + timing.Lead, learnt: now}, r.Ordinal > reading.Before
		if b := r.Backlog(); b.ID != 0 {
			if !isNews && old != nil {
				e = cmp.Or(old.backlogs[b], e)
			}
			s.backlogs[b] = e
			continue
		}
		before, own := old.find(r.Key), r.Writer|1 == reading.Writer|1
		e.own, e.posted = own || before.own, before.posted
		if before.doubt != None && (own || !isNews) {
			e.writtenBy, e.learnt = before.writtenBy, before.learnt
		} else if own {
			e.writtenBy = cmp.Or(t.sets[Restoring].find(r.Key).writtenBy, now)
		}
		s.add(r.Key, e)
	}
	complete = true
	for key, e := range cmp.Or(old, new(set)).keys {
		if e.addedAt >= reading.Asked {
			complete = false
			s.add(key, e)
		}
	}
	return complete
}

// Lose notes that a journal is gone, or out of reach. Its single keys that no other journal has become
// Unstored, unless they are another client's and others is false. Only its memo stands for the rest.
func (t *Table) Lose(source Source, others bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	lost, memo := t.sets[source], t.memos[source]
	if lost == nil {
		return
	}
	memo.lost, memo.Kept = true, !lost.coarse()
	t.remove(source)
	defer t.tidy()
	for key, e := range lost.keys {
		if key == EveryKey || !e.own && !others {
			memo.Kept = false
		} else if !t.inAJournal(key, e) {
			t.open(Unstored).add(key, e)
		}
	}
	t.memos[source] = memo
}

// inAJournal reports whether some journal has a hint that will do in place of a
// lost one. For this client's own, it must be of the same write or a later one: an
// older hint may be settled by a client that cannot see this write's copies.
func (t *Table) inAJournal(key string, lost entry) bool {
	for source, s := range t.sets {
		if e := s.keys[key]; source.isJournal() && e.doubt >= lost.doubt && (!lost.own || e.own && e.posted >= lost.posted) {
			return true
		}
	}
	return false
}

// Restore returns the Unstored hints, for recording again. They are Restoring
// until that source is forgotten.
func (t *Table) Restore() (records []Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.sets[Unstored]
	if s == nil || t.sets[Restoring] != nil {
		return nil
	}
	delete(t.sets, Unstored)
	t.sets[Restoring] = s
	for key, e := range s.keys {
		records = append(records, Record{Key: key, Writer: e.doubt.Writer(several), Restored: true})
	}
	slices.SortFunc(records, func(a, b Record) int { return strings.Compare(a.Key, b.Key) })
	return records
}

// Forget drops the hints and memos of some sources.
func (t *Table) Forget(sources ...Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, source := range sources {
		t.remove(source)
		delete(t.memos, source)
	}
	t.tidy()
}

// ForgetLost drops the memos of those sources that have been lost. The others' hints still stand.
func (t *Table) ForgetLost(sources []Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, source := range sources {
		if t.memos[source].lost {
			delete(t.memos, source)
		}
	}
}

// Clear drops everything.
func (t *Table) Clear() {
	t.mu.RLock()
	sources := slices.AppendSeq(slices.Collect(maps.Keys(t.sets)), maps.Keys(t.memos))
	t.mu.RUnlock()
	t.Forget(sources...)
}
