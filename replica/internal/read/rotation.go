package read

import (
	"sync/atomic"

	"github.com/highread-go/memcache/internal/random"
)

// rotation gives each key its own turn order. One counter for all keys would
// resonate: a loop over four keys would read each from the same copy for ever,
// and never find the copies that need repair.
type rotation struct {
	anyLarge atomic.Bool   // until then, a crowd of reads has no need to look at the slots
	run      atomic.Uint64 // the crowd's ranking, and the low half of the number of the call that began it
	_        [64]byte
	multi    atomic.Uint32
	slots    [1 << 14]atomic.Uint32 // some of the hash, a bit for "large", and the turn
}

const (
	turns    = 12 // divisible by any number of copies
	turnMask = 0xf
	largeBit = 0x10
	tagMask  = ^uint32(0xff)
)

func (r *rotation) slot(hash uint64) (*atomic.Uint32, uint32) {
	return &r.slots[hash>>1%uint64(len(r.slots))], uint32(hash>>32) & tagMask
}

// next returns the key's turn. Racing callers may share one, which evens out.
func (r *rotation) next(hash uint64) int {
	slot, tag := r.slot(hash)
	state := slot.Load()
	if state&tagMask != tag {
		state = tag | random.N[uint32](turns)
	}
	slot.Store(state&^turnMask | (state&turnMask+1)%turns)
	return int(state & turnMask)
}

// ranking returns the turn of a read in a crowd, given its number among all
// calls. A turn lasts for several reads by each caller.
func (r *rotation) ranking(number, inFlight int) int {
	const shortestRun, readsEach = 256, 16
	run := r.run.Load()
	// A caller who was held up has a number from just before the run.
	if age := int32(uint32(number)-uint32(run)) << 1 >> 1; int(age) >= max(shortestRun, readsEach*inFlight) || age < -1<<20 {
		r.run.CompareAndSwap(run, (run>>32+1)<<32|uint64(number))
	}
	return int(run >> 32 & (1<<30 - 1))
}

// large reports whether the key's value was large when it was last read.
func (r *rotation) large(hash uint64) bool {
	slot, tag := r.slot(hash)
	return r.anyLarge.Load() && slot.Load()&(tagMask|largeBit) == tag|largeBit
}

func (r *rotation) setLarge(hash uint64, large bool) {
	slot, tag := r.slot(hash)
	state := tag | slot.Load()&turnMask
	if large {
		state |= largeBit
		r.anyLarge.Store(true)
	}
	slot.Store(state)
}
