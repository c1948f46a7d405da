package replica

import (
	"errors"
	"math/bits"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// Set stores a value, or deletes the key, on every copy. It takes two round
// trips: one to write to all copies at once, and one to make sure that no other
// writer came between.
func (f *Fleet) Set(key keys.Key, edit *model.Edit) (out model.Outcome, err error) {
	var w write
	if err := w.begin(f, key, f.options.MinCopies); err != nil {
		return out, err
	}
	var refusal error
	for {
		if err = w.regroup(); err != nil {
			break
		}
		if edit.Deletes() {
			out.Existed = w.deleteAll() || out.Existed
		} else if refusal = w.setAll(edit); refusal != nil {
			// The servers that refused have dropped the old value. So must the rest.
			edit = &model.Deletion
			continue
		}
		if !w.troubled {
			err = refusal
			break
		}
	}
	return out, w.finish(&out, err)
}

// setAll returns an error only if the value is too large.
func (w *write) setAll(edit *model.Edit) (refusal error) {
	began := clock.Now()
	stored := w.broadcast(w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Value: edit.Value, Flags: edit.Flags, Expiry: edit.Expiry, Want: meta.WantCAS,
	})
	for i, m := range w.each(w.live) {
		if errors.Is(stored[i].Err, errs.ErrTooLarge) {
			refusal = m.blame(errs.ErrTooLarge)
		} else if w.changed(i, stored[i]) {
			w.checkStored(i, stored[i])
		}
	}
	if w.troubled || refusal != nil {
		return refusal
	}
	confirmed, moved := stored, mask(0)
	if w.n > 1 {
		// Appending nothing checks the CAS and also changes it, which a plain
		// read would not: see rule 2 in the package comment.
		confirmed, moved = w.compareAll(&stored, meta.Request{Op: meta.Append, Key: w.key.Name, Want: meta.WantCAS})
	}
	for i, m := range w.each(^moved) {
		m.hints.Vouch(w.key.Name, confirmed[i].CAS, began)
	}
	w.settleRace(moved)
	return nil
}

var (
	errNoCAS     = errors.New("the server has CAS disabled (-C)")
	errNotStored = errors.New("the server would not store the item")
)

// checkStored drops a copy that answered an unconditional store with anything but a new CAS.
func (w *write) checkStored(i int, call *pipe.Call) {
	if call.Status != meta.OK {
		w.drop(i, errNotStored)
	} else if call.CAS == 0 {
		w.drop(i, errNoCAS)
	}
}

// deleteAll puts a tombstone on every copy before it removes any, so that there
// is no instant at which repair finds one copy empty and another with the value.
func (w *write) deleteAll() (existed bool) {
	var before [maxCopies]*pipe.Call
	for i, m := range w.each(w.live) {
		before[i] = m.link.Send(w.group, &meta.Request{Key: w.key.Name, Want: meta.WantFlags | meta.WantCAS | meta.NoBump})
	}
	stored := w.broadcast(w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Flags: model.Tombstone, Expiry: w.markerExpiry(), Want: meta.WantCAS,
	})
	decided := false
	for i := range w.each(w.live) {
		if call := before[i]; !decided && call.OK() && call.Flags != model.Claim && w.trusts(i, call.CAS) {
			existed, decided = !model.IsMarker(call.Flags), true
		}
		// A server with no room for the tombstone has dropped the value all the same.
		if !errors.Is(stored[i].Err, meta.ErrNoMemory) && w.changed(i, stored[i]) {
			w.checkStored(i, stored[i])
		}
	}
	if w.troubled {
		return existed
	}
	removed, moved := w.compareAll(&stored, meta.Request{Op: meta.Delete, Key: w.key.Name})
	for i := range w.each(moved) {
		if removed[i].Status == meta.NotFound {
			moved &^= 1 << i
		}
	}
	w.settleRace(moved)
	return existed
}

// compareAll sends req to each copy with the CAS that it gave in stored, and
// returns the copies that no longer have it.
func (w *write) compareAll(stored *[maxCopies]*pipe.Call, req meta.Request) (calls [maxCopies]*pipe.Call, moved mask) {
	for i, m := range w.each(w.live) {
		req.CAS = stored[i].CAS
		calls[i] = m.link.SendTo(stored[i].Boot, w.group, &req)
	}
	w.group.Wait()
	for i := range w.each(w.live) {
		if w.answered(i, calls[i]) && calls[i].Status != meta.OK {
			moved |= 1 << i
		}
	}
	return calls, moved
}

// settleRace deals with copies that another writer changed during this write.
// The copies may have seen the two in different orders, so the leader's outcome
// stands, and the followers are emptied and refilled from it.
func (w *write) settleRace(moved mask) {
	if moved == 0 || w.troubled || w.live.count() == 1 {
		return
	}
	leader := w.leader()
	if leader < 0 {
		leader = bits.TrailingZeros8(uint8(w.live)) // all are write-only, and must still agree
	}
	// A client that does not know of an earlier copy's hint takes that copy for
	// the leader, and may just have repaired ours from it.
	for _, m := range w.each(1<<leader - 1) {
		if moved.has(leader) && !w.repeated && m.hints.Has(w.key.Name) {
			w.repeated, w.troubled = true, true
			return
		}
	}
	followers := w.live &^ (1 << leader)
	deleted := w.broadcast(followers, &meta.Request{Op: meta.Delete, Key: w.key.Name})
	for i := range w.each(followers) {
		w.changed(i, deleted[i])
	}
	if !w.troubled {
		w.repair(0)
	}
}

// Touch sets the expiry of every copy, and returns ErrMiss if none has the key.
func (f *Fleet) Touch(key keys.Key, expiry meta.Expiry) (out model.Outcome, err error) {
	var w write
	if err := w.begin(f, key, f.options.MinCopies); err != nil {
		return out, err
	}
	for again := true; ; {
		if err = w.regroup(); err != nil {
			break
		}
		lacking := w.touchAll(expiry, &out)
		if w.troubled {
			continue
		}
		// A repair may be bringing an empty copy the old expiry. Touching it again
		// finds the claim or the value; a later claim reads the new expiry.
		if !lacking || !again || !out.Existed {
			break
		}
		again = false
	}
	if err == nil && !out.Existed {
		err = errs.ErrMiss
	}
	return out, w.finish(&out, err)
}

// touchAll reports whether some copy had no value to touch.
func (w *write) touchAll(expiry meta.Expiry, out *model.Outcome) (lacking bool) {
	touched := w.broadcast(w.live, &meta.Request{Key: w.key.Name, Expiry: expiry, Want: meta.Touch | meta.WantFlags | meta.WantCAS})
	for i, m := range w.each(w.live) {
		call := touched[i]
		switch {
		case !w.changed(i, call):
		case call.OK() && !model.IsMarker(call.Flags):
			out.Existed = out.Existed || w.trusts(i, call.CAS)
		case call.OK() && call.Flags != model.Tombstone:
			// A marker must not be left with a long life. A tombstone is its deleter's to remove.
			m.link.SendTo(call.Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: call.CAS})
			fallthrough
		default:
			lacking = true
		}
	}
	w.group.Wait()
	return lacking
}
