package status

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// A Mark says that a journal has hints about a server. Marks are copied to every
// status, so that they outlive the journal.
type Mark struct {
	Subject, Holder Name
	Epoch           uint32
	// Copies is the fewest journals that any of those hints was written to, as [Weigh] counts them.
	Copies uint8
}

// journal is the mark without its count.
func (m Mark) journal() Mark { return Mark{m.Subject, m.Holder, m.Epoch, 0} }

func compareMarks(a, b Mark) int {
	return cmp.Or(cmp.Compare(a.Subject, b.Subject), cmp.Compare(a.Holder, b.Holder), cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Copies, b.Copies))
}

// mergeMarks returns the union of some sets. Of two marks for the same journal, the lower count stays.
func mergeMarks(sets ...[]Mark) []Mark {
	all := slices.Concat(sets...)
	slices.SortFunc(all, compareMarks)
	return slices.CompactFunc(all, func(a, b Mark) bool { return a.journal() == b.journal() })
}

// A Loss is a missing journal that a server's status has taken into account.
type Loss struct {
	Epoch uint32
	// Hidden is set if it was only out of reach. The entry then counts only while it stays so.
	Hidden bool
}

// Weigh returns how many copies of one key some servers can be, beside the server whose key it is.
func Weigh(near, far int, self bool) uint8 {
	weight := min(near, 1) + min(far, 2)
	if self {
		weight++
	}
	return uint8(weight)
}

// A fate is what has become of a mark's hints.
type fate uint8

const (
	settled fate = iota // its journal has none left
	found
	hidden // its holder is out of reach
	gone   // its journal has been lost
)

// A tracked mark is one that some status has, or that the client remembers.
type tracked struct {
	Mark
	fate fate
	// known is set if the client still has the hints of a hidden one, and overdue if it has been hidden too long.
	known, overdue bool
	// over is set if no status needs it any more.
	over bool
}

func (r *review) fate(m Mark) fate {
	switch holder := r.byName[m.Holder]; {
	case holder == nil && !r.listed(r.lists, m.Holder):
		return gone
	case holder == nil || !holder.InReach:
		return hidden
	case holder.Epoch != m.Epoch:
		return gone
	case slices.Contains(holder.Hints, m.Subject):
		return found
	}
	return settled
}

// track gathers the marks by subject, and finds out what has become of each.
func (r *review) track() {
	copies, known := map[Mark]uint8{}, map[Mark]bool{}
	var previous []Mark
	for s := range r.inReach() {
		if s.Status == nil {
			continue
		}
		marks := r.legacyMarks(s.Status)
		if !slices.Equal(s.Status.Marks, previous) { // most statuses have the same
			marks, previous = append(marks, s.Status.Marks...), s.Status.Marks
		}
		for _, m := range marks {
			copies[m.journal()] = min(m.Copies, cmp.Or(copies[m.journal()], m.Copies))
		}
	}
	for i := range r.Servers {
		for _, memo := range r.Servers[i].Memos {
			m := Mark{Subject: r.Servers[i].Name, Holder: Name(memo.Source.Holder()), Epoch: memo.Source.Epoch()}
			copies[m], known[m] = cmp.Or(copies[m], memo.Copies), memo.Known // a writer's count is exact, and a reader's is a guess
		}
	}
	r.marks = map[Name][]tracked{}
	for _, m := range slices.SortedFunc(maps.Keys(copies), compareMarks) {
		t := tracked{Mark: m, fate: r.fate(m)}
		t.Copies, t.known, t.over = copies[m], t.fate == hidden && known[m], t.fate == settled
		r.marks[m.Subject] = append(r.marks[m.Subject], t)
	}
}

// enough reports whether the marks that missing accepts can be all the journals of some hint.
func (r *review) enough(s *Seen, marks []*tracked, missing func(*tracked) bool) bool {
	var (
		near, far int
		self      bool
		fewest    uint8
		last      *tracked
	)
	for _, t := range marks {
		if !missing(t) {
			continue
		}
		fewest = min(t.Copies, cmp.Or(fewest, t.Copies))
		switch holder := r.byName[t.Holder]; {
		case last != nil && last.Holder == t.Holder:
		case holder == s:
			self = true
		case holder != nil && holder.Side == s.Side:
			near++
		default:
			far++
		}
		last = t
	}
	return last != nil && Weigh(near, far, self) >= fewest
}

// judgeMarks applies the rule for lost hints: a server must be compared if all the journals of some hint about it are missing.
// While they may yet return, only the client that cannot see them stays off the server.
func (r *review) judgeMarks(s *Seen, next *Status) (lost, withheld bool) {
	next.Losses = slices.DeleteFunc(slices.Clone(next.Losses), func(l Loss) bool {
		return r.some(func(holder *Seen) bool { return holder.Epoch == l.Epoch })
	})
	var open []*tracked
	for i := range r.marks[s.Name] {
		switch t := &r.marks[s.Name][i]; {
		case t.over:
		case slices.Contains(next.Losses, t.loss()):
			// A gone mark stays until the server has been compared, in case its status is evicted first.
			t.over = next.Doubt == hint.None || t.fate == hidden
		default:
			t.overdue = t.fate == hidden && r.hiddenFor(t.journal()) >= timing.Hidden
			open = append(open, t)
		}
	}
	missing := func(t *tracked) bool { return t.fate != found }
	givenUp := func(t *tracked) bool { return t.fate == gone || t.overdue }
	switch {
	case r.enough(s, open, givenUp):
		next.account(open, givenUp)
		lost = r.enough(s, open, func(t *tracked) bool { return givenUp(t) && !t.known })
	case !r.enough(s, open, missing) && !slices.ContainsFunc(open, func(t *tracked) bool { return t.fate == found }):
		next.account(open, func(t *tracked) bool { return t.fate == gone }) // their hints were settled through other journals
	}
	withheld = r.enough(s, open, func(t *tracked) bool { return missing(t) && !t.known })
	return lost && !s.Empty, withheld && !lost && !s.Empty
}

func (t *tracked) loss() Loss { return Loss{t.Epoch, t.fate == hidden} }

// account adds some marks to the losses. The latest of the earlier ones stay, since clients may still remember their marks.
func (s *Status) account(marks []*tracked, which func(*tracked) bool) {
	const kept = 64
	var added []Loss
	for _, t := range marks {
		if which(t) {
			added = append(added, t.loss())
		}
	}
	if len(added) > 0 {
		s.Losses = slices.Concat(s.Losses[max(len(s.Losses)-max(kept, 2*len(s.Peers)), 0):], added)
	}
}

func (r *review) hiddenFor(m Mark) time.Duration {
	since, ok := r.judge.hiddenSince[m]
	if !ok {
		since = r.At
	}
	r.hiddenSince[m] = since
	return r.At - since
}

// thin ends all but one of the gone marks that a server which is away has from each holder.
func thin(marks []tracked) {
	var kept *tracked
	for i := range marks {
		switch t := &marks[i]; {
		case t.fate != gone:
		case kept == nil || kept.Holder != t.Holder:
			kept = t
		case t.Copies < kept.Copies:
			kept.over, kept = true, t
		default:
			t.over = true
		}
	}
}

// marksFor returns the marks that a status should have. A hidden one stays where it is, and is
// not passed on: a client that can see its journal may just have found it settled.
func (r *review) marksFor(s *Seen, next *Status) (marks []Mark) {
	had := mergeMarks(next.Marks, r.legacyMarks(next))
	for _, subject := range r.subjects {
		if !r.listed(next.Lists, subject) {
			continue
		}
		for _, t := range r.marks[subject] {
			i, _ := slices.BinarySearchFunc(had, t.journal(), compareMarks)
			has := i < len(had) && had[i].journal() == t.journal()
			if !t.over && (has || t.fate != hidden && r.hasShare(s, t.Mark)) {
				marks = append(marks, t.Mark)
			}
		}
	}
	return marks
}

// hasShare reports whether a server should be given a mark. There can be one for each pair
// of servers, so in a fleet of 64 or more, each status takes only a share.
func (r *review) hasShare(s *Seen, m Mark) bool {
	shares := Name(1 + len(r.Servers)*len(r.Servers)/4096)
	return s.Name == m.Subject || s.Name == m.Holder || s.Name%shares == (m.Subject^m.Holder)%shares
}
