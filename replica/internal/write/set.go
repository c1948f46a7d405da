package write

import (
	"cmp"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

var (
	errNoCAS     = errors.New("the server has CAS disabled (-C)")
	errNotStored = errors.New("the server would not store the item")
	// errNoEffect means that the copies which are left have lost the write to nothing later.
	errNoEffect = errors.New("the write must be repeated")
)

// Set stores a value, or deletes the key, on every copy. It writes a value to all
// copies at once, and then makes sure that no other writer came between.
func (wr *Writer) Set(key keys.Key, edit *model.Edit) (model.Outcome, error) {
	if edit.Deletes() {
		return wr.delete(key)
	}
	w, err := wr.begin(key)
	if err != nil {
		return model.Outcome{}, err
	}
	defer w.end()
	w.hurry(impatient)
	err = w.set(edit)
	if errors.Is(err, errs.ErrTooLarge) {
		// The servers that refused have dropped the old value. So must the rest.
		err = cmp.Or(w.erase(), err)
	}
	return w.finish(model.Outcome{}, err)
}

// A store is an item that has been sent to every live copy.
type store struct {
	sending
	edit  *model.Edit
	began time.Duration
	// The copies in took have also taken part ever since. Those in kept still
	// had the item when they were last asked, with these tokens.
	kept   layout.Mask
	tokens [layout.MaxCopies]model.Token
	last   bool // it is not repeated for what became of it on the base
}

// set leaves an item, or a later one, on every copy that is left.
func (w *write) set(edit *model.Edit) error {
	const maxRepeats = 2
	for repeats := 0; ; repeats++ {
		if err := w.regroup(); err != nil {
			return err
		}
		s := store{edit: edit, began: clock.Now(), last: repeats >= maxRepeats}
		err := w.send(&s)
		if err == nil {
			err = w.complete(&s)
		}
		if !errors.Is(err, errNoEffect) {
			return err
		}
	}
}

// send stores the item, and drops each copy that answers with anything but a new
// CAS. It returns ErrTooLarge if that is what one said.
func (w *write) send(s *store) (refusal error) {
	edit := s.edit
	s.group, s.calls = w.group, w.Ask(w.group, w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Value: edit.Value, Flags: edit.Flags, Expiry: edit.Expiry, Want: meta.WantCAS,
	})
	stored := s.calls
	w.wait(&stored)
	w.noteChanges(&stored)
	for i, m := range w.each(w.live) {
		switch call := stored[i]; {
		case errors.Is(call.Err, errs.ErrTooLarge):
			refusal = m.Blame(errs.ErrTooLarge)
		case errors.Is(call.Err, meta.ErrNoMemory) && edit.Deletes(): // it has dropped the value all the same
		case call.Err != nil:
			_ = w.drop(i, call.Err)
		case call.Status != meta.OK:
			_ = w.drop(i, errNotStored)
		case call.CAS == 0:
			_ = w.drop(i, errNoCAS)
		default:
			s.tokens[i] = w.Token(i, call)
		}
	}
	s.took, s.kept, s.marks = w.live, w.live, s.tokens
	return refusal
}

// complete makes the copies agree after a store. A copy that drops out is hinted,
// and the others are confirmed again, but never written again: that could undo a later write.
func (w *write) complete(s *store) error {
	for attempts := 1; ; attempts++ {
		if s.took &= w.live; s.took == 0 {
			return errNoEffect
		}
		s.kept &= s.took
		// Even if it gets a second chance, a copy that has been passed over must not lead.
		if w.hint(w.unhinted()&layout.Before(s.took.First())) != nil {
			continue
		} else if err := w.regroup(); err != nil {
			return err
		}
		if s.took&^w.live != 0 || w.N > 1 && w.confirm(s) != nil {
			continue
		}
		for i, m := range w.each(s.kept) {
			w.handoff.Vouch(m.Server, w.key, s.tokens[i].CAS, s.began)
			if s.edit.Deletes() {
				w.claims[i] = s.tokens[i]
			}
		}
		if s.kept == w.live {
			return nil
		} else if s.group == w.group {
			w.group = w.newGroup() // the store's calls are still needed
		}
		if err := w.settleRace(s); !again(err) && !errors.Is(err, errBaseLost) {
			return err
		} else if err := w.pause(w.env.Ctx, attempts); err != nil {
			return err
		}
	}
}

// confirm finds out which copies have kept the item. Appending nothing checks the
// CAS and also changes it, which a plain read would not. That is rule 2.
func (w *write) confirm(s *store) error {
	var calls layout.Calls
	for i, m := range w.each(s.kept) {
		req := meta.Request{Op: meta.Append, Key: w.key.Name, CAS: s.tokens[i].CAS, Want: meta.WantCAS}
		if m.NeverEvicts() { // an append that finds no room would remove the value
			req.Op, req.Value, req.Flags, req.Expiry, req.Spare = meta.Set, s.edit.Value, s.edit.Flags, s.edit.Expiry, true
		}
		if req.CAS != 0 {
			calls[i] = m.LinkFor(len(req.Value)).SendTo(s.tokens[i].Boot, w.group, &req)
		}
	}
	w.wait(&calls)
	for i, m := range w.each(s.kept) {
		if calls[i] == nil {
			continue
		}
		kept := calls[i].OK()
		if m.NeverEvicts() && errors.Is(calls[i].Err, meta.ErrNoMemory) { // the value took the last room
			calls[i] = m.Link.SendTo(s.tokens[i].Boot, w.group, &meta.Request{Key: w.key.Name, Want: meta.WantCAS | meta.NoBump})
			w.group.Wait()
			kept = calls[i].CAS == s.tokens[i].CAS
		}
		if s.tokens[i].CAS = calls[i].CAS; !kept {
			s.kept &^= 1 << i
		}
	}
	return w.dropFailed(&calls)
}

// settleRace deals with copies that another writer changed during a store. They
// may have seen the two in different orders, so what the base has stands, and the others get it too.
func (w *write) settleRace(s *store) error {
	defer w.releaseClaims()
	vs, err := w.survey(w.live)
	if err != nil {
		return err
	}
	base := vs.survivor(&w.roll)
	if lost, err := w.lostOnBase(s, base, &vs); err != nil {
		return err
	} else if lost {
		return errNoEffect
	} else if w.live.Count() == 1 {
		return nil
	}
	w.believe(1 << base) // whatever its hints, it has just been written
	defer func() { w.believed = 0 }()
	if err := w.reserve(w.ahead(base), &vs); err != nil {
		return err
	}
	it, err := w.fetch(base, vs[base].Token.Boot)
	switch {
	case err != nil:
		return err
	case it.Reserves(), it.Flags == model.Claim && vs[base].Flags != model.Claim: // the survey no longer holds
		return errAgain
	case it.Flags == model.Claim:
		it.Flags = model.Tombstone
	}
	if base > 0 { // rule 2: a writer with an earlier base may be about to copy over this one
		vs[base].Item = it
		if lost, err := w.install(1<<base, &vs, &it, it.Expiry()); lost != 0 {
			return cmp.Or(err, errAgain)
		}
	}
	_, err = w.spread(base, vs, it, it.Expiry())
	return err
}

// lostOnBase reports whether what the base has is no later than a store. It may have
// been overwritten from a copy before it, which had yet to get the store. Or it may have
// been emptied, and not by a delete: that leaves a note, and no copy with a value.
func (w *write) lostOnBase(s *store, base int, vs *views) (bool, error) {
	if !s.took.Has(base) { // it has had a second chance, and may never have had the item
		copied, err := w.copiedSince(&s.sending, base)
		return copied != copiedLater, err
	}
	emptied := vs[base].Flags == model.Claim
	if s.last || s.kept.Has(base) || s.sent()&layout.Before(base) == 0 && !emptied {
		return false, nil
	}
	copied, err := w.copiedSince(&s.sending, base)
	return copied == copiedEarlier || copied == copiedNothing && emptied && s.kept|vs.holding() != 0, err
}
