package hint

import (
	"slices"
	"time"
)

// Round is the delivery of the hints that a table had at one instant. Hints
// that come later wait for the next round. One round runs at a time.
type Round struct {
	table *Table
	began time.Duration
	// CoarseAt is when the latest range or fence of this round was added.
	CoarseAt time.Duration
}

// BeginRound starts a round, which takes over whatever earlier ones left.
func (t *Table) BeginRound() *Round {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.fresh != nil {
		t.ripe, t.fresh = t.ripe.Union(t.fresh), nil
	}
	return &Round{table: t, began: t.stamp(), CoarseAt: t.coarseAt}
}

// Keys returns the keys to delete from the server. They include those that have
// been hinted again, because their earlier records will be trimmed.
func (r *Round) Keys() []string {
	r.table.mu.RLock()
	defer r.table.mu.RUnlock()
	var keys []string
	for key, e := range r.table.keys {
		if e.at != 0 && e.since < r.began {
			keys = append(keys, key)
		}
	}
	return keys
}

// KeysDone notes that the Keys are gone from the server.
func (r *Round) KeysDone() {
	t := r.table
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, e := range t.keys {
		if e.at < r.began && e.vouchedAt > e.writtenBy {
			e.since, e.at = 0, 0 // the hint is delivered, but a range may still cover the key
			t.keys[key] = e
		}
	}
	t.dropKeys(func(key string, e entry) bool { return e.at < r.began && (e.vouched == 0 || !t.coarse(key)) })
}

// Coarse returns the test for keys that a walk must delete from the server, or
// nil if none is needed.
func (r *Round) Coarse() func(key string) bool {
	r.table.mu.RLock()
	defer r.table.mu.RUnlock()
	ripe := r.table.ripe
	fences := slices.DeleteFunc(slices.Clone(r.table.fences), func(f fence) bool { return f.at >= r.began })
	if ripe == nil && len(fences) == 0 {
		return nil
	}
	return func(key string) bool { return ripe.Has(key) || fenced(fences, key) }
}

// Done notes that the whole round has been delivered.
func (r *Round) Done() {
	t := r.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ripe = nil
	t.fences = slices.DeleteFunc(t.fences, func(f fence) bool { return f.at < r.began })
	t.dropKeys(func(key string, e entry) bool { return e.at < r.began && !t.coarse(key) })
	if t.orphaned < r.began {
		t.orphaned = 0
	}
	t.tidy()
}
