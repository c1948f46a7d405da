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
// Its slices but Losses are sorted, and none is ever changed in place.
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

	// Marks are some of the journals that have hints.
	Marks []Mark
	// Hinted are the servers that any journal has hints about, for older clients.
	// Marked is set if there are marks for them all, here or in other statuses.
	Hinted []Name
	Marked bool
	// Losses are the missing journals that have been held against this server, the latest last.
	Losses []Loss
	// Peers are the servers' records, its own too, as they were when this server
	// was last known to have no hints that are lost.
	Peers []Peer
	// Known is set once the other servers have this one among their Peers.
	Known bool

	// Unfilled is not zero while the server may lack keys that its other copies have. It is the
	// Unix time from which refilling may begin.
	Unfilled uint32
	// Succeeds is the ID of the status that it had before a restart, if some client saw it go.
	Succeeds uint32
}

// Peer identifies the records that one server held.
type Peer struct {
	Name Name
	// Run changes when the server is restarted or flushed.
	Run uint16
	// Epoch is of its journal, and ID of its status.
	Epoch, ID uint32
	// Excused is set if a client saw it go away.
	Excused bool
	// Unfilled is set if it had yet to be refilled.
	Unfilled bool
}

// Encode returns the stored form.
func (s *Status) Encode() []byte {
	var w writer
	w.u32(s.ID)
	w.u8(s.Doubt.Stored())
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
	if tail := s.encodeTail(); slices.Max(tail) != 0 {
		w = append(w, tail...)
	}
	return seal(statusMagic, w)
}

// encodeTail returns the fields of format version 3, which older clients drop.
func (s *Status) encodeTail() (w writer) {
	w.u32(s.Unfilled)
	w.u32(s.Succeeds)
	w.bool(s.Doubt == hint.Unsure)
	w.bool(s.Marked)
	writeMany(&w, slices.DeleteFunc(slices.Clone(s.Peers), func(p Peer) bool { return !p.Unfilled }), func(p Peer) { w.u32(uint32(p.Name)) })
	writeMany(&w, s.Marks, func(m Mark) {
		w.u32(uint32(m.Subject))
		w.u32(uint32(m.Holder))
		w.u32(m.Epoch)
		w.u8(m.Copies)
	})
	writeMany(&w, s.Losses, func(l Loss) {
		w.u32(l.Epoch)
		w.u8(uint8(l.Kind))
	})
	return w
}

func (s *Status) parseTail(r *reader) {
	s.Unfilled, s.Succeeds = r.u32(), r.u32()
	if unsure := r.bool(); unsure && s.Doubt == hint.Missed {
		s.Doubt = hint.Unsure
	}
	s.Marked = r.bool()
	unfilled := sorted(many(r, func() Name { return Name(r.u32()) }))
	for i := range s.Peers {
		_, s.Peers[i].Unfilled = slices.BinarySearch(unfilled, s.Peers[i].Name)
	}
	s.Marks = mergeMarks(many(r, func() Mark {
		return Mark{Name(r.u32()), Name(r.u32()), r.u32(), min(max(r.u8(), 1), Weigh(1, 2, true))}
	}))
	s.Losses = many(r, func() Loss { return Loss{r.u32(), LossKind(r.u8())} })
}

// Parse decodes a status.
func Parse(data []byte) (*Status, error) {
	r := unseal(statusMagic, data)
	s := &Status{ID: r.u32(), Doubt: hint.StoredDoubt(r.u8()), Raised: r.u32()}
	s.Lists = sorted(many(r, r.u64))
	s.Term, s.Dropped = r.u32(), r.u32()
	s.Hinted = sorted(many(r, func() Name { return Name(r.u32()) }))
	s.Peers = many(r, func() Peer { return Peer{Name(r.u32()), r.u16(), r.u32(), r.u32(), r.bool(), false} })
	s.Known = r.bool()
	if len(r.rest) > 0 {
		s.parseTail(r)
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
	return s.ID == other.ID && s.Known == other.Known && s.Marked == other.Marked && s.Succeeds == other.Succeeds && s.sameVerdict(other) && s.Dropped == other.Dropped &&
		slices.Equal(s.Hinted, other.Hinted) && slices.Equal(s.Peers, other.Peers) &&
		slices.Equal(s.Marks, other.Marks) && slices.Equal(s.Losses, other.Losses)
}

// IsNews reports whether every client must hear that a server's status has changed to this. The old one may be nil.
func (s *Status) IsNews(old *Status, own Name) bool {
	return old == nil || !s.sameVerdict(old) || !s.sameRuns(old) || !slices.Equal(s.MarksAbout(own), old.MarksAbout(own))
}

// sameVerdict reports whether two statuses agree on which keys the server can be read for, and may lack.
func (s *Status) sameVerdict(other *Status) bool {
	return s.Doubt == other.Doubt && s.Raised == other.Raised && s.Term == other.Term && s.Unfilled == other.Unfilled && slices.Equal(s.Lists, other.Lists)
}

// sameRuns reports whether another status has each of this one's peers, as the same process.
func (s *Status) sameRuns(other *Status) bool {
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

// HasList reports whether the status names a list. It may be nil.
func (s *Status) HasList(fingerprint uint64) bool {
	return s != nil && slices.Contains(s.Lists, fingerprint)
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
