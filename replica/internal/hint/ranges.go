package hint

import (
	"bytes"

	"github.com/cespare/xxhash/v2"
)

// Ranges is a set of key ranges: a bitmap, indexed by a hash of the key.
type Ranges [4096]byte

// All has every range. It must not be changed.
var All = (*Ranges)(bytes.Repeat([]byte{0xff}, len(Ranges{})))

// Add adds the range of key.
func (r *Ranges) Add(key string) {
	i, bit := locate(key)
	r[i] |= bit
}

// Has reports whether key is in one of the ranges. A nil set has none.
func (r *Ranges) Has(key string) bool {
	if r == nil {
		return false
	}
	i, bit := locate(key)
	return r[i]&bit != 0
}

// Union returns a new set with the ranges of both, or nil if both are nil.
func (r *Ranges) Union(other *Ranges) *Ranges {
	if r == nil && other == nil {
		return nil
	}
	union := new(Ranges)
	for _, part := range []*Ranges{r, other} {
		if part != nil {
			for i, b := range part {
				union[i] |= b
			}
		}
	}
	return union
}

func locate(key string) (index uint64, bit byte) {
	n := xxhash.Sum64String(key) % (8 * uint64(len(Ranges{})))
	return n / 8, 1 << (n % 8)
}
