package status

import (
	"cmp"
	"slices"
)

// A Mark says that a journal has hints about a server. Marks are copied to several
// statuses, so that they outlive the journal.
type Mark struct {
	Subject, Holder Name
	Epoch           uint32
	// Copies is the fewest journals that any of those hints was written to, as [Weigh] counts them.
	Copies uint8
}

// journal is the mark without its count.
func (m Mark) journal() Mark { return Mark{m.Subject, m.Holder, m.Epoch, 0} }

func compareMarks(a, b Mark) int {
	if a.Subject != b.Subject {
		return cmp.Compare(a.Subject, b.Subject)
	}
	return cmp.Or(cmp.Compare(a.Holder, b.Holder), cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Copies, b.Copies))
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
	Kind  LossKind
}

// A LossKind says which marks a loss stands for.
type LossKind uint8

// The kinds of loss.
const (
	// Gone is for a journal that has been lost, and can gain no more hints.
	Gone LossKind = iota
	// Hidden is for one that was only out of reach. It counts while that stays so, until its marks have left the statuses.
	Hidden
	// Spent is what that becomes. It stands for what clients remember, but a mark in a status is now of newer hints.
	Spent
)

// Weigh returns how many copies of one key some servers can be: so many in the cluster of a
// server that has the key, so many in the other, and perhaps that server itself.
func Weigh(near, far int, self bool) uint8 {
	weight := min(near, 1) + min(far, 2)
	if self {
		weight++
	}
	return uint8(weight)
}

// MarksAbout returns the status's marks about a server. It may be nil.
func (s *Status) MarksAbout(subject Name) []Mark {
	if s == nil {
		return nil
	}
	from, _ := slices.BinarySearchFunc(s.Marks, Mark{Subject: subject}, compareMarks)
	to := from
	for to < len(s.Marks) && s.Marks[to].Subject == subject {
		to++
	}
	return s.Marks[from:to]
}

// HasMark reports whether the status has a mark, with that count or a lower one. It may be nil.
func (s *Status) HasMark(m Mark) bool {
	return slices.ContainsFunc(s.MarksAbout(m.Subject), func(has Mark) bool { return has.journal() == m.journal() && has.Copies <= m.Copies })
}

// AddMarks adds to Marks and Hinted.
func (s *Status) AddMarks(marks ...Mark) {
	s.Marks = mergeMarks(s.Marks, marks)
	for _, m := range marks {
		s.Hinted = sorted(s.Hinted, []Name{m.Subject})
	}
}
