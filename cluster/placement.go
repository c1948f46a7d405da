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

// best takes the first few draws without a branch, since those would go either way.
func (c *class) best(hash uint64) (first, second score) {
	const few = 8
	top, next, topAt, nextAt := mix(hash^c.seeds[0]), uint64(0), 0, 1
	for i := 1; i < len(c.seeds); i++ {
		draw := mix(hash ^ c.seeds[i])
		if i >= few && draw < next {
			continue
		}
		loser, loserAt := min(draw, top), ifLess(top, draw, topAt, i)
		topAt, nextAt = ifLess(top, draw, i, topAt), ifLess(next, draw, loserAt, nextAt)
		top, next = max(draw, top), max(loser, next)
	}
	if len(c.seeds) == 1 {
		return score{index: c.index[0], draw: top}, score{index: -1}
	}
	return score{index: c.index[topAt], draw: top}, score{index: c.index[nextAt], draw: next}
}

// ifLess returns then if a is less than b, and otherwise the other.
func ifLess(a, b uint64, then, other int) int {
	_, less := bits.Sub64(a, b, 0)
	return other ^ (then^other)&-int(less)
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
