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

// Set stores a value, or deletes the key, on every copy. It writes to all
// copies at once, and then makes sure that no other writer came between.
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
		confirmed, moved = w.confirm(edit, &stored)
	}
	for i, m := range w.each(^moved) {
		m.hints.Vouch(w.key.Name, confirmed[i].CAS, began)
	}
	w.settleRace(moved)
	return nil
}

// confirm returns the copies that no longer have the CAS that they gave in stored.
// Appending nothing checks the CAS and also changes it, which a plain read would
// not: see rule 2 in the package comment.
func (w *write) confirm(edit *model.Edit, stored *[maxCopies]*pipe.Call) (calls [maxCopies]*pipe.Call, moved mask) {
	for i, m := range w.each(w.live) {
		req := meta.Request{Op: meta.Append, Key: w.key.Name, CAS: stored[i].CAS, Want: meta.WantCAS}
		if m.neverEvicts() { // an append that finds no room would remove the value
			req.Op, req.Value, req.Flags, req.Expiry, req.Spare = meta.Set, edit.Value, edit.Flags, edit.Expiry, true
		}
		calls[i] = m.linkFor(len(req.Value)).SendTo(stored[i].Boot, w.group, &req)
	}
	w.group.Wait()
	for i, m := range w.each(w.live) {
		changed := calls[i].Status != meta.OK
		if m.neverEvicts() && errors.Is(calls[i].Err, meta.ErrNoMemory) { // the value took the last room
			calls[i] = m.link.SendTo(stored[i].Boot, w.group, &meta.Request{Key: w.key.Name, Want: meta.WantCAS | meta.NoBump})
			w.group.Wait()
			changed = calls[i].CAS != stored[i].CAS
		}
		if w.answered(i, calls[i]) && changed {
			moved |= 1 << i
		}
	}
	return calls, moved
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
	// The leader's goes last. Until then a repair that began earlier may fill a
	// follower, from which an empty leader would be refilled.
	leader := mask(1) << w.survivor()
	if w.empty(w.removeTombstones(^leader, &stored)); !w.troubled {
		w.settleRace(w.removeTombstones(leader, &stored))
	}
	return existed
}

// removeTombstones returns the copies in set that have something else by now.
func (w *write) removeTombstones(set mask, stored *[maxCopies]*pipe.Call) (moved mask) {
	var calls [maxCopies]*pipe.Call
	for i, m := range w.each(set) {
		calls[i] = m.link.SendTo(stored[i].Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: stored[i].CAS})
	}
	w.group.Wait()
	for i := range w.each(set) {
		if w.answered(i, calls[i]) && calls[i].Status == meta.Changed {
			moved |= 1 << i
		}
	}
	return moved
}

// empty deletes the key from the copies in set.
func (w *write) empty(set mask) {
	deleted := w.broadcast(set, &meta.Request{Op: meta.Delete, Key: w.key.Name})
	for i := range w.each(set) {
		w.changed(i, deleted[i])
	}
}

// survivor returns the leader, or the first live copy if all are write-only: they must still agree.
func (w *write) survivor() int {
	if leader := w.leader(); leader >= 0 {
		return leader
	}
	return bits.TrailingZeros8(uint8(w.live))
}

// settleRace deals with copies that another writer changed during this write.
// The copies may have seen the two in different orders, so the leader's outcome
// stands, and the followers are emptied and refilled from it.
func (w *write) settleRace(moved mask) {
	if moved == 0 || w.troubled || w.live.count() == 1 {
		return
	}
	leader := w.survivor()
	// A client that does not know of an earlier copy's hint takes that copy for
	// the leader, and may just have repaired ours from it.
	for _, m := range w.each(1<<leader - 1) {
		if moved.has(leader) && !w.repeated && m.hints.Has(w.key.Name) {
			w.repeated, w.troubled = true, true
			return
		}
	}
	if w.empty(^mask(1 << leader)); !w.troubled {
		w.repair(0)
	}
}
