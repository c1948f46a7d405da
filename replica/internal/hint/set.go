package hint

import (
	"iter"
	"slices"
	"strings"
	"time"
)

// A set is the hints about one server from one source. A nil set is empty.
type set struct {
	budget *Budget
	cost   int64
	keys   map[string]mark
	ranges [Void + 1]coarse
	// backlogs doubt every key. None stands in for another hint, since only its own keys get settled.
	backlogs map[Backlog]mark
}

// coarse is the ranges that are doubted to one degree.
type coarse struct {
	*Ranges
	mark
}

// A mark is what is known of one hint.
type mark struct {
	doubt     Doubt
	own       bool          // this client recorded it
	addedAt   time.Duration // when this client last did
	posted    time.Duration // the latest Posted
	writtenBy time.Duration // when the write behind it is over
}

func (m mark) with(other mark) mark {
	return mark{max(m.doubt, other.doubt), m.own || other.own, max(m.addedAt, other.addedAt), max(m.posted, other.posted), max(m.writtenBy, other.writtenBy)}
}

func keyCost(key string) int64 { return int64(len(key) + entryBytes) }

func newSet(budget *Budget) *set {
	s := &set{budget: budget, keys: map[string]mark{}, backlogs: map[Backlog]mark{}}
	s.charge(entryBytes)
	return s
}

func (s *set) charge(cost int64) {
	s.cost += cost
	s.budget.used.Add(cost)
}

func (s *set) add(r *Record, m mark) {
	old, known := s.keys[r.Key]
	if r.Ranges == nil && (known || s.budget.used.Load() < budgetBytes) {
		if !known {
			s.charge(keyCost(r.Key))
		}
		s.keys[strings.Clone(r.Key)] = old.with(m) // the key may be part of something large
		return
	}
	ranges := &s.ranges[m.doubt]
	if ranges.mark = ranges.with(m); ranges.Ranges == nil {
		ranges.Ranges = new(Ranges)
	}
	if r.Ranges == nil {
		ranges.Add(r.Key)
	} else {
		ranges.Ranges = ranges.Union(r.Ranges)
	}
}

func (s *set) find(key string) mark {
	m := s.keys[key]
	for i := range s.ranges {
		if s.ranges[i].Has(key) {
			m = m.with(s.ranges[i].mark)
		}
	}
	return m
}

// like returns the mark of the hint that r repeats, if the set has one.
func (s *set) like(r *Record) mark {
	switch {
	case s == nil:
		return mark{}
	case r.Ranges == nil:
		return s.find(r.Key)
	case s.covers(r):
		return s.ranges[r.Doubt()].mark
	}
	return mark{}
}

// covers reports whether r says nothing that the set does not.
func (s *set) covers(r *Record) bool {
	if r.Ranges == nil {
		return s.find(r.Key).doubt >= r.Doubt()
	}
	have := s.ranges[r.Doubt()].Ranges
	return have != nil && *have.Union(r.Ranges) == *have
}

func (s *set) coarse() bool {
	return slices.ContainsFunc(s.ranges[:], func(c coarse) bool { return c.Ranges != nil }) || len(s.backlogs) > 0
}

// all yields the hints other than backlogs as records, with no server and no writer of their own.
func (s *set) all() iter.Seq2[Record, mark] {
	return func(yield func(Record, mark) bool) {
		if s == nil {
			return
		}
		for key, m := range s.keys {
			if !yield(Record{Key: key, Writer: m.doubt.Writer(several)}, m) {
				return
			}
		}
		for _, c := range s.ranges {
			if c.Ranges != nil && !yield(Record{Ranges: c.Ranges, Writer: c.doubt.Writer(several)}, c.mark) {
				return
			}
		}
	}
}
