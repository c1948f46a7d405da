package status_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

// The servers of a world: two in each cluster.
const (
	a1 status.Name = iota
	a2
	b1
	b2
)

// The fingerprints of its lists.
const firstList, secondList = 101, 102

// A world is a fleet's records, and what one client knows of them.
type world struct {
	status.Fleet
	t      *testing.T
	unique uint32
}

// doubts are of the servers that have any.
type doubts map[status.Name]hint.Doubt

// newWorld returns a healthy fleet that has its records.
func newWorld(t *testing.T) *world {
	w := &world{t: t, Fleet: status.Fleet{Own: firstList}}
	for _, name := range []status.Name{a1, a2, b1, b2} {
		w.Servers = append(w.Servers, status.Seen{Name: name, Side: int(name / 2)})
		w.restart(name)
	}
	w.review()
	return w
}

func (w *world) fresh() uint32 {
	w.unique++
	return w.unique
}

// store does with one review what a client does, and reports whether a record has changed.
func (w *world) store() (changed bool) {
	for i, next := range status.Review(&w.Fleet) {
		s := &w.Servers[i]
		require.Equal(w.t, s.InReach, next != nil, "only a server in reach gets a status")
		if next == nil {
			continue
		}
		changed = changed || !next.Equal(s.Status) || s.Epoch == 0
		if next.ID == 0 {
			next.ID = w.fresh()
		}
		if s.Epoch == 0 {
			s.Epoch = w.fresh()
		}
		stored, err := status.Parse(next.Encode())
		require.NoError(w.t, err)
		s.Status, s.Known, s.Empty, s.Raise, s.Owed = stored, stored.Known, false, hint.None, nil
	}
	return changed
}

// review stores reviews until one changes nothing. A client allows for four that do.
func (w *world) review() {
	w.t.Helper()
	for pass := 1; w.store(); pass++ {
		require.LessOrEqual(w.t, pass, 4, "the statuses keep changing")
	}
}

func (w *world) doubts() doubts {
	found := doubts{}
	for _, s := range w.Servers {
		if s.InReach && s.Status.Doubt != hint.None {
			found[s.Name] = s.Status.Doubt
		}
	}
	return found
}

func (w *world) each(names []status.Name, do func(*status.Seen)) {
	for _, name := range names {
		do(&w.Servers[name])
	}
}

func (w *world) loseJournal(names ...status.Name) {
	w.each(names, func(s *status.Seen) { s.Epoch, s.Hints = 0, nil })
}

// evict removes the servers' records, and leaves their other items.
func (w *world) evict(names ...status.Name) {
	w.loseJournal(names...)
	w.each(names, func(s *status.Seen) { s.Status, s.Known = nil, false })
}

func (w *world) restart(names ...status.Name) {
	w.evict(names...)
	w.each(names, func(s *status.Seen) { s.InReach, s.Empty, s.Run = true, true, uint16(w.fresh()) })
}

func (w *world) cut(names ...status.Name) {
	w.each(names, func(s *status.Seen) { s.InReach = false })
}

func (w *world) heal(names ...status.Name) {
	w.each(names, func(s *status.Seen) { s.InReach = true })
}

// seeGo is cut, while the client is watching.
func (w *world) seeGo(names ...status.Name) {
	w.each(names, func(s *status.Seen) { s.InReach, s.SeenToGo, s.Last = false, true, s.Status })
}

// replaceClient forgets all that is in no record.
func (w *world) replaceClient() {
	w.each([]status.Name{a1, a2, b1, b2}, func(s *status.Seen) { s.Last, s.SeenToGo, s.Kept = nil, false, nil })
}

// record stores a hint about subject.
func (w *world) record(subject status.Name, holders ...status.Name) {
	w.each(holders, func(s *status.Seen) { s.Hints, s.Status = append(s.Hints, subject), s.Status.WithHints(subject) })
}

func (w *world) settleHints() {
	w.each([]status.Name{a1, a2, b1, b2}, func(s *status.Seen) { s.Hints = nil })
}

// deploy rolls a list out to its end, when the servers in reach have been compared and name no other.
func (w *world) deploy(list uint64) {
	w.Own = list
	w.review()
	for _, s := range w.Servers {
		if s.InReach {
			s.Status.Lists, s.Status.Dropped = []uint64{list}, s.Status.Term
		}
	}
}

// The rules, each as what happens to a healthy fleet and who is doubted afterwards.
var rules = []struct {
	name   string
	happen func(w *world)
	want   doubts
}{
	{"a new fleet is trusted", func(*world) {}, doubts{}},
	{"a fleet that only the first release has used is trusted", func(w *world) { w.evict(a1, a2, b1, b2) }, doubts{}},

	{"one restart harms nobody", func(w *world) { w.restart(b1) }, doubts{}},
	{"a cluster that restarts does not empty the other", func(w *world) { w.restart(b1, b2) }, doubts{}},
	{"a server is doubted if all its peers restart at once", func(w *world) { w.restart(a2, b1, b2) }, doubts{a1: hint.Missed}},
	{"restarts in turn harm no server that is in reach", func(w *world) {
		for _, name := range []status.Name{a2, b1, b2} {
			w.restart(name)
			w.review()
		}
	}, doubts{}},
	{"restarts in turn leave no witness for a server that was away", func(w *world) {
		w.cut(a1)
		for _, name := range []status.Name{a2, b1, b2} {
			w.restart(name)
			w.review()
		}
		w.heal(a1)
	}, doubts{a1: hint.Missed}},

	{"one server that evicts its records harms nobody", func(w *world) { w.evict(b1) }, doubts{}},
	{"statuses that last vouch for evicted journals", func(w *world) { w.loseJournal(a1, a2, b1, b2) }, doubts{}},
	{"a cluster that evicts all its records may have had the only hints", func(w *world) { w.evict(b1, b2) }, doubts{a1: hint.Missed, a2: hint.Missed}},
	{"peers are not judged while they are out of reach", func(w *world) {
		w.evict(a2, b1, b2)
		w.cut(a2, b1, b2)
	}, doubts{}},

	{"hints that are still in their journals call for no more doubt", func(w *world) { w.record(a1, b1, b2) }, doubts{}},
	{"a lost journal counts against a server that it had hints about", func(w *world) {
		w.record(a1, b1)
		w.loseJournal(b1)
	}, doubts{a1: hint.Missed}},
	{"word of hints outlives their holder, and waits for their server", func(w *world) {
		w.cut(a1)
		w.record(a1, b1)
		w.review()
		w.restart(b1)
		w.review()
		w.heal(a1)
	}, doubts{a1: hint.Missed}},
	{"the client's own memory of a lost status is word of hints", func(w *world) {
		w.record(a1, b1)
		w.Servers[b1].Last = w.Servers[b1].Status
		w.restart(b1)
	}, doubts{a1: hint.Missed}},
	{"hints that have been settled are forgotten", func(w *world) {
		w.record(a1, b1)
		w.review()
		w.settleHints()
		w.review()
		w.restart(b1)
	}, doubts{}},
	{"a hinted server that loses its status is doubted", func(w *world) {
		w.record(a1, b1)
		w.evict(a1)
	}, doubts{a1: hint.Missed}},
	{"a hinted server that restarts empty has nothing to be wrong about", func(w *world) {
		w.record(a1, b1)
		w.restart(a1)
	}, doubts{}},

	{"peers that were seen to go with no hints are excused, for later clients too", func(w *world) {
		w.seeGo(a2, b1, b2)
		w.review()
		w.replaceClient()
		w.restart(a2, b1, b2)
	}, doubts{}},
	{"peers that went unseen are not excused", func(w *world) {
		w.cut(a2, b1, b2)
		w.review()
		w.restart(a2, b1, b2)
	}, doubts{a1: hint.Missed}},
	{"a peer that took hints with it is not excused", func(w *world) {
		w.record(a1, b1)
		w.seeGo(b1)
		w.review()
		w.restart(b1)
	}, doubts{a1: hint.Missed}},
	{"a peer whose hints have been stored elsewhere is excused", func(w *world) {
		w.record(a1, b1, b2)
		w.seeGo(b1)
		w.Servers[b1].Kept = []status.Name{a1}
		w.restart(b1)
	}, doubts{}},
	{"it is not excused while some of them are in no journal", func(w *world) {
		w.record(a1, b1)
		w.seeGo(b1)
		w.Servers[b1].Kept, w.Servers[a1].Hinted, w.Servers[a1].Unstored = []status.Name{a1}, true, true
		w.restart(b1)
	}, doubts{a1: hint.Missed}},

	{"a name that has led to another process meanwhile is contested", func(w *world) {
		original := w.Servers[a1]
		w.restart(a1)
		w.review()
		w.Servers[a1] = original
	}, doubts{a1: hint.Void}},
	{"the client's own doubt is stored", func(w *world) { w.Servers[b2].Raise = hint.Void }, doubts{b2: hint.Void}},
	{"a review never lowers doubt", func(w *world) { w.Servers[b2].Status.Doubt, w.Servers[b2].Raise = hint.Void, hint.Missed }, doubts{b2: hint.Void}},

	{"a deploy doubts no server as a whole", func(w *world) { w.deploy(secondList) }, doubts{}},
	{"a server that missed a whole deploy is doubted", func(w *world) {
		w.cut(a1)
		w.deploy(secondList)
		w.deploy(firstList)
		w.heal(a1)
	}, doubts{a1: hint.Void}},
	{"it is not if it comes back empty", func(w *world) {
		w.cut(a1)
		w.deploy(secondList)
		w.restart(a1)
	}, doubts{}},
	{"more lists than a status can name doubt every server", func(w *world) {
		for list := range uint64(status.MaxLists) { // all of which sort before the client's own
			w.InUse = append(w.InUse, 1+list)
		}
	}, doubts{a1: hint.Void, a2: hint.Void, b1: hint.Void, b2: hint.Void}},
}

func TestReviewRules(t *testing.T) {
	for _, rule := range rules {
		t.Run(rule.name, func(t *testing.T) {
			w := newWorld(t)
			rule.happen(w)
			w.store()
			assert.Equal(t, rule.want, w.doubts(), "at once")
			w.review()
			assert.Equal(t, rule.want, w.doubts(), "in the end")
		})
	}
}

func TestANewListIsHeldAgainstEveryServerThatItMayHavePassedBy(t *testing.T) {
	w := newWorld(t)
	term := w.Servers[a1].Status.Term
	w.cut(a1, a2)
	w.Own = secondList
	w.review()

	// A client of the first list, which never met one of the second.
	w.Own = firstList
	w.heal(a1)
	w.restart(a2)
	w.review()
	for name, want := range map[status.Name][]uint64{a1: {firstList, secondList}, a2: {firstList}, b1: {firstList, secondList}} {
		assert.Equal(t, want, w.Servers[name].Status.Lists, "server %d", name)
		assert.Equal(t, term+1, w.Servers[name].Status.Term, "server %d", name)
	}
	assert.Empty(t, w.doubts())
}

func TestDoubtThatIsRaisedAgainIsCountedSoThatAnEarlierWalkDoesNotClearIt(t *testing.T) {
	w := newWorld(t)
	for want := range uint32(3) {
		assert.Equal(t, want, w.Servers[a1].Status.Raised)
		w.Servers[a1].Raise = hint.Missed
		w.review()
	}
}

// Clients would otherwise rewrite the statuses, and walk the servers, for ever.
func TestReviewOfItsOwnStoredOutputIsAFixedPoint(t *testing.T) {
	for seed := range uint64(100) {
		r, w := rand.New(rand.NewPCG(seed, 0)), newWorld(t)
		for step := range 12 {
			for range 1 + r.IntN(3) {
				w.disturb(r)
			}
			input := make([][]byte, len(w.Servers))
			encode := func(i int) []byte { return encodeOrNil(w.Servers[i].Status) }
			for i := range input {
				input[i] = encode(i)
			}
			status.Review(&w.Fleet)
			for i := range input {
				require.Equal(t, input[i], encode(i), "seed %d, step %d: Review changed what it was given", seed, step)
			}
			w.review()
			doubts := w.doubts()
			w.replaceClient()
			w.store() // it may withdraw an excuse that it cannot vouch for
			require.Equal(t, doubts, w.doubts(), "seed %d, step %d: a new client has other doubts", seed, step)
			w.replaceClient()
			require.False(t, w.store(), "seed %d, step %d: a new client disagrees", seed, step)
		}
	}
}

func encodeOrNil(s *status.Status) []byte {
	if s == nil {
		return nil
	}
	return s.Encode()
}

// disturb makes one thing happen to a server, or to the lists.
func (w *world) disturb(r *rand.Rand) {
	name, other := status.Name(r.IntN(4)), status.Name(r.IntN(4))
	faults := []func(...status.Name){w.restart, w.evict, w.loseJournal, w.cut, w.seeGo, w.heal, w.heal}
	switch n := r.IntN(len(faults) + 4); n - len(faults) {
	case 0:
		if holder := w.Servers[other]; holder.Status != nil && holder.Epoch != 0 {
			w.record(name, other)
		}
	case 1:
		w.settleHints()
	case 2:
		w.InUse, w.Own = []uint64{w.Own}, r.Uint64N(12)
		w.InUse = slices.DeleteFunc(w.InUse, func(list uint64) bool { return list == w.Own })
	case 3:
		if s := w.Servers[name].Status; s != nil {
			s.Doubt, s.Lists, s.Dropped = hint.None, []uint64{w.Own}, s.Term
		}
	default:
		faults[n](name)
	}
}

func TestAWatchedServerCanSpareAJournalButNotTheLastWithHints(t *testing.T) {
	w := newWorld(t)
	w.record(a1, a2, b1, b2)
	w.review()
	w.Servers[a1].Steady, w.Servers[a2].Last = true, w.Servers[a2].Status
	w.restart(a2)
	w.review()
	assert.Empty(t, w.doubts())
	w.restart(b1)
	w.review()
	assert.Empty(t, w.doubts())
	w.restart(b2)
	w.review()
	assert.Equal(t, doubts{a1: hint.Missed}, w.doubts())
}

func TestAWatchedServerCannotSpareAJournalWhileTheOtherHoldersAreOutOfReach(t *testing.T) {
	w := newWorld(t)
	w.record(a1, a2, b1, b2)
	w.review()
	w.Servers[a1].Steady = true
	w.cut(a2, b1)
	w.loseJournal(b2)
	w.Servers[b2].Epoch = w.fresh()
	w.record(a1, b2) // a later hint, which says nothing of the first
	w.review()
	assert.Equal(t, doubts{a1: hint.Missed}, w.doubts())
}
