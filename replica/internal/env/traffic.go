package env

import (
	"math"
	"sync/atomic"
)

// Traffic counts the calls in flight, and all that there have been. Every call
// changes it twice, so both counts share one word, on a cache line of its own.
type Traffic struct {
	_     [64]byte
	calls atomic.Uint64
	_     [64]byte
}

const inFlightBits = 24

// Enter returns the number of this call, and how many are in flight with it.
func (t *Traffic) Enter() (number, inFlight int) {
	n := t.calls.Add(1<<inFlightBits + 1)
	return int(n >> inFlightBits & math.MaxInt32), int(n & (1<<inFlightBits - 1))
}

// Leave follows Enter.
func (t *Traffic) Leave() { t.calls.Add(math.MaxUint64) }

// Total returns the number of calls so far. It wraps around.
func (t *Traffic) Total() int64 { return int64(t.calls.Load() >> inFlightBits) }
