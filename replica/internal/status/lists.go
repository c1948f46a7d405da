package status

import (
	"slices"

	"github.com/highread-go/memcache/replica/internal/hint"
)

// followLists gives next every list whose writes may have passed the server by.
// It returns Void if there may be some that nobody remembers.
func (r *review) followLists(s *Seen, next *Status) (doubt hint.Doubt) {
	term := r.termOf(s)
	next.Lists = sorted(next.Lists, []uint64{r.Own}, r.InUse, s.Owed)
	if !s.Empty && (s.Status == nil || term < r.term) {
		next.Lists = sorted(next.Lists, r.lists)
	}
	if !s.Empty && term < r.dropped {
		doubt = hint.Void
	}
	next.Term = r.term
	if len(next.Lists) <= MaxLists {
		return doubt
	}
	// Those that are out of use go first. If the status has forgotten the same
	// ones before, and is still doubted, it has nothing new to say.
	inUse := sorted(r.InUse)
	inUse = sorted([]uint64{r.Own}, inUse[:min(len(inUse), MaxLists-1)])
	next.Lists = inUse
	if s.Status != nil && s.Status.Doubt == hint.Void && slices.Equal(s.Status.Lists, inUse) {
		return doubt
	}
	return hint.Void
}

// termOf returns the last term that a server is known to have been part of.
func (r *review) termOf(s *Seen) (term uint32) {
	if s.Status != nil {
		return s.Status.Term
	}
	for i := range r.Servers {
		other := &r.Servers[i]
		if _, ok := other.Status.peer(s.Name); ok && other.InReach {
			term = max(term, other.Status.Term)
		}
	}
	return term
}
