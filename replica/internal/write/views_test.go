package write

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// describe reads a key's copies, in leader order, from a text such as "value,missed empty down".
func describe(text string) (roll, views) {
	var (
		vs    views
		roles []model.Role
		down  layout.Mask
	)
	for i, words := range strings.Fields(text) {
		it, role := model.Item{TTL: meta.NoExpiry, Token: model.Token{CAS: 9}}, model.Active
		var standing hint.Standing
		for word := range strings.SplitSeq(words, ",") {
			switch word {
			case "value":
			case "expiring":
				it.TTL = 1
			case "stale":
				it.Flags = model.Stale
			case "claim":
				it.Flags = model.Claim
			case "reserved":
				it.Flags, it.Size = model.Claim, len(model.Reservation)
			case "tombstone":
				it.Flags = model.Tombstone
			case "lease":
				it.Flags = model.Lease
			case "down":
				down |= 1 << i
				fallthrough
			case "empty":
				it = model.Item{Flags: model.Claim}
			case "missed":
				standing.Doubt = hint.Missed
			case "void":
				standing.Doubt = hint.Void
			case "vouched":
				standing = hint.Standing{Doubt: hint.Missed, Vouched: it.Token.CAS}
			case "fallback":
				role = model.Fallback
			case "write-only":
				role = model.WriteOnly
			default:
				panic("unknown word " + word)
			}
		}
		vs[i], roles = newView(it, standing), append(roles, role)
	}
	r := rollOf(roles...)
	r.live &^= down
	return r, vs
}

func TestTheBaseIsTheFirstOfTheMostTrustedCopies(t *testing.T) {
	for text, want := range map[string]int{
		"empty value value":                    0,
		"down value value":                     1,
		"value,missed value,void empty":        2,
		"reserved value":                       1,
		"value,vouched value,fallback":         1,
		"value,missed value,vouched":           1,
		"value,write-only value,void":          1,
		"down value,missed value,missed":       1,
		"down value,write-only":                -1,
		"value,write-only value,write-only":    -1,
		"value,vouched down value,missed down": 0,
	} {
		r, vs := describe(text)
		assert.Equal(t, want, vs.base(&r), text)
	}
}

func TestEveryWriterChoosesTheSameSurvivor(t *testing.T) {
	for text, want := range map[string]int{
		"value value":                       0,
		"down value,missed value":           2,
		"value,missed value,vouched":        0,
		"value,void value,missed":           1,
		"reserved value,void":               1,
		"down value,write-only":             1,
		"value,write-only value,write-only": 0,
	} {
		r, vs := describe(text)
		assert.Equal(t, want, vs.survivor(&r), text)
	}
}

func TestTheSourceIsTheFirstTrustedCopyThatHasAnything(t *testing.T) {
	for text, want := range map[string]int{
		"value value":                   0,
		"empty claim down value":        3,
		"empty stale value":             1,
		"value,missed value,void value": 2,
		"empty value,vouched":           1,
		"tombstone,missed value":        1,
		"empty value,write-only":        -1,
		"empty value,missed":            -1,
		"empty tombstone value":         -1,
		"lease value":                   -1,
		"expiring value":                -1,
	} {
		r, vs := describe(text)
		assert.Equal(t, want, vs.source(&r, r.Every()), text)
	}
}

func TestViewsAreSummedUpAsSets(t *testing.T) {
	_, vs := describe("value,vouched stale tombstone,void empty")
	assert.Equal(t, layout.Mask(0b0011), vs.holding())
	assert.Equal(t, layout.Mask(0b0101), vs.hinted())
	assert.Equal(t, hint.Void, vs.worstDoubt())
}

func TestRepairFillsEmptyCopiesAndOverwritesOnlyFromEveryClientsLeader(t *testing.T) {
	for text, want := range map[string]struct{ fill, overwrite layout.Mask }{
		"value empty claim value":               {0b0110, 0b1110},
		"value tombstone lease down":            {0, 0},
		"value empty,missed value,vouched":      {0, 0},
		"down value empty value":                {0b0100, 0b0100},
		"value,missed value empty value":        {0b0100, 0b0100},
		"value,write-only value value,fallback": {0, 0b0101},
	} {
		r, vs := describe(text)
		assert.Equal(t, want.fill, vs.repairTargets(&r, vs.base(&r), 0), text)
		assert.Equal(t, want.overwrite, vs.repairTargets(&r, vs.base(&r), r.Every()), text)
	}
}
