package status

import (
	"math"
	"slices"
	"time"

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
	// Now is the Unix time, and At is the instant by the client's own clock.
	Now uint32
	At  time.Duration
	// ReadOnly is set if the client can store nothing.
	ReadOnly bool
}

// Seen is one server as a client has seen it.
type Seen struct {
	Name Name
	Side int // its cluster
	// InReach is set if it has just answered. If not, the next group is void, and Away is set if it is down or silent.
	InReach, Away bool

	Run    uint16  // zero if the server does not say
	Epoch  uint32  // of its journal; zero if there is none
	Hints  []Name  // the servers that its journal has hints about
	Status *Status // nil if there is none
	// WasKnown is set if its status was Known before the other servers were asked.
	WasKnown bool
	// Empty is set if it has no status, and no item either.
	Empty bool
	// Unlisted is set if it does not let its keys be listed.
	Unlisted bool

	// SeenToGo is the ID of its status, if the client was watching when the process went away.
	SeenToGo uint32
	// Unfilled is set if it had yet to be refilled at the last review.
	Unfilled bool
	// Memos are the journals in which the client has seen hints about it.
	Memos []hint.Memo
	// Raise is doubt, and Owed are lists, that the client has yet to put in its status.
	Raise hint.Doubt
	Owed  []uint64
}

// A Verdict is what a review makes of one server.
type Verdict struct {
	// Next is the status that it should have, or nil if it is out of reach. One that has yet to be stored has no ID.
	Next *Status
	// Withheld is set if this client must not believe it, because hints about it are out of this client's reach.
	Withheld bool
	// Over are the lost journals that the client need no longer remember for it, and OverOnceStored those once Next is stored.
	Over, OverOnceStored []hint.Source
}

// A Judge reviews the fleet for one client. The zero value is ready. It is not safe for concurrent use.
type Judge struct {
	hiddenSince map[Mark]time.Duration
}

// Review returns a verdict on each server.
func (j *Judge) Review(f *Fleet) []Verdict {
	r := summarize(j, f)
	r.track()
	verdicts := make([]Verdict, len(f.Servers))
	for i := range f.Servers {
		s := &f.Servers[i]
		if s.InReach {
			verdicts[i] = r.verdict(s)
		} else {
			thin(r.about[s.Name])
			verdicts[i].Over = r.forgettable(s, nil)
		}
	}
	r.spread(verdicts)
	for i, v := range verdicts {
		if v.Next != nil {
			v.Next.Peers = r.peers(&f.Servers[i], v.Next, verdicts)
		}
	}
	j.hiddenSince = r.hiddenSince
	return verdicts
}

// verdict has all the reasons for which a whole server is doubted.
func (r *review) verdict(s *Seen) Verdict {
	next := new(Status)
	if s.Status != nil {
		*next = *s.Status
	} else if r.joinsEmpty(s) {
		next.Unfilled = max(r.Now, 1)
	}
	if next.Succeeds == 0 && next.ID != s.SeenToGo {
		next.Succeeds = s.SeenToGo
	}
	doubt := max(s.Raise, r.followLists(s, next), r.unwitnessed(s))
	lost, withheld := r.judgeMarks(s, next, r.closeMarks(s, next))
	if lost {
		doubt = max(doubt, hint.Missed)
	}
	if r.contested(s) {
		doubt = hint.Void
	}
	if doubt != hint.None {
		next.Doubt, next.Raised = max(next.Doubt, doubt), next.Raised+1
	}
	next.Known = next.Known || s.Status != nil && r.knownToOthers(s)
	return Verdict{Next: next, Withheld: withheld, Over: r.forgettable(s, s.Status), OverOnceStored: r.forgettable(s, next)}
}

// review is a Fleet, and what its statuses say together.
type review struct {
	*Fleet
	judge         *Judge
	inReach       []*Seen
	byName        map[Name]*Seen
	lists         []uint64
	term, dropped uint32
	epochs        map[uint32]bool // of the journals in reach
	marks         map[Mark]*tracked
	about         map[Name][]*tracked // by subject, in order
	hiddenSince   map[Mark]time.Duration
}

func summarize(j *Judge, f *Fleet) *review {
	r := &review{Fleet: f, judge: j, byName: make(map[Name]*Seen, len(f.Servers)), epochs: map[uint32]bool{}, hiddenSince: map[Mark]time.Duration{}}
	for i := range f.Servers {
		s := &f.Servers[i]
		r.byName[s.Name], r.epochs[s.Epoch] = s, s.InReach
		if s.InReach {
			r.inReach = append(r.inReach, s)
		}
		if s.InReach && s.Status != nil {
			r.lists = append(r.lists, s.Status.Lists...)
			r.term, r.dropped = max(r.term, s.Status.Term), max(r.dropped, s.Status.Dropped)
		}
	}
	r.lists = sorted(r.lists)
	starting := r.some(func(s *Seen) bool {
		return s.Status != nil && s.Status.Term == r.term && !slices.Contains(s.Status.Lists, f.Own)
	})
	if (starting || r.term == 0) && r.term < math.MaxUint32 {
		r.term = max(r.term+1, f.Now)
	}
	return r
}

// some reports whether test accepts any server that is in reach.
func (r *review) some(test func(*Seen) bool) bool { return slices.ContainsFunc(r.inReach, test) }

// listed reports whether the client's list, or any of some others, has a server or may have.
func (r *review) listed(lists []uint64, name Name) bool {
	return r.byName[name] != nil || slices.ContainsFunc(lists, func(fingerprint uint64) bool {
		return r.Lists[fingerprint] == nil || r.Lists[fingerprint].Has(name)
	})
}
