package status

import (
	"math"
	"slices"

	"github.com/highread-go/memcache/replica/internal/hint"
)

// Fleet is all that one client has seen.
type Fleet struct {
	Servers []Seen
	// Own is the fingerprint of the client's list, and InUse those of the others that are.
	Own   uint64
	InUse []uint64
	// Lists has the lists whose content is known.
	Lists map[uint64]*List
	// Now is the Unix time.
	Now uint32
}

// Seen is one server as a client has seen it.
type Seen struct {
	Name Name
	Side int // its cluster
	// InReach is set if it has just answered. If not, the next group is void.
	InReach bool

	Run    uint16  // zero if the server does not say
	Epoch  uint32  // of its journal; zero if there is none
	Hints  []Name  // the servers that its journal has hints about
	Status *Status // nil if there is none
	// Known is set if the status said so before the other servers were asked.
	Known bool
	// Steady is set if the client has polled it without a break, since a review that its status agreed with.
	Steady bool
	// Empty is set if it has no status, and no item either.
	Empty bool
	// Unlisted is set if it does not let its keys be listed.
	Unlisted bool

	// Last is its status before it was lost, and SeenToGo is set if the client was
	// watching when the process went away. It then had all the hints there about the servers in Kept.
	Last     *Status
	SeenToGo bool
	Kept     []Name

	// Hinted is set if the client itself has hints about it, and Unstored if some are in no journal.
	Hinted, Unstored bool
	// Raise is doubt, and
	// Owed are lists, that the client has yet to put in its status.
	Raise hint.Doubt
	Owed  []uint64
}

// Review returns the status that each server should have, or nil for one that
// is out of reach. A status that has yet to be stored has no ID.
func Review(f *Fleet) []*Status {
	r := summarize(f)
	next := make([]*Status, len(f.Servers))
	for i := range f.Servers {
		s := &f.Servers[i]
		if !s.InReach {
			continue
		}
		n := new(Status)
		if s.Status != nil {
			*n = *s.Status
		} else if r.joinsEmpty(s) {
			n.Unfilled = max(r.Now, 1)
		}
		doubt := max(s.Raise, r.followLists(s, n))
		if r.hintsMayBeLost(s) {
			doubt = max(doubt, hint.Missed)
		}
		if r.contested(s) {
			doubt = hint.Void
		}
		if doubt != hint.None {
			n.Doubt, n.Raised = max(n.Doubt, doubt), n.Raised+1
		}
		n.Peers = r.peers(s, n)
		n.Known = n.Known || s.Status != nil && r.knownToOthers(s)
		next[i] = n
	}
	hinted, cleared := r.hinted(next)
	for _, n := range next {
		if n != nil {
			n.Hinted = slices.DeleteFunc(sorted(n.Hinted, hinted), func(name Name) bool {
				return slices.Contains(cleared, name) || !r.listed(n, name)
			})
		}
	}
	return next
}

// review is a Fleet, and what its statuses say together.
type review struct {
	*Fleet
	byName        map[Name]*Seen
	lists         []uint64
	term, dropped uint32
	journaled     []Name // the servers that some journal has hints about
}

func summarize(f *Fleet) *review {
	r := &review{Fleet: f, byName: make(map[Name]*Seen, len(f.Servers))}
	for i := range f.Servers {
		s := &f.Servers[i]
		if r.byName[s.Name] = s; !s.InReach {
			continue
		}
		r.journaled = append(r.journaled, s.Hints...)
		if s.Status != nil {
			r.lists = append(r.lists, s.Status.Lists...)
			r.term, r.dropped = max(r.term, s.Status.Term), max(r.dropped, s.Status.Dropped)
		}
	}
	r.lists, r.journaled = sorted(r.lists), sorted(r.journaled)
	starting := r.some(func(s *Seen) bool {
		return s.Status != nil && s.Status.Term == r.term && !slices.Contains(s.Status.Lists, f.Own)
	})
	if (starting || r.term == 0) && r.term < math.MaxUint32 {
		r.term = max(r.term+1, f.Now)
	}
	return r
}

// joinsEmpty reports whether a server with no status has come to a fleet that was
// in use without it. If others know this very process, it has only evicted its status.
func (r *review) joinsEmpty(s *Seen) bool {
	sameRun := func(other *Seen) bool {
		was, known := other.Status.peer(s.Name)
		return known && was.Run == s.Run
	}
	return r.some(func(other *Seen) bool { return other.Status != nil && other.Status.Known }) && (s.Empty || !r.some(sameRun))
}

// some reports whether test accepts any server that is in reach.
func (r *review) some(test func(*Seen) bool) bool {
	for i := range r.Servers {
		if s := &r.Servers[i]; s.InReach && test(s) {
			return true
		}
	}
	return false
}

// listed reports whether any of a status's lists has a server, or may have.
func (r *review) listed(status *Status, name Name) bool {
	return r.byName[name] != nil || slices.ContainsFunc(status.Lists, func(fingerprint uint64) bool {
		return r.Lists[fingerprint] == nil || r.Lists[fingerprint].Has(name)
	})
}
