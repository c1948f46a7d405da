package cluster

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Placement maps keys to the servers of one cluster by weighted rendezvous
// hashing. It is a stored format: it uses integers only, so that every
// architecture agrees, and it must never change.
type Placement struct {
	classes []class
}

// A class is the servers of one weight, in order of name. Within it the higher
// draw wins, so only a class's best two ever need the costly weighted score.
type class struct {
	weight uint64
	seeds  []uint64
	index  []int
}

// NewPlacement returns the placement over servers, whose order does not matter.
func NewPlacement(servers []Server) Placement {
	order := make([]int, len(servers))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(servers[a].Weight, servers[b].Weight), cmp.Compare(servers[a].Name, servers[b].Name))
	})
	var p Placement
	for _, i := range order {
		weight := uint64(max(servers[i].Weight, 1))
		if n := len(p.classes); n == 0 || p.classes[n-1].weight != weight {
			p.classes = append(p.classes, class{weight: weight})
		}
		c := &p.classes[len(p.classes)-1]
		c.seeds = append(c.seeds, xxhash.Sum64String(servers[i].Name))
		c.index = append(c.index, i)
	}
	return p
}

// Place returns the indexes, in the list given to NewPlacement, of the two
// servers that hold the key with this hash. An index is -1 if there are too few.
func (p Placement) Place(hash uint64) (first, second int) {
	if len(p.classes) == 1 {
		a, b := p.classes[0].best(hash)
		return a.index, b.index
	}
	top := [2]score{{index: -1}, {index: -1}}
	for i := range p.classes {
		a, b := p.classes[i].best(hash)
		for _, s := range [2]score{a, b} {
			if s.index < 0 {
				break
			}
			s.cost, s.weight = negLog2(s.draw), p.classes[i].weight
			if s.beats(top[0]) {
				top[0], top[1] = s, top[0]
			} else if s.beats(top[1]) {
				top[1] = s
			}
		}
	}
	return top[0].index, top[1].index
}

type score struct {
	index              int
	draw, cost, weight uint64
}

// beats compares cost/weight, lower first, by cross-multiplying.
func (s score) beats(other score) bool {
	ours, theirs := s.cost*other.weight, other.cost*s.weight
	return other.index < 0 || ours < theirs || ours == theirs && s.draw > other.draw
}

func (c *class) best(hash uint64) (first, second score) {
	first.index, second.index = -1, -1
	for i, seed := range c.seeds {
		switch draw := mix(hash ^ seed); {
		case draw > first.draw || i == 0:
			first, second = score{index: c.index[i], draw: draw}, first
		case draw > second.draw || i == 1:
			second = score{index: c.index[i], draw: draw}
		}
	}
	return first, second
}

// mix is the SplitMix64 finalizer.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// negLog2 returns -log2(x / 2^64) with 24 fractional bits. Squaring a mantissa
// doubles its logarithm, which brings the next bit in front of the point.
func negLog2(x uint64) uint64 {
	const fractionBits = 24
	x |= 1
	zeros := bits.LeadingZeros64(x)
	mantissa := x << zeros >> 32
	var fraction uint64
	for range fractionBits {
		mantissa = mantissa * mantissa >> 31
		bit := mantissa >> 32
		mantissa >>= bit
		fraction = fraction<<1 | bit
	}
	return uint64(zeros+1)<<fractionBits - fraction
}
