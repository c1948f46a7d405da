package write

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/replica/internal/layout"
)

// suspectOf returns the first of the copies that describe reads.
func suspectOf(text string) *suspect {
	r, vs := describe(text)
	return &suspect{roll: r, views: vs, own: vs[0].Item}
}

func TestWhatBecomesOfADoubtedItem(t *testing.T) {
	for _, c := range []struct {
		why, copies        string
		patient, impatient ruling
		compared           layout.Mask
	}{
		{"this client wrote it since the hint", "value,vouched empty down", keep, keep, 0},
		{"there is nothing to remove", "empty,void value", keep, keep, 0},
		{"a trusted copy can confirm it", "value,void value,missed empty value", matchSource, matchSource, 0b1001},
		{"one trusted copy is enough", "value,missed down down value", matchSource, matchSource, 0b1001},
		{"the trusted copies have no such key", "value,missed empty value,missed", remove, remove, 0},
		{"the key is being deleted", "value,missed tombstone value", remove, remove, 0},
		{"it is a marker that was left behind", "lease,missed value", remove, remove, 0},
		{"only a copy that is down could tell", "value,missed value,missed down", wait, remove, 0},
		{"a write-only copy cannot tell", "value,missed value,write-only down", wait, remove, 0},
		{"its emptiness may be the only sign of a delete", "empty,missed value,missed down", wait, keep, 0},
		{"all missed writes, so one has the last", "value,missed value,missed empty,missed", matchEveryOne, matchEveryOne, 0b111},
		{"the last write may be on no copy", "value,missed value,missed value,void", remove, remove, 0},
	} {
		for impatient, want := range map[bool]ruling{false: c.patient, true: c.impatient} {
			s := suspectOf(c.copies)
			s.rule(impatient)
			assert.Equal(t, want, s.ruling, "%s (impatient: %v)", c.why, impatient)
			assert.Equal(t, c.compared, s.compared(), c.why)
		}
	}
}

func TestAnItemThatBelongsOnOtherServersIsRemoved(t *testing.T) {
	s := suspectOf("value value")
	s.at = -1
	s.rule(false)
	assert.Equal(t, remove, s.ruling)
	assert.Zero(t, s.compared())
}
