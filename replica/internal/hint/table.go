package hint

import (
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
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
	// Vague is set if the doubt is only from backlogs that this client has not read.
	Vague bool
	// Unsure is set if there is no doubt only because no other copy can contradict this one.
	Unsure bool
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

// Learnt returns when this client last learnt of a hint about a key, or zero if there is none.
func (t *Table) Learnt(key string) time.Duration {
	t.mu.RLock()
	defer t.mu.RUnlock()
	m, _ := t.find(key)
	return m.learnt
}

// find returns what all the hints about a key say together. It needs t.mu.
func (t *Table) find(key string) (all entry, vague bool) {
	var known, unread entry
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
		if len(t.sets) == 0 || t.budget.spent() {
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

// Doubt sets the doubt that covers every key, beside the hints.
func (t *Table) Doubt(doubt Doubt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(verdict)
	if doubt != None {
		t.open(verdict).add(EveryKey, entry{doubt: doubt, writtenBy: clock.Now(), learnt: clock.Now()})
		t.vouched = nil
	}
	t.tidy()
}

// Summary is what a table holds.
type Summary struct {
	// Journaled and Unstored say whether some hints are in a journal, and whether some are in none.
	Journaled, Unstored bool
	// Coarse is set if every key is doubted.
	Coarse bool
}

// Summary takes a time that does not grow with the number of keys.
func (t *Table) Summary() (summary Summary) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for source, s := range t.sets {
		summary.Journaled = summary.Journaled || source.isJournal()
		summary.Unstored = summary.Unstored || source == Unstored || source == Restoring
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
			if key != EveryKey && !slices.ContainsFunc(earlier, func(other *set) bool { return other.keys[key].doubt != None }) {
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
		if len(s.keys)+len(s.backlogs) == 0 {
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
