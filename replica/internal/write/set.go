package write

import (
	"cmp"
	"errors"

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
)

// Set stores a value, or deletes the key, on every copy. It writes to all
// copies at once, and then makes sure that no other writer came between.
func (wr *Writer) Set(key keys.Key, edit *model.Edit) (model.Outcome, error) {
	w, err := wr.begin(key)
	if err != nil {
		return model.Outcome{}, err
	}
	defer w.end()
	w.hurry()
	if edit.Deletes() {
		existed, err := w.delete()
		return w.finish(model.Outcome{Existed: existed}, err)
	}
	err = w.set(edit)
	if errors.Is(err, errs.ErrTooLarge) {
		// The servers that refused have dropped the old value. So must the rest.
		_, failure := w.delete()
		err = cmp.Or(failure, err)
	}
	return w.finish(model.Outcome{}, err)
}

// set tries until a value is on every copy that is left.
func (w *write) set(edit *model.Edit) error {
	for repeats := 0; ; {
		if err := w.regroup(); err != nil {
			return err
		}
		moved, err := w.storeAndConfirm(edit)
		if err == nil && moved != 0 {
			err = w.settleRace(moved, repeats > 0)
		}
		if errors.Is(err, errRepeat) {
			repeats++
		} else if !errors.Is(err, errDropped) {
			return err
		}
	}
}

// storeAndConfirm returns the copies that another writer changed in between.
func (w *write) storeAndConfirm(edit *model.Edit) (moved layout.Mask, err error) {
	began := clock.Now()
	stored := w.exchange(w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Value: edit.Value, Flags: edit.Flags, Expiry: edit.Expiry, Want: meta.WantCAS,
	})
	if err := w.checkStored(&stored); err != nil {
		return 0, err
	}
	confirmed := stored
	if w.N > 1 {
		if confirmed, moved, err = w.confirm(edit, &stored); err != nil {
			return 0, err
		}
	}
	for i, m := range w.each(^moved) {
		w.handoff.Vouch(m.Server, w.key, confirmed[i].CAS, began)
	}
	return moved, nil
}

// checkStored drops each copy that answered an unconditional store with anything
// but a new CAS. It returns ErrTooLarge if that is what one said.
func (w *write) checkStored(stored *layout.Calls) (err error) {
	w.noteChanges(stored)
	var refusal error
	for i, m := range w.each(w.live) {
		switch call := stored[i]; {
		case call == nil:
		case errors.Is(call.Err, errs.ErrTooLarge):
			refusal = m.Blame(errs.ErrTooLarge)
		case call.Err != nil:
			err = w.drop(i, call.Err)
		case call.Status != meta.OK:
			err = w.drop(i, errNotStored)
		case call.CAS == 0:
			err = w.drop(i, errNoCAS)
		}
	}
	return cmp.Or(refusal, err)
}

// confirm returns the copies that no longer have the CAS that they gave in stored.
// Appending nothing checks the CAS and also changes it, which a plain read would
// not. That is rule 2.
func (w *write) confirm(edit *model.Edit, stored *layout.Calls) (calls layout.Calls, moved layout.Mask, err error) {
	for i, m := range w.each(w.live) {
		req := meta.Request{Op: meta.Append, Key: w.key.Name, CAS: stored[i].CAS, Want: meta.WantCAS}
		if m.NeverEvicts() { // an append that finds no room would remove the value
			req.Op, req.Value, req.Flags, req.Expiry, req.Spare = meta.Set, edit.Value, edit.Flags, edit.Expiry, true
		}
		calls[i] = m.LinkFor(len(req.Value)).SendTo(stored[i].Boot, w.group, &req)
	}
	w.wait(&calls)
	for i, m := range w.each(w.live) {
		changed := calls[i].Status != meta.OK
		if m.NeverEvicts() && errors.Is(calls[i].Err, meta.ErrNoMemory) { // the value took the last room
			calls[i] = m.Link.SendTo(stored[i].Boot, w.group, &meta.Request{Key: w.key.Name, Want: meta.WantCAS | meta.NoBump})
			w.group.Wait()
			changed = calls[i].CAS != stored[i].CAS
		}
		if changed {
			moved |= 1 << i
		}
	}
	return calls, moved, w.dropFailed(&calls)
}

// errRepeat means that the write should be made again from the start.
var errRepeat = errors.New("the write must be repeated")

// settleRace deals with copies that another writer changed during this write.
// The copies may have seen the two in different orders, so the leader's outcome
// stands, and the followers get it too. Unless this is the last try, it asks for
// the write to be repeated if the leader may have lost it to no other write.
func (w *write) settleRace(moved layout.Mask, lastTry bool) error {
	if w.live.Count() == 1 {
		return nil
	}
	defer w.releaseClaims()
	views, err := w.survey(w.live)
	if err != nil {
		return err
	}
	leader := views.survivor(&w.roll)
	lost := views[leader].Flags == model.Claim
	// A client that does not know of an earlier copy's hint takes that copy for
	// the leader, and may just have repaired ours from it. A hinted leader may have got an old write late.
	overruled := moved.Has(leader) && views.hinted()&w.live&(2<<leader-1) != 0
	switch {
	case (lost || overruled) && !lastTry:
		return errRepeat
	case lost:
		return w.empty(^layout.Mask(1 << leader))
	}
	w.believed |= 1 << leader // whatever its hints, it has just been written
	defer func() { w.believed = 0 }()
	it, err := w.fetch(leader, views[leader].Token.Boot)
	if err == nil {
		err = w.spread(leader, views, it, it.Expiry())
	}
	switch {
	case !errors.Is(err, errLeaderLost):
		return err
	case !w.live.Has(leader):
		return errDropped
	case !lastTry:
		return errRepeat
	}
	return w.empty(^layout.Mask(1 << leader))
}

// empty deletes the key from the live copies in set.
func (w *write) empty(set layout.Mask) error {
	deleted := w.exchange(set, &meta.Request{Op: meta.Delete, Key: w.key.Name})
	w.noteChanges(&deleted)
	return w.dropFailed(&deleted)
}
