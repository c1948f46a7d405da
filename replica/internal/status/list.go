package status

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/cluster"
)

const (
	listMagic = "HRL2"
	maxWeight = 1_000_000
	// maxListed bounds the work that another client's list can cause.
	maxListed = 4096
)

// List is the servers of both clusters, as far as they decide placement: their
// names and weights. It has no address, so nothing in it can be dialled.
type List struct {
	// Fingerprint is the same for lists that place keys alike.
	Fingerprint uint64

	clusters   [2][]cluster.Server // in order of name
	hashes     [2][]uint64
	placements [2]cluster.Placement
}

// NewList returns the list of these servers.
func NewList(alpha, beta []cluster.Server) *List {
	l := new(List)
	for side, servers := range [2][]cluster.Server{alpha, beta} {
		for _, s := range servers {
			l.clusters[side] = append(l.clusters[side], cluster.Server{Name: s.Name, Weight: max(s.Weight, 1)})
		}
		slices.SortFunc(l.clusters[side], func(a, b cluster.Server) int { return strings.Compare(a.Name, b.Name) })
		for _, s := range l.clusters[side] {
			l.hashes[side] = append(l.hashes[side], xxhash.Sum64String(s.Name))
		}
		l.placements[side] = cluster.NewPlacement(l.clusters[side])
	}
	l.Fingerprint = xxhash.Sum64(l.body())
	return l
}

func (l *List) body() []byte {
	var w writer
	for _, servers := range l.clusters {
		writeMany(&w, servers, func(s cluster.Server) {
			w.text(s.Name)
			w.u32(uint32(s.Weight))
		})
	}
	return w
}

// SharesACluster reports whether another list has the same servers in one of its
// clusters. Every key then has copies that both lists use.
func (l *List) SharesACluster(other *List) bool {
	return slices.ContainsFunc(l.clusters[:], func(servers []cluster.Server) bool {
		return len(servers) > 0 && (slices.Equal(servers, other.clusters[0]) || slices.Equal(servers, other.clusters[1]))
	})
}

// Encode returns the stored form.
func (l *List) Encode() []byte { return seal(listMagic, l.body()) }

// ParseList decodes the list that should have this fingerprint.
func ParseList(data []byte, fingerprint uint64) (*List, error) {
	r := unseal(listMagic, data)
	one := func() cluster.Server { return cluster.Server{Name: r.text(), Weight: int(min(r.u32(), maxWeight))} }
	alpha, beta := many(r, one), many(r, one)
	if r.err() != nil || len(alpha)+len(beta) > maxListed {
		return nil, ErrDamaged
	}
	if l := NewList(alpha, beta); l.Fingerprint == fingerprint {
		return l, nil
	}
	return nil, ErrDamaged
}

// Place returns the hashes of the names of a key's servers, in leader order.
// A copy that does not exist is zero.
func (l *List) Place(hash uint64) (copies [4]uint64) {
	for turn, side := range [2]uint64{hash & 1, ^hash & 1} {
		first, second := l.placements[side].Place(hash)
		if first >= 0 {
			copies[turn] = l.hashes[side][first]
		}
		if second >= 0 {
			copies[turn+2] = l.hashes[side][second]
		}
	}
	return copies
}

// Has reports whether the list has a server.
func (l *List) Has(name Name) bool {
	is := func(hash uint64) bool { return Name(hash) == name }
	return slices.ContainsFunc(l.hashes[0], is) || slices.ContainsFunc(l.hashes[1], is)
}

// find returns a server's cluster and weight. The weight is zero if it is not listed.
func (l *List) find(hash uint64) (side, weight int) {
	for side, hashes := range l.hashes {
		if i := slices.Index(hashes, hash); i >= 0 {
			return side, l.clusters[side][i].Weight
		}
	}
	return 0, 0
}

// MayGain reports whether l may place keys on a server that other does not. It
// places none if the server's cluster only has more servers, or if other gives it every key.
func (l *List) MayGain(server uint64, other *List) bool {
	was, listed := other.find(server)
	if listed == 0 {
		return true
	}
	is, _ := l.find(server)
	return len(other.hashes[was]) > 2 && slices.ContainsFunc(other.hashes[was], func(peer uint64) bool {
		side, weight := l.find(peer)
		_, before := other.find(peer)
		return side != is || weight != before
	})
}

// Names returns the names of a cluster's servers, each with its weight unless that is 1.
func (l *List) Names(side int) (names []string) {
	for _, s := range l.clusters[side] {
		if s.Weight == 1 {
			names = append(names, printable(s.Name))
		} else {
			names = append(names, fmt.Sprintf("%s (weight %d)", printable(s.Name), s.Weight))
		}
	}
	return names
}

// Difference says how l differs from own, as in "lacks beta c3:11211".
func (l *List) Difference(own *List) string {
	const most = 8
	sides := [2]cluster.Name{cluster.Alpha, cluster.Beta}
	var parts []string
	for side, servers := range own.clusters {
		for i, s := range servers {
			switch is, weight := l.find(own.hashes[side][i]); {
			case weight == 0:
				parts = append(parts, fmt.Sprintf("lacks %s %s", sides[side], s.Name))
			case is != side:
				parts = append(parts, fmt.Sprintf("has %s in %s", s.Name, sides[is]))
			case weight != s.Weight:
				parts = append(parts, fmt.Sprintf("gives %s weight %d", s.Name, weight))
			}
		}
	}
	for side, servers := range l.clusters {
		for i, s := range servers {
			if _, weight := own.find(l.hashes[side][i]); weight == 0 {
				parts = append(parts, fmt.Sprintf("adds %s %s", sides[side], printable(s.Name)))
			}
		}
	}
	if len(parts) > most {
		parts = append(parts[:most], fmt.Sprintf("and differs in %d more servers", len(parts)-most))
	}
	return strings.Join(parts, ", ")
}

// printable makes text from a server fit for a log or a terminal.
func printable(text string) string {
	const longest = 300
	text = text[:min(len(text), longest)]
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
