package hint

import (
	"strings"
	"sync/atomic"
	"time"
)

const (
	// budgetBytes bounds the keys in all of a client's tables together. Past it,
	// a further hint is about every key.
	budgetBytes = 6 << 20
	// entryBytes is what a key costs beyond its text, in a map that has just grown.
	entryBytes = 120
)

// Budget is the memory that a client's tables share. The zero value is ready.
type Budget struct{ used atomic.Int64 }

// Unused reports whether every table is empty.
func (b *Budget) Unused() bool { return b.used.Load() == 0 }

func (b *Budget) spent() bool { return b.used.Load() >= budgetBytes }

func keyCost(key string) int64 { return int64(len(key) + entryBytes) }

// A set is the hints about one server from one source.
type set struct {
	budget *Budget
	cost   int64
	keys   map[string]entry // the empty key stands for every key
	// backlogs doubt every key. None stands in for another hint, since only its own keys get settled.
	backlogs map[Backlog]entry
}

// An entry is what is known of one hint.
type entry struct {
	doubt     Doubt
	own       bool          // this client recorded it
	addedAt   time.Duration // when this client last did
	posted    time.Duration // the latest Posted
	writtenBy time.Duration // when the write behind it is over
	learnt    time.Duration // when this client came to know of it
}

func (e entry) with(other entry) entry {
	return entry{
		max(e.doubt, other.doubt), e.own || other.own, max(e.addedAt, other.addedAt),
		max(e.posted, other.posted), max(e.writtenBy, other.writtenBy), max(e.learnt, other.learnt),
	}
}

func newSet(budget *Budget) *set {
	s := &set{budget: budget, keys: map[string]entry{}, backlogs: map[Backlog]entry{}}
	s.charge(entryBytes)
	return s
}

func (s *set) charge(cost int64) {
	s.cost += cost
	s.budget.used.Add(cost)
}

func (s *set) add(key string, e entry) {
	switch _, known := s.keys[key]; {
	case known:
	case s.budget.spent():
		key = EveryKey
	default:
		s.charge(keyCost(key))
	}
	s.keys[strings.Clone(key)] = s.keys[key].with(e) // the key may be part of something large
}

// find returns what the set's hints, other than its backlogs, say of a key. The set may be nil.
func (s *set) find(key string) entry {
	if s == nil {
		return entry{}
	}
	return s.keys[key].with(s.keys[EveryKey])
}

// coarse reports whether the set doubts every key.
func (s *set) coarse() bool { return s.keys[EveryKey].doubt != None || len(s.backlogs) > 0 }
