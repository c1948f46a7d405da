package lists

import (
	"cmp"
	"slices"

	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// Other is a list of servers that is not this client's.
type Other struct {
	list        *status.List // nil if its content is lost
	fingerprint uint64
	first       bool // its order of copies comes before this client's
	inUse       bool
	leaving     bool // it was this client's own a moment ago
	tool        bool
	// narrows has the servers that it is held against: true if it may pass them by for some key.
	narrows map[*server.Server]bool
}

// Others is an immutable view of those lists, in order of fingerprint. It is nil if there are none.
type Others []Other

func (o *Other) heldAgainst(m *layout.Member) bool {
	_, held := o.narrows[m.Server]
	return held
}

// outside returns the copies of a key that the list passes by.
func (o *Other) outside(c *layout.Copies, hash uint64) (outside layout.Mask) {
	var theirs [layout.MaxCopies]uint64
	placed := false
	for i, m := range c.All() {
		if !o.narrows[m.Server] {
			continue
		}
		if !placed && o.list != nil {
			theirs, placed = o.list.Place(hash), true
		}
		if !slices.Contains(theirs[:], m.Hash) {
			outside |= 1 << i
		}
	}
	return outside
}

// Unshared returns the copies of a key that some other list passes by. A list in
// use that shares no copy is ignored, or one mistake would switch the cache off.
// A list whose content is lost may have passed any copy by: those are in maybe.
func (others Others) Unshared(c *layout.Copies, hash uint64) (passed, maybe layout.Mask) {
	var firm, yielding layout.Mask
	for i := range others {
		other := &others[i]
		outside := other.outside(c, hash)
		switch {
		case other.list == nil:
			maybe |= outside
		case other.leaving || !other.inUse:
			firm |= outside
		case outside != c.Every():
			yielding |= outside
		}
	}
	if firm|yielding == c.Every() {
		return firm, maybe
	}
	return firm | yielding, maybe
}

// Order puts a key's copies in the order in which every client lets them lead.
// Those that some list passes by come last, since its clients' writes miss them.
func (others Others) Order(c *layout.Copies, hash uint64) {
	others.orderByFirst(c, hash)
	c.ActiveFirst()
	if passed, _ := others.Unshared(c, hash); passed != 0 {
		c.Defer(passed)
	}
}

// orderByFirst follows the list with the lowest fingerprint, of those that are held against
// any of the copies. A list's say thus ends when their statuses drop it, which all clients see at once.
func (others Others) orderByFirst(c *layout.Copies, hash uint64) {
	for _, other := range others {
		if other.list == nil || !other.first || !slices.ContainsFunc(c.All(), other.heldAgainst) {
			continue
		}
		theirs := other.list.Place(hash)
		rank := func(m *layout.Member) uint { return uint(slices.Index(theirs[:], m.Hash)) }
		if slices.ContainsFunc(c.All(), func(m *layout.Member) bool { return rank(m) < layout.MaxCopies }) {
			ordered := *c // or every caller's copies would move to the heap
			slices.SortStableFunc(ordered.All(), func(a, b *layout.Member) int { return cmp.Compare(rank(a), rank(b)) })
			*c = ordered
			return
		}
	}
}

// Narrow reports whether some list keeps a server out of reads for some keys.
func (others Others) Narrow(s *server.Server) bool {
	return slices.ContainsFunc(others, func(other Other) bool { return other.narrows[s] })
}

// InUse reports whether other clients are using some list.
func (others Others) InUse() bool {
	return slices.ContainsFunc(others, func(other Other) bool { return other.inUse && !other.leaving })
}

// AllShareACluster reports whether every key has copies that each list shares with own.
func (others Others) AllShareACluster(own *status.List) bool {
	return !slices.ContainsFunc(others, func(other Other) bool { return other.list == nil || !own.SharesACluster(other.list) })
}

// Retired returns the lists that a status names, and that are out of use. It may be nil.
func (others Others) Retired(s *status.Status, own *status.List) (retired []uint64) {
	for _, other := range others {
		if !other.inUse && other.fingerprint != own.Fingerprint && s.HasList(other.fingerprint) {
			retired = append(retired, other.fingerprint)
		}
	}
	return retired
}
