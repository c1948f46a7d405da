package hint

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

const (
	// Settle is how long a hint stands, with its server answering, before it is
	// acted on. By then a write that timed out has landed, if it ever will.
	Settle = time.Second
	// Lead is how far a hint may run ahead of its write. A write that takes
	// longer records the hint again when it is done.
	Lead = Settle / 2
	// HiddenFor is how long hints may be out of reach before they count as lost.
	HiddenFor = 5 * time.Second

	// budgetBytes bounds the keys in all of a client's tables together. Past it,
	// further hints only mark ranges.
	budgetBytes = 6 << 20
	// entryBytes is what a key costs beyond its text, in a map that has just grown.
	entryBytes = 120
)

// Budget is the memory that a client's tables share. The zero value is ready.
type Budget struct{ used atomic.Int64 }

// Unused reports whether every table is empty.
func (b *Budget) Unused() bool { return b.used.Load() == 0 }

// A Source is where a table got some hints: one epoch of one server's journal, or one of the constants.
type Source uint64

// SourceOf returns the source that is a journal.
func SourceOf(holder, epoch uint32) Source { return Source(holder)<<32 | Source(epoch) }

// Holder returns the name of the server that has the journal.
func (s Source) Holder() uint32 { return uint32(s >> 32) }

// Epoch returns the journal's.
func (s Source) Epoch() uint32 { return uint32(s) }

// A Memo says that a journal had hints about the server. It outlasts the hints, if those were lost.
type Memo struct {
	Source Source
	// Copies is the fewest journals that any of them was written to.
	Copies uint8
	// Known is set if they are single keys, and this client has them all or has recorded them again.
	Known bool
	lost  bool
}

// The sources that are not journals.
const (
	// Unstored hints are in no journal, and must be recorded again.
	Unstored Source = iota
	// Restoring hints are being recorded again.
	Restoring
	// Verdict is doubt about every key, from the server's status.
	Verdict
)

// Table is what a client knows one server to be wrong about. Each source's hints
// are kept apart, so that they go when the source no longer has them. It is
// safe for concurrent use.
type Table struct {
	budget *Budget
	active atomic.Bool

	mu      sync.RWMutex
	sets    map[Source]*set
	memos   map[Source]Memo
	vouched map[string]vouch
	read    *Contents // of the backlogs that this client has read, or nil
	cost    int64     // what is charged beside the sets
}

// A vouch is the CAS of a value that this client wrote after a hint.
type vouch struct {
	cas   uint64
	began time.Duration
}

// NewTable returns an empty table.
func NewTable(budget *Budget) *Table {
	return &Table{budget: budget, sets: map[Source]*set{}, memos: map[Source]Memo{}}
}

// Active reports whether the table has any hint.
func (t *Table) Active() bool { return t.active.Load() }

// Standing is how far a server can be believed about one key.
type Standing struct {
	Doubt Doubt
	// Vouched is the CAS under which a doubted key is right after all, or zero.
	Vouched uint64
	// Vague is set if the standing is about to change: the doubt is only from backlogs that
	// this client has not read, or there is none only because nothing can contradict an Unsure copy.
	Vague bool
}

// Trusts reports whether the item with this CAS can be believed.
func (s Standing) Trusts(cas uint64) bool { return s.Doubt == None || cas != 0 && cas == s.Vouched }

// Standing returns the server's standing for key. To judge a reply, take it
// before the request: a hint may go while the wrong value is on its way.
func (t *Table) Standing(key string) (s Standing) {
	if !t.active.Load() {
		return s
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	m, vague := t.find(key)
	if s.Doubt, s.Vague = m.doubt, vague; s.Doubt != None && t.vouched[key].began >= m.writtenBy {
		s.Vouched = t.vouched[key].cas
	}
	return s
}

// find returns what all the hints about a key say together. It needs t.mu.
func (t *Table) find(key string) (all mark, vague bool) {
	var known, unread mark
	for _, s := range t.sets {
		known = known.with(s.find(key))
		for b, m := range s.backlogs {
			switch {
			case !b.Sealed: // another writer may have added the key an instant ago
				m.writtenBy = math.MaxInt64
				unread = unread.with(m)
			case !t.read.has(b.ID):
				unread = unread.with(m)
			case t.read.mayHave(key):
				known = known.with(m)
			}
		}
	}
	return known.with(unread), known.doubt == None && unread.doubt != None
}

// IsOpen reports whether a source has a backlog that is not sealed.
func (t *Table) IsOpen(source Source, id BacklogID) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.sets[source] != nil && t.sets[source].backlogs[Backlog{ID: id}].doubt != None
}

// Memos returns the journals that have hints about the server, or were lost with some.
func (t *Table) Memos() (memos []Memo) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for source, m := range t.memos {
		if s := t.sets[source]; s != nil {
			m.Known = !s.coarse()
		}
		memos = append(memos, m)
	}
	return memos
}

// Unread returns a source's sealed backlogs whose keys the table does not know.
func (t *Table) Unread(source Source) (ids []BacklogID) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if s := t.sets[source]; s != nil {
		for b := range s.backlogs {
			if b.Sealed && !t.read.has(b.ID) {
				ids = append(ids, b.ID)
			}
		}
	}
	slices.Sort(ids)
	return ids
}

// Narrow takes in the keys of a sealed backlog, which then doubts no others.
func (t *Table) Narrow(read *Contents) {
	for {
		t.mu.RLock()
		old := t.read
		t.mu.RUnlock()
		merged := old.with(read) // which takes too long for the lock
		t.mu.Lock()
		unchanged := t.read == old
		if unchanged {
			t.read = merged
			t.tidy()
		}
		if t.mu.Unlock(); unchanged {
			return
		}
	}
}

// Vouch notes that a write which began at the given instant left the right
// value on the server, with this CAS. The hint stays, because a write that
// timed out earlier may yet land; but that would change the CAS.
func (t *Table) Vouch(key string, cas uint64, began time.Duration) {
	if t.Standing(key).Doubt == None {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.vouched[key]; !known {
		if len(t.sets) == 0 || t.budget.used.Load() >= budgetBytes {
			return
		}
		t.cost += keyCost(key)
		t.budget.used.Add(keyCost(key))
	}
	if t.vouched == nil {
		t.vouched = map[string]vouch{}
	}
	t.vouched[strings.Clone(key)] = vouch{cas, began}
}

// Add notes hints that this client has just recorded, or could not.
func (t *Table) Add(source Source, records ...Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, now := t.open(source), clock.Now()
	for i := range records {
		r := &records[i]
		m := mark{doubt: r.Doubt(), own: true, addedAt: now, posted: r.Posted, writtenBy: now}
		switch {
		case r.Restored:
			m.writtenBy = cmp.Or(t.sets[Restoring].like(r).writtenBy, now)
		case r.Ranges != nil:
			t.vouched = nil
		case t.vouched[r.Key].cas != 0:
			t.vouched[r.Key] = vouch{}
		}
		s.add(r, m)
		t.remember(source, r.Copies)
	}
}

// A Reading is what a journal said about one server.
type Reading struct {
	Records []Record
	// Asked is when the journal was asked for.
	Asked time.Duration
	// Known is the highest ordinal of the reading before.
	Known uint64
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
	t.remove(source)
	defer t.tidy()
	t.remember(source, reading.Copies)
	if len(reading.Records) == 0 && old == nil {
		return true
	}
	s, now := t.open(source), clock.Now()
	for i := range reading.Records {
		r := &reading.Records[i]
		if b := r.Backlog(); b.ID != 0 {
			s.backlogs[b] = mark{doubt: r.Doubt(), writtenBy: now + Lead}
			if r.Ordinal <= reading.Known && old != nil && old.backlogs[b].doubt != None {
				s.backlogs[b] = old.backlogs[b]
			}
			continue
		}
		// Another client's write may still be on its way, so a write of ours that
		// begins now is not known to be the later one.
		m := mark{doubt: r.Doubt(), own: r.Writer|1 == reading.Writer|1, writtenBy: now + Lead}
		if m.own {
			m.writtenBy = cmp.Or(t.sets[Restoring].like(r).writtenBy, now)
		}
		if before := old.like(r); before.doubt != None && (m.own || r.Ordinal <= reading.Known) {
			m.own, m.posted, m.writtenBy = before.own, before.posted, before.writtenBy
		} else { // another client's hint takes nothing from ours
			m.own, m.posted = m.own || before.own, before.posted
		}
		s.add(r, m)
	}
	complete = true
	for r, m := range old.all() {
		if m.addedAt >= reading.Asked {
			complete = false
			s.add(&r, m)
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
	memo.lost, memo.Known = true, !lost.coarse()
	t.remove(source)
	defer t.tidy()
	for key, m := range lost.keys {
		if !m.own && !others {
			memo.Known = false
		} else if !t.inAJournal(key, m) {
			t.open(Unstored).add(&Record{Key: key}, m)
		}
	}
	t.memos[source] = memo
}

// inAJournal reports whether some journal has a hint that will do in place of a
// lost one. For this client's own, it must be of the same write or a later one: an
// older hint may be settled by a client that cannot see this write's copies.
func (t *Table) inAJournal(key string, lost mark) bool {
	for source, s := range t.sets {
		if m := s.keys[key]; source > Verdict && m.doubt >= lost.doubt && (!lost.own || m.own && m.posted >= lost.posted) {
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
	for r := range s.all() {
		r.Restored = true
		records = append(records, r)
	}
	slices.SortFunc(records, func(a, b Record) int { return strings.Compare(a.Key, b.Key) })
	return records
}

// Doubt replaces the Verdict.
func (t *Table) Doubt(doubt Doubt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(Verdict)
	if doubt != None {
		t.open(Verdict).add(&Record{Ranges: All}, mark{doubt: doubt, writtenBy: clock.Now()})
		t.vouched = nil
	}
	t.tidy()
}

// Forget drops the hints of some sources, or of all if none is given.
func (t *Table) Forget(sources ...Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for source := range t.sets {
		if len(sources) == 0 || slices.Contains(sources, source) {
			t.remove(source)
		}
	}
	for _, source := range sources {
		delete(t.memos, source)
	}
	t.tidy()
}

// Summary is what a table holds.
type Summary struct {
	// Journaled and Unstored say whether some hints are in a journal, and whether some are in none.
	Journaled, Unstored bool
	// Coarse is set if whole ranges of keys are doubted.
	Coarse bool
}

// Summary takes a time that does not grow with the number of keys.
func (t *Table) Summary() (summary Summary) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for source, s := range t.sets {
		summary.Journaled = summary.Journaled || source > Verdict
		summary.Unstored = summary.Unstored || source < Verdict
		summary.Coarse = summary.Coarse || s.coarse()
	}
	return summary
}

// Keys returns the number of keys that are hinted one by one.
func (t *Table) Keys() (n int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var earlier []*set
	for _, s := range t.sets {
		for key := range s.keys {
			if !slices.ContainsFunc(earlier, func(other *set) bool { return other.keys[key].doubt != None }) {
				n++
			}
		}
		earlier = append(earlier, s)
	}
	return n
}

// remember needs t.mu, as do the methods after it.
func (t *Table) remember(source Source, copies uint8) {
	if source > Verdict {
		t.memos[source] = Memo{Source: source, Copies: max(min(copies, cmp.Or(t.memos[source].Copies, copies)), 1)}
	}
}

func (t *Table) open(source Source) *set {
	if t.sets[source] == nil {
		t.sets[source] = newSet(t.budget)
		t.active.Store(true)
	}
	return t.sets[source]
}

func (t *Table) remove(source Source) {
	if s := t.sets[source]; s != nil {
		// The budget must not read as unused while hints are only being moved, so a
		// little stays charged until tidy.
		t.cost++
		t.budget.used.Add(1 - s.cost)
		delete(t.sets, source)
	}
}

// tidy drops empty sets, and the vouches that no hint needs.
func (t *Table) tidy() {
	for source, s := range t.sets {
		if len(s.keys) == 0 && !s.coarse() {
			t.remove(source)
		}
	}
	maps.DeleteFunc(t.memos, func(source Source, m Memo) bool { return !m.lost && t.sets[source] == nil })
	if !t.needsRead() {
		t.read = nil
	}
	var cost int64
	for key := range t.vouched {
		if m, _ := t.find(key); m.doubt != None {
			cost += keyCost(key)
		} else {
			delete(t.vouched, key)
		}
	}
	if cost == 0 {
		t.vouched = nil
	}
	t.budget.used.Add(cost - t.cost)
	t.cost = cost
	t.active.Store(len(t.sets) > 0)
}

func (t *Table) needsRead() bool {
	for _, s := range t.sets {
		for b := range s.backlogs {
			if t.read.has(b.ID) {
				return true
			}
		}
	}
	return false
}
