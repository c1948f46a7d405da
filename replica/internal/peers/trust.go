package peers

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

// Trust is all that makes this client doubt a whole server. It keeps the peer's table at the highest of those doubts.
type Trust struct {
	peer     *Peer
	unjudged atomic.Bool // it is up, but was too slow for the last review
	unfilled atomic.Bool

	mu       sync.Mutex
	stored   *status.Status
	verdict  status.Verdict
	reviewed *Records // what the verdict rests on
	owed     Owed
	moved    bool // it has a new address, which has yet to answer
	applied  wholeDoubt
}

// Owed is what this client has yet to put in a server's status.
type Owed struct {
	Doubt hint.Doubt
	Lists []uint64

	raises int
}

// wholeDoubt differs whenever doubt has been raised again.
type wholeDoubt struct {
	doubt  hint.Doubt
	raised uint32
	raises int
}

func (t *Trust) change(edit func(*Trust)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	edit(t)
	next, unfilled := wholeDoubt{doubt: t.owed.Doubt, raises: t.owed.raises}, false
	for _, s := range t.statuses() {
		next.doubt, next.raised = max(next.doubt, s.Doubt), max(next.raised, s.Raised)
		unfilled = unfilled || s.Unfilled != 0
	}
	if t.verdict.Withheld || t.unjudged.Load() {
		next.doubt = max(next.doubt, hint.Missed)
	}
	if t.moved {
		next.doubt = hint.Void
	}
	t.unfilled.Store(unfilled)
	if next != t.applied {
		t.applied = next
		t.peer.Table.Doubt(next.doubt)
	}
}

// statuses returns the stored status, which may not have been reviewed yet, and the reviewed one, which may not have been stored.
func (t *Trust) statuses() []*status.Status {
	return slices.DeleteFunc([]*status.Status{t.stored, t.verdict.Next}, func(s *status.Status) bool { return s == nil })
}

// Raise doubts every key of the server, at once for this client and soon for all.
func (t *Trust) Raise(doubt hint.Doubt) { t.change(func(t *Trust) { t.owed.raise(doubt) }) }

func (o *Owed) raise(doubt hint.Doubt) {
	if doubt != hint.None {
		o.Doubt, o.raises = max(o.Doubt, doubt), o.raises+1
	}
}

// OweLists holds some lists against the server, at once for this client and soon for all.
func (t *Trust) OweLists(lists ...uint64) {
	t.change(func(t *Trust) {
		kept := slices.DeleteFunc(slices.Clone(t.owed.Lists), func(list uint64) bool { return slices.Contains(lists, list) })
		t.owed.Lists = slices.Concat(kept[max(len(kept)-status.MaxLists, 0):], lists)
	})
}

// Owed returns what is owed now.
func (t *Trust) Owed() Owed {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.owed
}

// Paid drops what was owed earlier. Doubt that has been raised since stays.
func (t *Trust) Paid(paid Owed) {
	t.change(func(t *Trust) {
		t.owed.Lists = slices.DeleteFunc(slices.Clone(t.owed.Lists), func(list uint64) bool { return slices.Contains(paid.Lists, list) })
		if t.owed.raises == paid.raises && paid.Doubt != hint.None {
			t.owed.Doubt = hint.None
		}
	})
}

// Move says that the server's name has been given a new address. It is doubted until Identify.
func (t *Trust) Move() { t.change(func(t *Trust) { t.moved = true }) }

// Identify raises the doubt about a new address for good, unless the other servers already know its process.
func (t *Trust) Identify(known func() bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.moved && !known() {
		t.owed.raise(hint.Void)
	}
	t.moved = false // which takes effect with the verdict
}

// Adopt makes this client act on the verdict that a review has given on some records.
func (t *Trust) Adopt(verdict status.Verdict, reviewed *Records) {
	t.change(func(t *Trust) {
		t.peer.fleet.noteLists(t.verdict.Next, verdict.Next) // again, since a slow server can hold up the review
		t.verdict, t.reviewed = verdict, reviewed
		t.unjudged.Store(false)
	})
}

// SetUnjudged says whether the server is up, but has been too slow to be reviewed.
func (t *Trust) SetUnjudged(unjudged bool) { t.change(func(t *Trust) { t.unjudged.Store(unjudged) }) }

// Unjudged reports whether the server is doubted until its next review.
func (t *Trust) Unjudged() bool { return t.unjudged.Load() }

// Unfilled reports whether the server may lack keys that its other copies have.
func (t *Trust) Unfilled() bool { return t.unfilled.Load() }

// Lists returns the lists that are held against the server, perhaps with repeats.
func (t *Trust) Lists() []uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	lists := t.owed.Lists
	for _, s := range t.statuses() {
		lists = slices.Concat(lists, s.Lists)
	}
	return lists
}

// Changes is how a server's records differ from those that its verdict rests on.
type Changes struct {
	JournalLost, Relisted bool
	// OtherLists is set if its status has other lists than the verdict.
	OtherLists bool
}

// Changes compares some records with the verdict.
func (t *Trust) Changes(rec *Records) (c Changes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	is := rec.Status.Status
	if t.reviewed == nil {
		return Changes{OtherLists: is != nil}
	}
	was := t.reviewed.Status.Status
	return Changes{
		JournalLost: t.reviewed.Journal.Epoch != 0 && t.reviewed.Journal.Epoch != rec.Journal.Epoch,
		Relisted:    was != nil && is != nil && !slices.Equal(was.Lists, is.Lists),
		OtherLists:  is != nil && !slices.Equal(t.verdict.Next.Lists, is.Lists),
	}
}
