package status_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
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
	t        *testing.T
	unique   uint32
	judge    status.Judge
	withheld []status.Name
}

// doubts are of the servers that have any.
type doubts map[status.Name]hint.Doubt

// newWorld returns a healthy fleet that has its records.
func newWorld(t *testing.T) *world {
	w := &world{t: t, Fleet: status.Fleet{Own: firstList}}
	for _, name := range []status.Name{a1, a2, b1, b2} {
		w.Servers = append(w.Servers, status.Seen{Name: name, Side: int(name / 2), Away: true})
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
	w.withheld = nil
	for i, verdict := range w.judge.Review(&w.Fleet) {
		s, next := &w.Servers[i], verdict.Next
		if verdict.Withheld {
			w.withheld = append(w.withheld, s.Name)
		}
		s.Memos = slices.DeleteFunc(s.Memos, func(m hint.Memo) bool {
			return slices.Contains(slices.Concat(verdict.Over, verdict.OverOnceStored), m.Source)
		})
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
		s.Status, s.WasKnown, s.Empty, s.Raise, s.Owed = stored, stored.Known, false, hint.None, nil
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
	w.each(names, func(s *status.Seen) { s.Status, s.WasKnown = nil, false })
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
	w.each(names, func(s *status.Seen) {
		if s.InReach = false; s.Status != nil {
			s.SeenToGo = s.Status.ID
		}
	})
}

// replaceClient forgets all that is in no record.
func (w *world) replaceClient() {
	w.each([]status.Name{a1, a2, b1, b2}, func(s *status.Seen) { s.SeenToGo, s.Memos = 0, nil })
	w.judge = status.Judge{}
}

// record stores a hint about subject.
func (w *world) record(subject status.Name, holders ...status.Name) {
	var marks []status.Mark
	w.each(holders, func(s *status.Seen) {
		marks = append(marks, status.Mark{Subject: subject, Holder: s.Name, Epoch: s.Epoch, Copies: uint8(len(holders))})
	})
	w.each(holders, func(s *status.Seen) {
		s.Hints = append(s.Hints, subject)
		s.Status.AddMarks(marks...)
	})
}

// remember has the client read a journal's hints about subject, which are single keys.
func (w *world) remember(subject, holder status.Name) {
	memo := hint.Memo{Source: hint.SourceOf(uint32(holder), w.Servers[holder].Epoch), Guess: 1, Kept: true}
	w.Servers[subject].Memos = append(w.Servers[subject].Memos, memo)
}

// wait reviews before and after the time for which hints may be out of reach.
func (w *world) wait() {
	w.review()
	w.At += timing.Hidden
	w.review()
}

// rewriteAsVersion2 drops from every status what older clients do not know.
func (w *world) rewriteAsVersion2() {
	w.each([]status.Name{a1, a2, b1, b2}, func(s *status.Seen) { s.Status.Marks, s.Status.Losses, s.Status.Marked = nil, nil, false })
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
	{"a cluster that evicts all its records may have had the only hints", func(w *world) { w.evict(b1, b2) }, doubts{a1: hint.Unsure, a2: hint.Unsure}},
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
	{"a client that has read a journal is one more place for its marks", func(w *world) {
		w.record(a1, b1)
		w.remember(a1, b1)
		w.restart(b1)
	}, doubts{a1: hint.Missed}},
	{"hints that have been settled are forgotten", func(w *world) {
		w.record(a1, b1)
		w.review()
		w.settleHints()
		w.review()
		w.restart(b1)
	}, doubts{}},
	{"a server that evicts the doubt in its status gets it back", func(w *world) {
		w.record(a1, b1)
		w.loseJournal(b1)
		w.review()
		w.evict(a1)
	}, doubts{a1: hint.Missed}},
	{"a loss that has been dealt with is not held against a server again", (*world).dealWithALoss, doubts{}},
	{"a client's memory of a loss that has been dealt with does not stand in for a new one", func(w *world) {
		w.record(a1, a2, b1, b2)
		w.remember(a1, b1)
		w.Servers[a1].Memos[0].Guess = 3
		ofAnIdleClient := w.Servers[a1].Memos
		w.replaceClient()
		w.restart(b1)
		w.review()
		w.settleHints()
		w.review()
		w.cut(a1)
		w.record(a1, a2, b1, b2)
		for _, name := range []status.Name{b1, a2, b2} {
			w.loseJournal(name)
			w.review()
		}
		w.Servers[a1].Memos = ofAnIdleClient
		w.review()
		w.replaceClient()
		w.heal(a1)
	}, doubts{a1: hint.Missed}},
	{"a loss that has been dealt with does not count again when its holder is out of reach", func(w *world) {
		w.dealWithALoss()
		w.cut(b1)
		w.wait()
	}, doubts{}},
	{"new hints in a journal that stays out of reach count again", func(w *world) {
		for range 2 {
			w.Servers[a1].Status.Doubt = hint.None
			w.heal(b1)
			w.cut(a1)
			w.record(a1, b1)
			w.review()
			w.heal(a1)
			w.cut(b1)
			w.wait()
		}
	}, doubts{a1: hint.Missed}},
	{"hints survive in the last of their journals", func(w *world) {
		w.record(a1, a2, b1, b2)
		w.restart(a2, b1)
	}, doubts{}},
	{"journals that are lost one by one add up", func(w *world) {
		w.record(a1, a2, b1, b2)
		for _, name := range []status.Name{a2, b1, b2} {
			w.restart(name)
			w.review()
		}
	}, doubts{a1: hint.Missed}},
	{"they do not once the hints have been settled", func(w *world) {
		w.record(a1, a2, b1, b2)
		w.restart(a2, b1)
		w.review()
		w.settleHints()
		w.review()
		w.record(a1, a2, b1, b2)
		w.restart(b2)
	}, doubts{}},
	{"hints that stay out of reach count as lost", func(w *world) {
		w.record(a1, b1)
		w.review()
		w.cut(b1)
		w.wait()
	}, doubts{a1: hint.Missed}},
	{"they do not if a client still has them, even when their holder returns empty", func(w *world) {
		w.record(a1, b1)
		w.remember(a1, b1)
		w.review()
		w.cut(b1)
		w.wait()
		w.replaceClient()
		w.restart(b1)
	}, doubts{}},
	{"a cluster that is gone for good does not keep hints alive", func(w *world) {
		w.cut(b1, b2)
		w.record(a1, a2)
		w.review()
		w.settleHints()
		w.wait()
		w.restart(a2)
	}, doubts{}},
	{"an older client's word of hints is obeyed", func(w *world) {
		w.record(a1, b1)
		w.rewriteAsVersion2()
		w.loseJournal(b1)
	}, doubts{a1: hint.Missed}},
	{"one journal may go while others have an older client's hints", func(w *world) {
		w.record(a1, a2, b1, b2)
		w.rewriteAsVersion2()
		w.restart(b1)
	}, doubts{}},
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
	{"one peer that a client has lost sight of excuses no other", func(w *world) {
		w.seeGo(b1)
		w.review()
		w.replaceClient()
		w.restart(a2, b1, b2)
	}, doubts{a1: hint.Missed}},
	{"peers that went unseen are not excused", func(w *world) {
		w.cut(a2, b1, b2)
		w.review()
		w.restart(a2, b1, b2)
	}, doubts{a1: hint.Missed}},
	{"a peer that took hints with it is not excused", func(w *world) {
		w.record(a1, b1)
		w.review()
		w.seeGo(b1)
		w.review()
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
			new(status.Judge).Review(&w.Fleet)
			for i := range input {
				require.Equal(t, input[i], encode(i), "seed %d, step %d: Review changed what it was given", seed, step)
			}
			w.review()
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
	switch n := r.IntN(len(faults) + 5); n - len(faults) {
	case 0:
		if holder := w.Servers[other]; holder.Status != nil && holder.Epoch != 0 {
			w.record(name, other)
		}
	case 1:
		w.settleHints()
	case 4:
		w.wait()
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

func TestOnlyTheClientThatCannotReachAHintStaysOffItsServer(t *testing.T) {
	w := newWorld(t)
	w.record(a1, a2, b1, b2)
	w.review()
	w.cut(a2, b1)
	w.review()
	assert.Empty(t, w.withheld)
	w.loseJournal(b2)
	w.review()
	assert.Equal(t, []status.Name{a1}, w.withheld)
	w.heal(b1)
	w.review()
	assert.Empty(t, w.withheld)
	assert.Empty(t, w.doubts())
}

func TestAHolderThatAnIdleClientHasNotAskedHidesNothing(t *testing.T) {
	w := newWorld(t)
	w.record(a1, b1)
	w.review()
	w.cut(b1)
	w.Servers[b1].Away = false
	w.wait()
	assert.Empty(t, w.withheld)
	assert.Empty(t, w.doubts())
}

func TestDoubtIsRaisedOnceThoughAnOlderClientDropsTheLoss(t *testing.T) {
	w := newWorld(t)
	w.record(a1, b1)
	w.remember(a1, b1)
	w.restart(b1)
	w.store()
	w.rewriteAsVersion2()
	w.each([]status.Name{a1, a2, b1, b2}, func(s *status.Seen) { s.Status.Hinted = nil })
	w.review()
	assert.EqualValues(t, 1, w.Servers[a1].Status.Raised)
}

func TestAReadOnlyClientForgetsALostJournalOnceAWriterHasReviewed(t *testing.T) {
	w := newWorld(t)
	w.remember(a1, b1)
	memos := w.Servers[a1].Memos
	w.restart(b1)
	w.ReadOnly = true
	assert.Empty(t, new(status.Judge).Review(&w.Fleet)[a1].Over)
	w.replaceClient()
	w.review()
	w.Servers[a1].Memos = memos
	assert.Len(t, new(status.Judge).Review(&w.Fleet)[a1].Over, 1)
}

func TestAWritersOwnCountLowersAStoredOne(t *testing.T) {
	w := newWorld(t)
	w.record(a1, a2, b1, b2)
	w.remember(a1, b1)
	w.Servers[a1].Memos[0].Copies = 1
	w.review()
	w.replaceClient()
	w.restart(b1)
	w.review()
	assert.Equal(t, doubts{a1: hint.Missed}, w.doubts())
}

// largeOutage returns a fleet of 40+40 in which beta has hints about all of alpha, which is down.
func largeOutage(t *testing.T) *world {
	w := &world{t: t, Fleet: status.Fleet{Own: firstList}}
	for name := range status.Name(80) {
		w.Servers = append(w.Servers, status.Seen{Name: name, Side: int(name % 2), Away: true})
		w.restart(name)
	}
	w.review()
	for subject := status.Name(0); subject < 80; subject += 2 {
		w.cut(subject)
		for holder := status.Name(1); holder < 80; holder += 2 {
			w.remember(subject, holder)
			w.Servers[holder].Hints = append(w.Servers[holder].Hints, subject)
		}
	}
	w.review()
	return w
}

func TestInALargeFleetEveryStatusSaysWhoIsHintedAndStaysSmall(t *testing.T) {
	for _, s := range largeOutage(t).Servers {
		if s.InReach {
			assert.Len(t, s.Status.Hinted, 40)
			assert.LessOrEqual(t, len(s.Status.Encode()), 8<<10)
		}
	}
}

func TestAStatusHoldsStillAndStaysSmallHoweverManyJournalsAreLost(t *testing.T) {
	for name, away := range map[string][]status.Name{"in reach": nil, "away": {a1}} {
		w := newWorld(t)
		w.cut(away...)
		for range 200 {
			w.record(a1, a2, b1, b2)
			w.store()
			w.loseJournal(a2, b1, b2)
			w.review()
		}
		w.heal(a1)
		w.review()
		assert.Equal(t, doubts{a1: hint.Missed}, w.doubts(), name)
		for _, s := range w.Servers {
			assert.LessOrEqual(t, len(s.Status.Encode()), 1024, name)
		}
	}
}

// dealWithALoss has b1 lose a hint for a1 while b2 is out of reach, and a1's
// doubt end before b2 is back.
func (w *world) dealWithALoss() {
	w.record(a1, b1)
	w.review()
	w.cut(b2)
	w.restart(b1)
	w.review()
	w.Servers[a1].Status.Doubt = hint.None
	w.review()
	w.heal(b2)
}
