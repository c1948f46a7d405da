package status

import (
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/replica/internal/timing"
)

const roundMagic = "HRR2"

// Slices is the number of parts into which a walk divides a server's keys.
const Slices = 1 << 12

// Round is one pass over what a server may be wrong about. Any client can take
// it up where another left it. Its instants are Unix milliseconds, on that server's clock.
type Round struct {
	// ID is random. It is zero between two rounds.
	ID uint32
	// Began is when the round took note of its work: the hints up to Positions,
	// the doubt that the status with this ID had Raised, and the Lists that were out of use.
	Began            int64
	Positions        []Position
	StatusID, Raised uint32
	Lists            []uint64

	// LeasedUntil is how long the others leave the round to the client that is working on it.
	LeasedUntil int64
	// Walked is the number of slices of the keys that have been compared, for the
	// doubts whose digest is Sweep.
	Walked uint16
	Sweep  uint64

	// The rest outlasts the round.

	// Walks counts the walks since the last long pause, and WalkedAt is when the latest ended.
	Walks    uint8
	WalkedAt int64
	// Failures counts the attempts in a row that have failed, the latest for this Cause.
	Failures uint8
	Cause    string
	// WaitingSince is when a key was first found whose other copies cannot be compared, or zero.
	WaitingSince int64
}

// Position is a point in one server's journal.
type Position struct {
	Holder  Name
	Epoch   uint32
	Ordinal uint64
}

// Encode returns the stored form.
func (r *Round) Encode() []byte {
	const longestCause = 250
	var w writer
	w.u32(r.ID)
	w.u64(uint64(r.Began))
	writeMany(&w, r.Positions, func(p Position) {
		w.u32(uint32(p.Holder))
		w.u32(p.Epoch)
		w.u64(p.Ordinal)
	})
	w.u32(r.StatusID)
	w.u32(r.Raised)
	writeMany(&w, r.Lists, w.u64)
	w.u64(uint64(r.LeasedUntil))
	w.u16(r.Walked)
	w.u64(r.Sweep)
	w.u8(r.Walks)
	w.u64(uint64(r.WalkedAt))
	w.u8(r.Failures)
	w.text(strings.ToValidUTF8(r.Cause[:min(len(r.Cause), longestCause)], ""))
	w.u64(uint64(r.WaitingSince))
	return seal(roundMagic, w)
}

// ParseRound decodes a round. A damaged one is a zero one, so its work is done again.
func ParseRound(data []byte) Round {
	r := unseal(roundMagic, data)
	round := Round{ID: r.u32(), Began: int64(r.u64())}
	round.Positions = many(r, func() Position { return Position{Name(r.u32()), r.u32(), r.u64()} })
	round.StatusID, round.Raised = r.u32(), r.u32()
	round.Lists = many(r, r.u64)
	round.LeasedUntil, round.Walked, round.Sweep = int64(r.u64()), r.u16(), r.u64()
	round.Walks, round.WalkedAt = r.u8(), int64(r.u64())
	round.Failures, round.Cause = r.u8(), printable(r.text())
	round.WaitingSince = int64(r.u64())
	if r.err() != nil || round.Walked > Slices {
		return Round{}
	}
	return round
}

// OrdinalIn returns the ordinal of a journal's position, or zero if it has none.
func OrdinalIn(positions []Position, holder Name, epoch uint32) uint64 {
	for _, p := range positions {
		if p.Holder == holder && p.Epoch == epoch {
			return p.Ordinal
		}
	}
	return 0
}

// Slice returns the part of a walk that a key is in.
func Slice(name string) uint16 { return uint16(xxhash.Sum64String(name) >> 32 % Slices) }

// freeWalks may follow each other at once. After them comes a pause.
const freeWalks = 2

// since returns the time from an instant to now. One that is well ahead can only
// be from another clock, and counts as long ago.
func since(instant, now int64) time.Duration {
	const day = 24 * time.Hour
	if elapsed := now - instant; elapsed >= -(timing.Lease+2*timing.ClockSlack).Milliseconds() && elapsed < day.Milliseconds() {
		return time.Duration(elapsed) * time.Millisecond
	}
	return day
}

// Settled reports whether the round is old enough by the server's clock alone.
func (r *Round) Settled(now int64) bool {
	return since(r.Began, now) >= timing.Settle+timing.ClockSlack
}

// Leased reports whether some client is working on the round.
func (r *Round) Leased(now int64) bool { return since(r.LeasedUntil, now) < 0 }

// MayWalk reports whether the pause after the last walk is over. forHints says
// that this one is only for what writers have hinted.
func (r *Round) MayWalk(now int64, forHints bool) bool {
	var pause time.Duration
	switch {
	case r.Failures > 0:
		pause = min(time.Second/2<<min(r.Failures, 8), timing.LongWalkPause)
	case r.Walks >= freeWalks && forHints:
		pause = timing.LongWalkPause
	case r.Walks >= freeWalks:
		pause = timing.WalkPause
	}
	return pause == 0 || since(r.WalkedAt, now) >= pause
}

// EndWalk notes a walk that has ended, with the cause of its failure or nil.
func (r *Round) EndWalk(now int64, failure error) {
	if since(r.WalkedAt, now) > 2*timing.LongWalkPause {
		r.Walks = 0
	}
	if r.WalkedAt = now; failure != nil {
		r.Failures, r.Cause = min(r.Failures, 100)+1, failure.Error()
		return
	}
	r.Walks, r.Failures, r.Cause = min(r.Walks, 100)+1, 0, ""
}

// WaitedEnough reports whether keys whose other copies are out of reach should be dropped.
func (r *Round) WaitedEnough(now int64) bool {
	return r.WaitingSince != 0 && since(r.WaitingSince, now) >= timing.Wait
}

// Ended returns what is left when the round is over.
func (r *Round) Ended() Round {
	return Round{Walks: r.Walks, WalkedAt: r.WalkedAt, Failures: r.Failures, Cause: r.Cause, WaitingSince: r.WaitingSince}
}
