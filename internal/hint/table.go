package hint

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

const (
	// Settle is how long a hint stands, with its server answering, before it is
	// delivered. By then a write that timed out has landed, if it ever will.
	Settle = time.Second
	// Lead is how far a hint may run ahead of its write. A write that takes
	// longer publishes the hint again when it is done.
	Lead = Settle / 2

	// budgetBytes bounds the keys in all of a client's tables together. Past it,
	// further hints only mark ranges.
	budgetBytes = 8 << 20
	// entryBytes is what a key costs beyond its text, in a map that has just grown.
	entryBytes = 160
)

// Budget is the memory that a client's tables share. The zero value is ready.
type Budget struct{ used atomic.Int64 }

// Table is what a client knows one server to be wrong about. It is safe for
// concurrent use.
//
// Hints leave it in two ways. This client delivers them in a [Round]; or every
// journal that held them lets go, which means that another client has.
type Table struct {
	// Passive is set, before use, for a client that neither delivers nor
	// publishes. It relies on the writer to publish lost hints again.
	Passive bool

	budget *Budget
	active atomic.Bool // so that the usual, empty table costs one load

	mu              sync.RWMutex
	keys            map[string]entry
	fresh           *Ranges       // marked since the current round began
	ripe            *Ranges       // marked before it; never changed in place
	coarseAt        time.Duration // when a range or fence was last added
	coarseWrittenBy time.Duration // when the writes behind them are over
	fences          []fence
	holds           int
	orphaned        time.Duration // when hints were last found to be in no journal
	stamped         time.Duration // the latest result of stamp
}

type entry struct {
	since, at time.Duration // of the first and the latest hint; zero if there is only a vouch
	writtenBy time.Duration // when the writes behind them are over
	vouchedAt time.Duration
	vouched   uint64 // the CAS of a value that is known to be right
}

// A fence is a hint that only this client needs: keys that moved to the server.
type fence struct {
	at     time.Duration
	covers func(key string) bool
}

// NewTable returns an empty table.
func NewTable(budget *Budget) *Table { return &Table{budget: budget} }

// stamp returns the current instant, made later than the last even if the clock
// has not moved. A round must tell the hints that came before it from those that
// came after. The caller holds t.mu.
func (t *Table) stamp() time.Duration {
	t.stamped = max(clock.Now(), t.stamped+1)
	return t.stamped
}

// Active reports whether there may be anything to deliver or trim.
func (t *Table) Active() bool { return t.active.Load() }

// Standing is how far a server can be believed about one key.
type Standing struct {
	// Hinted is set if it may be wrong.
	Hinted bool
	// Vouched is the CAS under which a hinted key is right after all, or zero.
	Vouched uint64
}

// Trusts reports whether the item with this CAS can be believed.
func (s Standing) Trusts(cas uint64) bool { return !s.Hinted || cas != 0 && cas == s.Vouched }

// Standing returns the server's standing for key. To judge a reply, take it
// before the request: a hint may be delivered while the wrong value is on its way.
func (t *Table) Standing(key string) Standing {
	if !t.active.Load() {
		return Standing{}
	}
	return t.standing(key)
}

func (t *Table) standing(key string) Standing {
	t.mu.RLock()
	defer t.mu.RUnlock()
	e, precise := t.keys[key]
	coarse := t.coarse(key)
	s := Standing{Hinted: precise || coarse}
	if e.vouchedAt > e.writtenBy && (e.vouchedAt > t.coarseWrittenBy || !coarse) {
		s.Vouched = e.vouched
	}
	return s
}

// Has reports whether the server may be wrong about key.
func (t *Table) Has(key string) bool { return t.Standing(key).Hinted }

// Vouched returns the Vouched of the key's Standing.
func (t *Table) Vouched(key string) uint64 { return t.Standing(key).Vouched }

func (t *Table) coarse(key string) bool {
	return t.fresh.Has(key) || t.ripe.Has(key) || fenced(t.fences, key)
}

func fenced(fences []fence, key string) bool {
	return slices.ContainsFunc(fences, func(f fence) bool { return f.covers(key) })
}

// Add records a hint of this client's own. The table must be held.
func (t *Table) Add(r *Record) { t.add(r, 0) }

// Learn is Add for another client's hint. Its write may still be on its way, so
// a write of ours that begins now is not known to be the later one.
func (t *Table) Learn(r *Record) { t.add(r, Lead) }

func (t *Table) add(r *Record, lead time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.stamp()
	if r.Ranges != nil {
		t.fresh = t.fresh.Union(r.Ranges)
	} else {
		old := t.keys[r.Key]
		if t.put(r.Key, entry{since: cmp.Or(old.since, now), at: now, writtenBy: max(old.writtenBy, now+lead)}) {
			return
		}
		if t.fresh == nil {
			t.fresh = new(Ranges)
		}
		t.fresh.Add(r.Key)
	}
	t.markCoarse(now, lead)
}

func (t *Table) markCoarse(now, lead time.Duration) {
	t.coarseAt, t.coarseWrittenBy = now, max(t.coarseWrittenBy, now+lead)
}

// put reports false if there is no room for key.
func (t *Table) put(key string, e entry) bool {
	if _, known := t.keys[key]; !known {
		if t.budget.used.Load() >= budgetBytes {
			return false
		}
		t.budget.used.Add(int64(len(key) + entryBytes))
	}
	if t.keys == nil {
		t.keys = map[string]entry{}
	}
	t.keys[strings.Clone(key)] = e // the key may be part of a whole journal
	return true
}

// Fence marks every key for which covers is true, until the server has been walked.
func (t *Table) Fence(covers func(key string) bool) {
	const maxFences = 16 // each costs every read a placement
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.fences) == maxFences {
		t.fences, covers = nil, func(string) bool { return true }
	}
	t.markCoarse(t.stamp(), 0)
	t.fences = append(t.fences, fence{t.coarseAt, covers})
	t.active.Store(true)
}

// Vouch notes that a write which began at the given instant left the right
// value on the server, with this CAS. The hint stays, because a write that
// timed out earlier may yet land; but that would change the CAS.
func (t *Table) Vouch(key string, cas uint64, began time.Duration) {
	if !t.active.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if e, ok := t.keys[key]; ok || t.coarse(key) {
		e.vouched, e.vouchedAt = cas, began
		t.put(key, e)
	}
}

// Hold keeps the hints until Release. A journal that has hints about the server
// holds the table, and so does a write while it publishes one.
func (t *Table) Hold() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holds++
	t.active.Store(true)
}

// Release ends a hold. If lost is set, the hints were not delivered but have no
// journal any more, so they stay, as orphans.
func (t *Table) Release(lost bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holds--
	if lost {
		t.orphaned = t.stamp()
	} else if t.Passive && t.holds == 0 {
		t.orphaned = 0
	}
	t.tidy()
}

// Orphaned reports whether the hints need to be published again.
func (t *Table) Orphaned() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.orphaned != 0
}

// Adopt returns the hints for publishing again, and holds the table meanwhile.
func (t *Table) Adopt() []Record {
	const maxKeys = 2000 // more would not fit in a journal
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holds++
	t.orphaned = 0
	var records []Record
	ranges := t.fresh.Union(t.ripe)
	if len(t.keys) > maxKeys {
		ranges = ranges.Union(new(Ranges))
	}
	for key, e := range t.keys {
		if e.at == 0 {
			continue // only vouched for
		}
		if len(t.keys) > maxKeys {
			ranges.Add(key)
		} else {
			records = append(records, Record{Key: key})
		}
	}
	if ranges != nil {
		records = append(records, Record{Ranges: ranges})
	}
	return records
}

// Pending returns the number of hinted keys, and whether whole ranges are hinted too.
func (t *Table) Pending() (keys int, coarse bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.keys), t.fresh != nil || t.ripe != nil || len(t.fences) > 0
}

// Discard gives the table's memory back to the budget, for a server that is gone.
func (t *Table) Discard() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.fresh = All // a call that still has the server in hand must not trust it
	t.dropKeys(func(string, entry) bool { return true })
}

// tidy empties a table that nothing holds.
func (t *Table) tidy() {
	if t.holds > 0 || t.orphaned != 0 {
		return
	}
	t.fresh, t.ripe = nil, nil
	t.dropKeys(func(_ string, e entry) bool { return e.at != 0 || len(t.fences) == 0 })
	t.active.Store(len(t.fences) > 0)
}

// dropKeys makes a new map, because an old one would never shrink.
func (t *Table) dropKeys(drop func(string, entry) bool) {
	old := t.keys
	t.keys = nil
	for key, e := range old {
		t.budget.used.Add(-int64(len(key) + entryBytes))
		if drop(key, e) {
			continue
		}
		if t.keys == nil {
			t.keys = map[string]entry{}
		}
		t.keys[key] = e
		t.budget.used.Add(int64(len(key) + entryBytes))
	}
}
