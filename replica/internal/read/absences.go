package read

import "sync/atomic"

// absences remembers the keys that keep missing. A miss has to ask every copy
// anyway, so asking them all at once saves it a round trip. A key that is filled
// after one miss, as most are, is never among them. But while nearly all
// reads miss, as in a cold start, that is expected of every key.
//
// The keys gain an eighth where two reads in five are of keys that stay absent. Knowing
// a cold start gains a fifth for a lone caller's misses.
type absences struct {
	chill atomic.Int32 // rises with each miss, and falls faster with each hit
	_     [64]byte
	slots [1 << 12]atomic.Uint32 // some of the hash, and the misses in a row
}

const (
	missesMask = 3
	// habitual is the number of misses in a row after which another is expected.
	habitual = 2
	// The cache is cold from a chill of coldAt, which it keeps while there are missesPerHit or more.
	coldAt, missesPerHit = 16, 4
)

func (a *absences) slot(hash uint64) (*atomic.Uint32, uint32) {
	return &a.slots[hash>>1%uint64(len(a.slots))], uint32(hash>>32) &^ missesMask
}

// misses returns how often in a row the key has missed, up to habitual.
func (a *absences) misses(hash uint64) uint32 {
	slot, tag := a.slot(hash)
	if state := slot.Load(); state&^missesMask == tag {
		return state & missesMask
	}
	return 0
}

// cold reports whether nearly all of the latest reads have missed.
func (a *absences) cold() bool { return a.chill.Load() >= coldAt }

// note is told how a read ended, and what misses returned before it.
func (a *absences) note(hash uint64, before uint32, missed bool) {
	if chill := a.chill.Load(); missed && chill < 2*coldAt { // racing callers may lose a count
		a.chill.Store(chill + 1)
	} else if !missed && chill > 0 {
		a.chill.Store(max(chill-missesPerHit, 0))
	}
	switch slot, tag := a.slot(hash); {
	case missed && before < habitual:
		slot.Store(tag | (before + 1))
	case !missed && before > 0:
		slot.Store(0)
	}
}
