package hint

import (
	"cmp"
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

// A Source is where a table got some hints: the hash of the name of the server
// whose journal has them, or one of these.
type Source uint64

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
	return &Table{budget: budget, sets: map[Source]*set{}}
}

// Active reports whether the table has any hint.
func (t *Table) Active() bool { return t.active.Load() }

// Standing is how far a server can be believed about one key.
type Standing struct {
	Doubt Doubt
	// Vouched is the CAS under which a doubted key is right after all, or zero.
	Vouched uint64
	// Vague is set if the doubt is only from backlogs that this client has not read.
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

// Join notes that this client has added keys to a source's backlog. It reports false if that is not open.
func (t *Table) Join(source Source, id BacklogID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, b := t.sets[source], Backlog{ID: id}
	if s == nil || s.backlogs[b].doubt == None {
		return false
	}
	s.backlogs[b] = s.backlogs[b].with(mark{own: true, posted: clock.Now()})
	return true
}

// HasBacklog reports whether a source has one.
func (t *Table) HasBacklog(source Source) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.sets[source] != nil && len(t.sets[source].backlogs) > 0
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
}

// Replace takes in all that a journal now says. It reports false if it has kept
// hints that were added since the journal was asked for, which calls for another reading.
func (t *Table) Replace(source Source, reading Reading) (complete bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.sets[source]
	t.remove(source)
	defer t.tidy()
	if len(reading.Records) == 0 && old == nil {
		return true
	}
	s, now, hadOwn := t.open(source), clock.Now(), old.hasOwn()
	for i := range reading.Records {
		r := &reading.Records[i]
		if b := r.Backlog(); b.ID != 0 {
			s.backlogs[b] = mark{doubt: r.Doubt(), backlog: true, own: hadOwn, posted: now, writtenBy: now + Lead}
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
		} else if r.Ranges == nil { // another client's hint takes nothing from ours
			m.own, m.posted = m.own || before.own, before.posted
		} else {
			m.own, m.posted = m.own || hadOwn, now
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

// Lose notes that a source is gone with its hints. Those that no other journal
// has become Unstored, unless they are another client's and others is false.
func (t *Table) Lose(source Source, others bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	lost := t.sets[source]
	t.remove(source)
	defer t.tidy()
	for r, m := range lost.all() {
		if (m.own || others) && !m.moot && !t.inAJournal(&r, m) {
			t.open(Unstored).add(&r, m)
		}
	}
}

// Emptied notes that the server has lost all its items. The ranges hinted so far
// are then not worth recording again, which would call for a walk.
func (t *Table) Emptied() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for source, s := range t.sets {
		for i := range s.ranges {
			if s.ranges[i].moot = s.ranges[i].Ranges != nil; source == Unstored {
				s.ranges[i] = coarse{}
			}
		}
		for b, m := range s.backlogs {
			m.moot = true
			s.backlogs[b] = m
		}
	}
	t.tidy()
}

// inAJournal reports whether some journal has a hint that will do in place of a
// lost one. For this client's own, it must be of the same write or a later one: an
// older hint may be settled by a client that cannot see this write's copies.
func (t *Table) inAJournal(r *Record, lost mark) bool {
	for source, s := range t.sets {
		if m := s.like(r); source > Verdict && s.covers(r) && (!lost.own || m.own && (r.Ranges != nil && !lost.backlog || m.posted >= lost.posted)) {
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
	t.tidy()
}

// ForgetOthersRanges drops the Unstored ranges that this client did not record.
func (t *Table) ForgetOthersRanges() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.sets[Unstored]; s != nil {
		for i := range s.ranges {
			if !s.ranges[i].own {
				s.ranges[i] = coarse{}
			}
		}
		t.tidy()
	}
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

// open needs t.mu, as do the methods after it.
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
