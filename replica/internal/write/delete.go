package write

import (
	"errors"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// delete tries until the key is gone from every copy that is left, and reports whether it was there.
func (w *write) delete() (existed bool, err error) {
	for repeats := 0; ; {
		if err := w.regroup(); err != nil {
			return existed, err
		}
		views, stored, err := w.placeTombstones()
		existed = existed || views.exists(&w.roll)
		if err == nil {
			err = w.clearTombstones(views.survivor(&w.roll), &stored, repeats > 0)
		}
		if errors.Is(err, errRepeat) {
			repeats++
		} else if !errors.Is(err, errDropped) {
			return existed, err
		}
	}
}

// placeTombstones puts one on every copy before any is removed, so that there is
// no instant at which repair finds one copy empty and another with the value. It
// returns what the copies held before.
func (w *write) placeTombstones() (before views, stored layout.Calls, err error) {
	standings := w.handoff.Standings(&w.Copies, w.key)
	states := w.Ask(w.group, w.live, &meta.Request{Key: w.key.Name, Want: meta.WantFlags | meta.WantCAS | meta.NoBump})
	stored = w.exchange(w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Flags: model.Tombstone, Expiry: w.markerExpiry(), Want: meta.WantCAS,
	})
	checked := stored
	for i := range w.each(w.live) {
		before[i] = newView(w.Item(i, states[i]), standings[i])
		// A server with no room for the tombstone has dropped the value all the same.
		if errors.Is(stored[i].Err, meta.ErrNoMemory) {
			w.touched |= 1 << i
			checked[i] = nil
		}
	}
	return before, stored, w.checkStored(&checked)
}

// clearTombstones removes the leader's last. Until then a repair that began
// earlier may fill a follower, from which an empty leader would be refilled.
func (w *write) clearTombstones(leader int, stored *layout.Calls, lastTry bool) error {
	moved, err := w.removeTombstones(^layout.Mask(1<<leader), stored)
	if err == nil {
		err = w.empty(moved)
	}
	if err == nil {
		moved, err = w.removeTombstones(1<<leader, stored)
	}
	if err != nil || moved == 0 {
		return err
	}
	return w.settleRace(moved, lastTry)
}

// removeTombstones returns the copies in set that have something else by now.
func (w *write) removeTombstones(set layout.Mask, stored *layout.Calls) (moved layout.Mask, err error) {
	var calls layout.Calls
	for i, m := range w.each(set) {
		calls[i] = m.Link.SendTo(stored[i].Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: stored[i].CAS})
	}
	w.group.Wait()
	for i := range w.each(set) {
		if calls[i].Status == meta.Changed {
			moved |= 1 << i
		}
	}
	return moved, w.dropFailed(&calls)
}
