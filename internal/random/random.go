// Package random is the client's only source of chance, so that a simulation can
// repeat a run. It is math/rand/v2 unless a test has called Repeat.
package random

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

var repeating atomic.Pointer[sequence]

// Uint64 returns a random number.
func Uint64() uint64 {
	if s := repeating.Load(); s != nil {
		return s.next()
	}
	return rand.Uint64()
}

// Uint32 returns a random number.
func Uint32() uint32 { return uint32(Uint64()) }

// N returns a number from 0 to n-1. The caller keeps n above zero.
func N[T ~int | ~int64 | ~uint32](n T) T { return T(Uint64() % uint64(n)) }

// Float64 returns a number that is at least 0, and below 1.
func Float64() float64 { return float64(Uint64()>>11) / (1 << 53) }

// Repeat makes every number in this process depend only on the seed, the time,
// and how many have been drawn at that same instant. In virtual time, one extra
// draw thus changes none at a later instant.
func Repeat(seed uint64) (stop func()) {
	repeating.Store(&sequence{seed: seed})
	return func() { repeating.Store(nil) }
}

type sequence struct {
	seed uint64

	mu      sync.Mutex
	instant int64
	source  rand.PCG
}

func (s *sequence) next() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now().UnixNano(); now != s.instant {
		s.instant = now
		s.source.Seed(s.seed, uint64(now))
	}
	return s.source.Uint64()
}
