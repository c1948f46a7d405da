package status_test

import (
	"io"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

const (
	now    = 1_700_000_000_000
	second = 1000
)

func TestALeaseEndsAndOneFromAnotherClockHoldsNobodyUp(t *testing.T) {
	for until, want := range map[int64]bool{
		0: false, now - 1: false, now + 1: true, now + timing.Lease.Milliseconds(): true,
		now + 3600*second: false, math.MaxInt64: false, math.MinInt64: false,
	} {
		assert.Equal(t, want, (&status.Round{LeasedUntil: until}).Leased(now), "until %d", until)
	}
}

func TestARoundCoversAJournalOnlyInTheEpochThatItSaw(t *testing.T) {
	r := status.Round{Positions: []status.Position{{Holder: 1, Epoch: 7, Ordinal: 30}, {Holder: 2, Epoch: 8, Ordinal: 40}}}
	assert.Equal(t, []uint64{30, 40, 0, 0}, []uint64{status.OrdinalIn(r.Positions, 1, 7), status.OrdinalIn(r.Positions, 2, 8), status.OrdinalIn(r.Positions, 1, 8), status.OrdinalIn(r.Positions, 3, 7)})
}

func TestWalksArePacedAcrossRoundsButNeverStopped(t *testing.T) {
	for _, failure := range []error{nil, io.EOF} {
		r := status.Round{ID: 1, Walked: 9}
		assert.True(t, r.MayWalk(now, true))
		for walks := 1; walks < 300; walks++ { // past what a byte can count
			r.EndWalk(now, failure)
			r = r.Ended()
			assert.Equal(t, walks == 1 && failure == nil, r.MayWalk(now, true), "walk %d: %v", walks, failure)
			assert.True(t, r.MayWalk(now+30*second, true), "walk %d: %v", walks, failure)
		}
		assert.Zero(t, r.ID)
		assert.Zero(t, r.Walked, "the next round must compare every key again")
	}
}
