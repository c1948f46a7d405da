package write

import (
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// A write that gives up on its leader does not know whether the leader applied it.
// If the followers have changed meanwhile, they may hold what came after it, and it
// must not be repeated; or what came before, and it must be. So whoever copies a
// value over a follower's item leaves a note there, with the token of that value.
// A Set or Delete needs none: it owes nothing to the old value, so it can count as the later write.

// note returns the request that goes before a copy of the item with this token.
func (w *write) note(copied model.Token) *meta.Request {
	return &meta.Request{Op: meta.Set, Key: w.key.Note(), Value: copied.AppendTo(nil), Expiry: w.markerExpiry()}
}

// A sending is an edit that has been sent to some copies, which may not all have answered.
type sending struct {
	group *pipe.Group
	calls layout.Calls
	marks [layout.MaxCopies]model.Token // what the copies had by then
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
	copiedLater
)

// copiedSince says what has been copied to the live copies since a sending. If
// anything has, its server works for others, and this waits for its answer.
func (w *write) copiedSince(s *sending) (copied, error) {
	notes := w.Ask(w.group, w.live, &meta.Request{Key: w.key.Note(), Want: meta.WantValue | meta.WantCAS})
	states := w.Ask(w.group, w.live, &meta.Request{Key: w.key.Name, Want: wantState})
	if w.wait(&notes, &states); w.dropFailed(&notes) != nil || w.dropFailed(&states) != nil {
		return copiedNothing, errDropped
	}
	for i := range w.each(w.live) {
		token, ok := model.ParseToken(notes[i].Value)
		from := w.Named(token.Server)
		recent := notes[i].Boot == s.marks[i].Boot && notes[i].CAS > s.marks[i].CAS && states[i].CAS != s.marks[i].CAS
		if !ok || !recent || from < 0 || from >= i || s.calls[from] == nil {
			continue
		}
		s.group.Wait()
		if answer := s.calls[from]; answer.OK() && answer.Boot == token.Boot && answer.CAS <= token.CAS {
			return copiedLater, nil
		}
		return copiedEarlier, nil
	}
	return copiedNothing, nil
}
