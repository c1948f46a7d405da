package status

import (
	"cmp"
	"slices"
	"time"

	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// closeMarks ends the marks that a server's status has already taken into account, and returns the rest.
func (r *review) closeMarks(s *Seen, next *Status) (open []*tracked) {
	next.Losses = slices.DeleteFunc(slices.Clone(next.Losses), func(l Loss) bool { return r.epochs[l.Epoch] }) // it is there after all
	var counted []*tracked
	for _, t := range r.about[s.Name] {
		switch {
		case t.over:
		case t.countedIn(next):
			// A gone mark stays until the server has been compared, in case its status is evicted first.
			t.over, counted = next.Doubt == hint.None || !slices.Contains(next.Losses, Loss{t.Epoch, Gone}), append(counted, t)
		default:
			open = append(open, t)
		}
	}
	thin(counted)
	for i, l := range next.Losses {
		if l.Kind == Hidden && !slices.ContainsFunc(counted, func(t *tracked) bool { return t.stored && t.Epoch == l.Epoch }) {
			next.Losses[i].Kind = Spent
		}
	}
	return open
}

// judgeMarks applies the rule for lost hints: a server must be compared if all the journals of some hint about it are missing.
// While they may yet return, only the client that cannot see them stays off the server. It adds to the losses in next.
func (r *review) judgeMarks(s *Seen, next *Status, open []*tracked) (lost, withheld bool) {
	overdue := map[*tracked]bool{}
	for _, t := range open {
		overdue[t] = t.fate == hidden && r.hiddenFor(t.journal()) >= timing.Hidden
	}
	givenUp := func(t *tracked) bool { return t.fate == gone || overdue[t] }
	switch {
	case r.enough(s, open, givenUp):
		r.account(s, next, open, givenUp)
		lost = r.enough(s, open, func(t *tracked) bool { return givenUp(t) && !t.kept })
	case !r.enough(s, open, (*tracked).missing) && !slices.ContainsFunc(open, func(t *tracked) bool { return !t.missing() }):
		r.account(s, next, open, func(t *tracked) bool { return t.fate == gone }) // their hints were settled through other journals
	}
	withheld = r.enough(s, open, func(t *tracked) bool { return t.missing() && !t.kept })
	return lost && !s.Empty, withheld && !lost && !s.Empty
}

// enough reports whether the marks that which accepts can be all the journals of some hint.
func (r *review) enough(s *Seen, marks []*tracked, which func(*tracked) bool) bool {
	var (
		near, far int
		self      bool
		fewest    uint8
		last      *tracked
	)
	for _, t := range marks {
		if !which(t) {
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

// account adds some open marks to the losses. Of the earlier ones, those stay whose marks
// still do, and the latest of the rest, since clients may remember their marks.
func (r *review) account(s *Seen, next *Status, open []*tracked, which func(*tracked) bool) {
	const least = 64
	old := max(len(next.Losses)-max(least, len(next.Peers)), 0)
	next.Losses = append(slices.DeleteFunc(slices.Clone(next.Losses[:old]), func(l Loss) bool {
		return !slices.ContainsFunc(r.about[s.Name], func(t *tracked) bool { return t.Epoch == l.Epoch })
	}), next.Losses[old:]...)
	for _, t := range open {
		if which(t) {
			next.Losses = append(slices.DeleteFunc(next.Losses, func(l Loss) bool { return l.Epoch == t.Epoch }), t.loss())
		}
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

// forgettable returns the lost journals that the client need not remember for a server that has this status, which may be nil.
func (r *review) forgettable(s *Seen, status *Status) (sources []hint.Source) {
	for _, t := range r.about[s.Name] {
		if t.remembered && t.missing() && (t.over || t.countedIn(status) || r.ReadOnly && r.reviewedSince(s, t)) {
			sources = append(sources, t.source())
		}
	}
	return sources
}

// reviewedSince reports whether some client has stored a review of a server since a journal went.
// A client that cannot write must then leave it at that, or its doubt would never end.
func (r *review) reviewedSince(s *Seen, t *tracked) bool {
	holder := r.byName[t.Holder]
	was, named := s.Status.peer(t.Holder)
	return s.InReach && t.fate == gone && (holder == nil || named && was.Epoch == holder.Epoch)
}
