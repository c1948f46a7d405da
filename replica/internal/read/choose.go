package read

import (
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// slowFactor is how many times slower than another a copy must be before reads
// avoid it, or are hedged away from it.
const slowFactor = 3

// search is the state of the search for one key among its copies.
type search struct {
	layout.Copies
	timeout   time.Duration
	hinted    bool        // some copy is up, but is not to be believed
	vouched   bool        // unless it has a CAS that this client knows
	allMissed bool        // every copy is doubted, and equal ones would be right
	atOnce    bool        // a miss is expected
	open      layout.Mask // readable, and not asked yet
	waiting   layout.Mask
	hedged    layout.Mask // waiting, but no longer counted on
	missed    layout.Mask
	retried   layout.Mask
}

func (c *search) markAsked(i int) {
	c.open &^= 1 << i
	c.waiting |= 1 << i
}

// markFailed lets a copy that only lost its connection be asked once more.
func (c *search) markFailed(i int, err error) {
	if errors.Is(err, pipe.ErrBroken) && !c.retried.Has(i) && c.At[i].Usable() {
		c.retried |= 1 << i
		c.open |= 1 << i
	}
	c.open &= c.Usable() // or every read in flight would dial a server that has just gone down
}

// asksAll reports whether the search has stopped asking one copy at a time.
func (c *search) asksAll() bool { return c.missed != 0 || c.atOnce }

// wantsMore reports whether another copy should be asked now, of at most limit.
func (c *search) wantsMore(limit int) bool {
	if !c.asksAll() {
		return c.open != 0 && c.waiting&^c.hedged == 0
	}
	return c.open != 0 && (c.missed|c.waiting&^c.hedged).Count() < limit
}

// exhausted reports whether there is nothing left that is worth waiting for.
func (c *search) exhausted(limit int, now time.Duration) bool {
	return c.waiting == 0 || c.missed.Count() >= limit || c.missed.Count() >= credibleMisses && c.missStands(now)
}

// absent reports whether a search that has found nothing is a miss. A hinted copy
// counts as one, which is what it will be once it has been cleaned. A closing
// client may have cut off the copy that has the key.
func (c *search) absent(e *env.Env, someFailed bool) bool {
	return (c.missed != 0 || c.hinted && !someFailed) && e.Ctx.Err() == nil
}

func (c *search) init(r *Reader, l *layout.Layout, key keys.Key) {
	*c = search{Copies: l.Locate(key.Hash), timeout: r.env.Timeout, allMissed: true}
	standings := r.handoff.Standings(&c.Copies, key)
	for i, m := range c.All() {
		c.allMissed = c.allMissed && standings[i].Doubt == hint.Missed
		switch {
		case m.Tier == layout.Never || !m.Usable():
		case standings[i].Doubt == hint.None:
			c.open |= 1 << i
		default:
			c.hinted, c.vouched = true, c.vouched || standings[i].Vouched != 0
		}
	}
	// A copy that has been too slow to be reviewed is out of reach, which is no miss.
	if c.open == 0 && c.hinted && !c.vouched && c.Usable() != c.Every() && r.handoff.Unjudged(&c.Copies) {
		c.hinted = false
	}
}

// best returns the open copies to choose from: the lowest tier of those that
// are not much slower than another.
func (c *search) best(now time.Duration) (best [layout.MaxCopies]uint8, n int) {
	lowest := layout.Never
	for i, m := range c.All() {
		if !c.open.Has(i) || m.Tier > lowest {
			continue
		}
		if delay := m.Link.AtLeast(now); delay >= pipe.SlowAfter && c.quicker(delay, now) >= 0 {
			continue
		}
		if m.Tier < lowest {
			lowest, n = m.Tier, 0
		}
		best[n] = uint8(i)
		n++
	}
	if n == 0 && c.open != 0 { // the estimates changed while they were being compared
		return [layout.MaxCopies]uint8{uint8(c.open.First())}, 1
	}
	return best, n
}

// favourite returns the best copy by a ranking of all servers. Keys that are
// read with one ranking go to few servers, and so share their batches. From one
// ranking to the next the cluster, the direction and the starting point change:
// each group of four gives every copy of every key one turn.
func (c *search) favourite(l *layout.Layout, ranking int, now time.Duration) int {
	best, n := c.best(now)
	lowest := math.MaxInt
	for _, i := range best[:n] {
		lowest = min(lowest, rank(l, c.At[i], ranking)*layout.MaxCopies+int(i))
	}
	return lowest % layout.MaxCopies
}

// first is favourite for servers that are all quick, given each member's rank.
func (c *search) first(ranks []int) int {
	lowest := math.MaxInt
	for i, m := range c.All() {
		if c.open.Has(i) {
			lowest = min(lowest, ranks[m.Index]*layout.MaxCopies+i)
		}
	}
	return lowest % layout.MaxCopies
}

// rank returns a server's place in a ranking. Lower tiers come first.
func rank(l *layout.Layout, m *layout.Member, ranking int) int {
	size := l.Size(m.Side)
	place := int(uint32(m.Rank+ranking>>2) % uint32(size))
	if ranking&2 != 0 {
		place = size - 1 - place
	}
	return place + (2*int(m.Tier)+(m.Side^ranking&1))*len(l.Members)
}

// allQuick reports whether no open copy is known to be slow.
func (c *search) allQuick(now time.Duration) bool {
	for i, m := range c.All() {
		if c.open.Has(i) && m.Link.AtLeast(now) >= pipe.SlowAfter {
			return false
		}
	}
	return true
}

// quicker returns an open copy that should answer in a fraction of delay, or -1.
// If the whole fleet is slow there is none, and so there is no hedging.
func (c *search) quicker(delay, now time.Duration) int {
	found := -1
	for i, m := range c.All() {
		if c.open.Has(i) && slowFactor*m.Link.AtMost(now) < delay && (found < 0 || m.Tier < c.At[found].Tier) {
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
	// credibleMisses is how many such misses it takes.
	credibleMisses = 2
)

// missStands reports whether the copies that missed are enough to answer "miss"
// without the silent ones. Otherwise every read of an absent key
// would wait out the timeout of a frozen server.
func (c *search) missStands(now time.Duration) bool {
	credible, patience := 0, missPatience
	for i, m := range c.All() {
		if c.missed.Has(i) && now-m.LostAt() > credibleAfter {
			credible++
			patience = max(patience, slowFactor*m.Link.AtMost(now))
		}
	}
	lagging := c.Lagging(c.waiting, c.timeout, now)
	for i, m := range c.All() {
		if (c.waiting &^ lagging).Has(i) && m.Link.Silence(now) < max(patience, slowFactor*m.Link.Usual()) {
			return false
		}
	}
	return credible >= credibleMisses
}
