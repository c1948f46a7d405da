package status

import (
	"cmp"
	"slices"

	"github.com/highread-go/memcache/replica/internal/hint"
)

const statusMagic = "HRS2"

// MaxLists is the most lists that a status names. Past it, the server is doubted for every key.
const MaxLists = 64

// Name is the low half of the hash of a server's name.
type Name uint32

// Status is what one server holds about itself, and about the rest of the fleet.
// Its slices are sorted, and are never changed in place.
type Status struct {
	// ID is random, and lasts as long as the item.
	ID uint32

	// Doubt covers every key on this server, until they have all been compared.
	// Raised counts the times that it was raised.
	Doubt  hint.Doubt
	Raised uint32

	// Lists are the fingerprints of the lists of servers that have been in use since
	// this server's keys were compared. It is right only for keys that they all place on it.
	Lists []uint64
	// Term goes up when a list comes into use, as far as this server has heard. It goes
	// to the Unix time, so a fleet that has lost its statuses is ahead of any that returns.
	// Dropped is the term in which it last took a list out of Lists.
	Term, Dropped uint32

	// Hinted are the servers that some journal has hints about.
	Hinted []Name
	// Peers are the servers' records, its own too, as they were when this server
	// was last known to have no hints that are lost.
	Peers []Peer
	// Known is set once the other servers have this one among their Peers.
	Known bool

	// Unfilled is not zero while the server may lack keys that its other copies have. It is the
	// Unix time from which refilling may begin. It is format version 3: older clients drop it.
	Unfilled uint32
}

// Peer identifies the records that one server held.
type Peer struct {
	Name Name
	// Run changes when the server is restarted or flushed.
	Run uint16
	// Epoch is of its journal, and ID of its status.
	Epoch, ID uint32
	// Excused is set if it was seen to go away and to take no hint about this server with it.
	Excused bool
}

// Encode returns the stored form.
func (s *Status) Encode() []byte {
	var w writer
	w.u32(s.ID)
	w.u8(uint8(s.Doubt))
	w.u32(s.Raised)
	writeMany(&w, s.Lists, w.u64)
	w.u32(s.Term)
	w.u32(s.Dropped)
	writeMany(&w, s.Hinted, func(name Name) { w.u32(uint32(name)) })
	writeMany(&w, s.Peers, func(p Peer) {
		w.u32(uint32(p.Name))
		w.u16(p.Run)
		w.u32(p.Epoch)
		w.u32(p.ID)
		w.bool(p.Excused)
	})
	w.bool(s.Known)
	if s.Unfilled != 0 {
		w.u32(s.Unfilled)
	}
	return seal(statusMagic, w)
}

// Parse decodes a status.
func Parse(data []byte) (*Status, error) {
	r := unseal(statusMagic, data)
	s := &Status{ID: r.u32(), Doubt: min(hint.Doubt(r.u8()), hint.Void), Raised: r.u32()}
	s.Lists = sorted(many(r, r.u64))
	s.Term, s.Dropped = r.u32(), r.u32()
	s.Hinted = sorted(many(r, func() Name { return Name(r.u32()) }))
	s.Peers = many(r, func() Peer { return Peer{Name(r.u32()), r.u16(), r.u32(), r.u32(), r.bool()} })
	s.Known = r.bool()
	if len(r.rest) >= 4 {
		s.Unfilled = r.u32()
	}
	slices.SortStableFunc(s.Peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	if r.err() != nil || s.ID == 0 || len(s.Lists) > MaxLists || s.Dropped > s.Term {
		return nil, ErrDamaged
	}
	return s, nil
}

// Equal reports whether two statuses say the same. Either may be nil.
func (s *Status) Equal(other *Status) bool {
	if s == nil || other == nil {
		return s == other
	}
	return s.ID == other.ID && s.Known == other.Known && s.SameVerdict(other) && s.Dropped == other.Dropped &&
		slices.Equal(s.Hinted, other.Hinted) && slices.Equal(s.Peers, other.Peers)
}

// SameVerdict reports whether two statuses agree on which keys the server can be read for, and may lack.
func (s *Status) SameVerdict(other *Status) bool {
	return s.Doubt == other.Doubt && s.Raised == other.Raised && s.Term == other.Term && s.Unfilled == other.Unfilled && slices.Equal(s.Lists, other.Lists)
}

// SameRuns reports whether another status has each of this one's peers, as the same process.
func (s *Status) SameRuns(other *Status) bool {
	return !slices.ContainsFunc(s.Peers, func(is Peer) bool {
		was, ok := other.peer(is.Name)
		return !ok || was.Run != is.Run
	})
}

// Knows reports whether the status has a server among its peers, with the status that it has now. Either may be nil.
func (s *Status) Knows(name Name, has *Status) bool {
	was, ok := s.peer(name)
	return ok && has != nil && was.ID == has.ID
}

// HasHints reports whether the status says that there are hints about a server. It may be nil.
func (s *Status) HasHints(name Name) bool { return s != nil && slices.Contains(s.Hinted, name) }

// HasList reports whether the status names a list. It may be nil.
func (s *Status) HasList(fingerprint uint64) bool {
	return s != nil && slices.Contains(s.Lists, fingerprint)
}

// WithHints returns the status with more servers in Hinted.
func (s Status) WithHints(names ...Name) *Status {
	s.Hinted = sorted(s.Hinted, names)
	return &s
}

func (s *Status) peer(name Name) (Peer, bool) {
	if s == nil {
		return Peer{}, false
	}
	i, found := slices.BinarySearchFunc(s.Peers, name, func(p Peer, name Name) int { return cmp.Compare(p.Name, name) })
	if !found {
		return Peer{}, false
	}
	return s.Peers[i], true
}

// sorted returns the union of some sets, as a new slice.
func sorted[T cmp.Ordered](sets ...[]T) []T {
	all := slices.Concat(sets...)
	slices.Sort(all)
	return slices.Compact(all)
}
