package status

import (
	"cmp"
	"slices"

	"github.com/highread-go/memcache/replica/internal/hint"
)

// keepers is how many servers get a mark, beside its subject and its holder.
// With all of them, a status would grow with the square of the fleet.
const keepers = 5

// A fate is what has become of a mark's hints.
type fate uint8

const (
	settled  fate = iota // its journal has none left
	found                // its journal has some
	unpolled             // its holder is up, but has not been asked lately
	hidden               // its holder is out of reach
	gone                 // its journal has been lost
)

// A tracked mark is one that some status has, or that the client remembers.
type tracked struct {
	Mark
	fate fate
	// stored is set if a status has it, remembered if the client has a memo of it, and kept if it also still has the hints.
	stored, remembered, kept bool
	// over is set if no status needs it any more.
	over bool
}

func (t *tracked) missing() bool { return t.fate == hidden || t.fate == gone }

// verified reports whether this client has seen what became of the mark. If not, the mark stays
// where it is and is not passed on: a client that can see its journal may just have found it settled.
func (t *tracked) verified() bool { return t.fate == found || t.fate == gone }

func (t *tracked) loss() Loss {
	if t.fate == hidden {
		return Loss{t.Epoch, Hidden}
	}
	return Loss{t.Epoch, Gone}
}

// countedIn reports whether a server's status, which may be nil, has taken the mark into account.
func (t *tracked) countedIn(s *Status) bool {
	return s != nil && slices.ContainsFunc(s.Losses, func(l Loss) bool {
		return l.Epoch == t.Epoch && (l.Kind == Gone || t.fate == hidden && (l.Kind == Hidden || !t.stored))
	})
}

func (t *tracked) source() hint.Source { return hint.SourceOf(uint32(t.Holder), t.Epoch) }

func (r *review) fate(m Mark) fate {
	switch holder := r.byName[m.Holder]; {
	case holder == nil && !r.listed(r.lists, m.Holder):
		return gone
	case holder == nil || !holder.InReach && holder.Away:
		return hidden
	case !holder.InReach:
		return unpolled
	case holder.Epoch != m.Epoch:
		return gone
	case slices.Contains(holder.Hints, m.Subject):
		return found
	}
	return settled
}

// track gathers the marks, and finds out what has become of each.
func (r *review) track() {
	r.marks, r.about = map[Mark]*tracked{}, map[Name][]*tracked{}
	add := func(m Mark) *tracked {
		t := r.marks[m.journal()]
		if t == nil {
			t = &tracked{Mark: m, fate: r.fate(m)}
			t.over = t.fate == settled
			r.marks[m.journal()], r.about[m.Subject] = t, append(r.about[m.Subject], t)
		}
		return t
	}
	for _, s := range r.inReach {
		for _, m := range r.marksOf(s.Status) {
			t := add(m)
			t.Copies, t.stored = min(t.Copies, m.Copies), true
		}
	}
	for i := range r.Servers {
		for _, memo := range r.Servers[i].Memos {
			t := add(Mark{r.Servers[i].Name, Name(memo.Source.Holder()), memo.Source.Epoch(), memo.Guess})
			t.Copies = min(t.Copies, cmp.Or(memo.Copies, t.Copies))
			t.remembered, t.kept = true, memo.Kept && t.fate == hidden && !r.ReadOnly
		}
	}
	for _, marks := range r.about {
		slices.SortFunc(marks, func(a, b *tracked) int { return compareMarks(a.Mark, b.Mark) })
	}
}

// thin bounds the gone marks that wait for one server, by ending all but a few from each holder.
// One would not do: it might be an old one that a client has remembered, and that the server has accounted for.
func thin(marks []*tracked) {
	const few = 4
	left := map[Name]int{}
	for _, t := range slices.SortedStableFunc(slices.Values(marks), func(a, b *tracked) int { return cmp.Compare(a.Copies, b.Copies) }) {
		if t.fate == gone && !t.over {
			left[t.Holder]++
			t.over = left[t.Holder] > few
		}
	}
}

// spread gives each new status the marks that it should have: those that it has and that are
// not over, and the verified ones of which it is the subject, the holder or a keeper.
func (r *review) spread(verdicts []Verdict) {
	var ring []Name
	for _, s := range r.inReach {
		ring = append(ring, s.Name)
	}
	slices.Sort(ring)
	gains, verified := map[Name][]Mark{}, map[Name]bool{}
	for subject, marks := range r.about {
		first, _ := slices.BinarySearch(ring, subject)
		for _, t := range marks {
			if t.over || !t.verified() {
				continue
			}
			verified[subject] = true
			gains[t.Holder] = append(gains[t.Holder], t.Mark)
			for i := range min(keepers+1, len(ring)) { // the subject comes first, if it is in reach
				gains[ring[(first+i)%len(ring)]] = append(gains[ring[(first+i)%len(ring)]], t.Mark)
			}
		}
	}
	for i, v := range verdicts {
		if v.Next == nil {
			continue
		}
		marks := gains[r.Servers[i].Name]
		for _, m := range r.marksOf(v.Next) {
			if t := r.marks[m.journal()]; !t.over {
				marks = append(marks, t.Mark)
			}
		}
		v.Next.Marks = slices.DeleteFunc(mergeMarks(marks), func(m Mark) bool { return !r.listed(v.Next.Lists, m.Subject) })
		r.setHinted(v.Next, verified)
	}
}
