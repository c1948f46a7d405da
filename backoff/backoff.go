// Package backoff decides how long a down server is left alone.
package backoff

import (
	"cmp"
	"fmt"
	"time"

	exponential "github.com/cenkalti/backoff/v4"

	"github.com/highread-go/memcache/internal/mistake"
)

// longest stands in for longer pauses, which jitter could make overflow.
const longest = 365 * 24 * time.Hour

// Policy describes a series of growing pauses. A zero field means its default.
// A pause under 100 µs is refused, as a number that lacks its unit.
type Policy struct {
	// Initial is the first pause. The default is 100 ms.
	Initial time.Duration
	// Max is the longest pause. The default is 30 s, or Initial if that is longer.
	Max time.Duration
	// Multiplier is the growth from one pause to the next, at least 1. The default is 2.
	Multiplier float64
	// Jitter is the fraction, below 1, by which a pause varies either way, so
	// that clients do not probe in step. The default is 0.2; negative means none.
	Jitter float64
}

// Schedule yields the pauses of one Policy. It is not safe for concurrent use.
type Schedule struct {
	pauses exponential.ExponentialBackOff
}

// New returns a schedule at its first pause, or says what is wrong with p.
func New(p Policy) (Schedule, error) {
	if err := cmp.Or(
		mistake.CheckDuration("backoff's Initial", p.Initial, mistake.Shortest),
		mistake.CheckDuration("backoff's Max", p.Max, mistake.Shortest),
	); err != nil {
		return Schedule{}, err
	}
	p.Initial = cmp.Or(p.Initial, min(100*time.Millisecond, cmp.Or(p.Max, time.Hour)))
	p.Max = cmp.Or(p.Max, max(30*time.Second, p.Initial))
	p.Multiplier = cmp.Or(p.Multiplier, 2)
	p.Jitter = max(cmp.Or(p.Jitter, 0.2), 0)
	if p.Initial < 0 || p.Max < p.Initial {
		return Schedule{}, fmt.Errorf("backoff needs 0 < Initial <= Max, got %v and %v", p.Initial, p.Max)
	}
	if valid := p.Multiplier >= 1 && p.Jitter < 1; !valid {
		return Schedule{}, fmt.Errorf("backoff needs Multiplier >= 1 and Jitter < 1, got %v and %v", p.Multiplier, p.Jitter)
	}
	s := Schedule{pauses: exponential.ExponentialBackOff{
		InitialInterval:     min(p.Initial, longest),
		MaxInterval:         min(p.Max, longest),
		Multiplier:          p.Multiplier,
		RandomizationFactor: p.Jitter,
		Clock:               exponential.SystemClock,
	}}
	s.Reset()
	return s, nil
}

// Next returns the next pause.
func (s *Schedule) Next() time.Duration {
	return min(s.pauses.NextBackOff(), s.pauses.MaxInterval)
}

// Reset goes back to the first pause.
func (s *Schedule) Reset() { s.pauses.Reset() }
