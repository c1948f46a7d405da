package write

import (
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// A write that gives up on its leader does not know whether the leader applied it.
// If the followers have changed meanwhile, they may hold what came after it, and it
// must not be repeated; or what came before, and it must be. Nor can a Set that
// finds its leader empty tell a delete from an eviction. So whoever copies the
// base's item leaves a note of its token, on the copy that would take the base's place.

// noteHolder returns the copy that gets a note when an item is copied to those in
// set, or -1. Filling empty copies needs none, unless the key is being deleted.
func (w *write) noteHolder(set layout.Mask, vs *views, copied *model.Item) int {
	from := w.Named(copied.Token.Server)
	needed := copied.Flags == model.Tombstone || vs[from].Flags == model.Tombstone
	for i := range w.each(set) {
		needed = needed || vs[i].Flags != model.Claim
	}
	if !needed {
		return -1
	}
	return vs.heir(&w.roll, from)
}

// note returns the request that goes before a copy of an item.
func (w *write) note(copied *model.Item) *meta.Request {
	req := &meta.Request{Op: meta.Set, Key: w.key.Note(), Value: copied.Token.AppendTo(nil), Expiry: w.markerExpiry()}
	if model.IsTransient(copied.Flags) {
		req.Flags = notesDeletion
	}
	return req
}

// notesDeletion are the flags of a note about a delete. That owes nothing to the
// old value, so it can count as the later write even if the leader had it first.
const notesDeletion = 1

// A sending is an edit that has been sent to some copies, which may not all have answered.
type sending struct {
	group *pipe.Group
	calls layout.Calls
	marks [layout.MaxCopies]model.Token // what the copies had by then
	took  layout.Mask                   // are known to have had the result
}

func (s *sending) sent() (set layout.Mask) {
	for i, call := range s.calls {
		if call != nil {
			set |= 1 << i
		}
	}
	return set
}

// copied is what another client has copied from a server, compared with an edit that was sent there.
type copied uint8

const (
	copiedNothing copied = iota
	copiedEarlier        // or the server never said when it applied the edit
	copiedLater          // and the base has had it
)

// copiedSince says what has been copied to the live copies since a sending, by the first note
// that tells. A server that was copied from works for others, so this waits for its answer.
func (w *write) copiedSince(s *sending, base int) (copied, error) {
	notes := w.Ask(w.group, w.live, &meta.Request{Key: w.key.Note(), Want: meta.WantValue | meta.WantFlags | meta.WantCAS})
	states := w.Ask(w.group, w.live, &meta.Request{Key: w.key.Name, Want: wantState})
	if w.wait(&notes, &states); w.dropFailed(&notes) != nil || w.dropFailed(&states) != nil {
		return copiedNothing, errDropped
	}
	for i := range w.each(w.live) {
		note, state := notes[i], states[i]
		token, ok := model.ParseToken(note.Value)
		from := w.Named(token.Server)
		recent := note.Boot == s.marks[i].Boot && note.CAS > s.marks[i].CAS
		if !ok || from < 0 || s.calls[from] == nil || from != base && !recent {
			continue
		}
		answer := s.calls[from]
		if !answer.Done() {
			s.group.Wait()
		}
		later := answer.OK() && answer.Boot == token.Boot && answer.CAS <= token.CAS
		if later && answer.CAS == token.CAS && s.took.Has(from) {
			continue // it may be the sender's own, whose copy has lost
		}
		// A note comes just before its copy, which may have lost its CAS.
		arrived := !state.OK() || state.CAS > note.CAS
		if later && (from == base || i == base && arrived) {
			return copiedLater, nil
		} else if !later && recent && note.Flags != notesDeletion {
			return copiedEarlier, nil
		}
	}
	return copiedNothing, nil
}
