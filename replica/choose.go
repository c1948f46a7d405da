package replica

import (
	"errors"
	"math"
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/pipe"
)

// slowFactor is how many times slower than another a copy must be before reads
// avoid it, or are hedged away from it.
const slowFactor = 3

// A mask is a set of positions among a key's copies.
type mask uint8

func (m mask) has(i int) bool { return m&(1<<i) != 0 }

func (m mask) count() int { return bits.OnesCount8(uint8(m)) }

// search is the state of the search for one key among its copies.
type search struct {
	copies
	tiers   [maxCopies]tier
	hinted  bool // some copy is up, but is not to be believed
	open    mask // readable, and not asked yet
	waiting mask
	hedged  mask // waiting, but no longer counted on
	missed  mask
	retried mask
}

func (c *search) markAsked(i int) {
	c.open &^= 1 << i
	c.waiting |= 1 << i
}

// markFailed lets a copy that only lost its connection be asked once more.
func (c *search) markFailed(i int, err error) {
	if errors.Is(err, pipe.ErrBroken) && !c.retried.has(i) && c.at[i].usable() {
		c.retried |= 1 << i
		c.open |= 1 << i
	}
}

// wantsMore reports whether another copy should be asked now: one at a time at
// first, and after a miss all at once, up to limit.
func (c *search) wantsMore(limit int) bool {
	if c.missed == 0 {
		return c.open != 0 && c.waiting&^c.hedged == 0
	}
	return c.open != 0 && (c.missed|c.waiting&^c.hedged).count() < limit
}

// exhausted reports whether there is nothing left that is worth waiting for.
func (c *search) exhausted(limit int, now time.Duration) bool {
	return c.waiting == 0 || c.missed.count() >= limit || c.missed != 0 && c.missStands(now)
}

func (c *search) init(l *layout, name string, hash uint64) {
	c.copies, c.open, c.hinted = l.locate(hash), 0, false
	for i, m := range c.all() {
		if c.tiers[i] = m.tier; m.tier == tierNever || !m.usable() {
			continue
		}
		if standing := m.hints.Standing(name); standing.Hinted {
			if c.hinted, c.tiers[i] = true, tierVouched; standing.Vouched == 0 {
				continue
			}
		}
		c.open |= 1 << i
	}
}

// best returns the open copies to choose from: the lowest tier of those that
// are not much slower than another.
func (c *search) best(now time.Duration) (best [maxCopies]uint8, n int) {
	lowest := tierNever
	for i, m := range c.all() {
		if !c.open.has(i) || c.tiers[i] > lowest {
			continue
		}
		if delay := m.link.AtLeast(now); delay >= pipe.SlowAfter && c.quicker(delay, now) >= 0 {
			continue
		}
		if c.tiers[i] < lowest {
			lowest, n = c.tiers[i], 0
		}
		best[n] = uint8(i)
		n++
	}
	if n == 0 && c.open != 0 { // the estimates changed while they were being compared
		return [maxCopies]uint8{uint8(bits.TrailingZeros8(uint8(c.open)))}, 1
	}
	return best, n
}

// favourite returns the best copy by a ranking of all servers. Keys that are
// read with one ranking go to few servers, and so share their batches. From one
// ranking to the next the cluster, the direction and the starting point change:
// each group of four gives every copy of every key one turn.
func (c *search) favourite(l *layout, ranking int, now time.Duration) int {
	best, n := c.best(now)
	choice, lowest := 0, math.MaxInt
	for _, i := range best[:n] {
		m := c.at[i]
		size := len(l.clusters[m.side].members)
		rank := int(uint32(m.rank+ranking>>2) % uint32(size))
		if ranking&2 != 0 {
			rank = size - 1 - rank
		}
		if m.side != ranking&1 {
			rank += len(l.members)
		}
		if rank < lowest {
			choice, lowest = int(i), rank
		}
	}
	return choice
}

// quicker returns an open copy that should answer in a fraction of delay, or -1.
// If the whole fleet is slow there is none, and so there is no hedging.
func (c *search) quicker(delay, now time.Duration) int {
	found := -1
	for i, m := range c.all() {
		if c.open.has(i) && slowFactor*m.link.AtMost(now) < delay && (found < 0 || c.tiers[i] < c.tiers[found]) {
			found = i
		}
	}
	return found
}

// hedgeBudget lets a tenth of reads be hedged. What is saved up must cover the
// callers who are all caught at once when a server freezes.
type hedgeBudget struct{ spent atomic.Int64 }

func (b *hedgeBudget) take(calls int64) bool {
	const readsPerHedge, initial, maxSaved = 10, 256, 4096
	earned := calls/readsPerHedge + initial
	for {
		spent := b.spent.Load()
		if spent >= earned && spent-earned < maxSaved { // any more, and the count of calls has wrapped
			return false
		}
		if b.spent.CompareAndSwap(spent, max(min(spent, earned), earned-maxSaved)+1) {
			return true
		}
	}
}

const (
	// missPatience is how long a miss waits for a last, silent copy.
	missPatience = 25 * time.Millisecond
	// credibleAfter is how long a server must have been steady for its miss to
	// suggest that the key is absent, and not just lost.
	credibleAfter = time.Minute
)

// missStands reports whether the copies that missed are enough to answer "miss"
// without the silent ones. Otherwise every read of an absent key
// would wait out the timeout of a frozen server.
func (c *search) missStands(now time.Duration) bool {
	credible, patience := 0, missPatience
	for i, m := range c.all() {
		if c.missed.has(i) && now-time.Duration(m.lostAt.Load()) > credibleAfter {
			credible++
			patience = max(patience, slowFactor*m.link.AtMost(now))
		}
	}
	for i, m := range c.all() {
		if c.waiting.has(i) && m.link.Silence(now) < max(patience, slowFactor*m.link.Usual()) {
			return false
		}
	}
	return credible >= 2
}
