package write

import (
	"errors"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// delete tries until the key is gone from every copy that is left, and reports whether it was there.
func (w *write) delete() (existed bool, err error) {
	for {
		if err := w.regroup(); err != nil {
			return existed, err
		}
		views, stored, err := w.placeTombstones()
		existed = existed || views.exists(&w.roll)
		if err == nil {
			err = w.clearTombstones(views.survivor(&w.roll), &stored)
		}
		if !errors.Is(err, errDropped) {
			return existed, err
		}
	}
}

// placeTombstones puts one on every copy before any is removed, so that there is
// no instant at which repair finds one copy empty and another with the value. It
// returns what some of the copies held before.
func (w *write) placeTombstones() (before views, stored layout.Calls, err error) {
	standings := w.handoff.Standings(&w.Copies, w.key)
	for i := range w.each(w.live) {
		before[i] = newView(model.Item{Flags: model.Claim}, standings[i])
	}
	states := w.Ask(w.group, before.witnesses(&w.roll, clock.Now()), &meta.Request{Key: w.key.Name, Want: meta.WantFlags | meta.WantCAS | meta.NoBump})
	stored = w.Ask(w.group, w.live, &meta.Request{
		Op: meta.Set, Key: w.key.Name, Flags: model.Tombstone, Expiry: w.markerExpiry(), Want: meta.WantCAS,
	})
	w.wait(&states, &stored)
	checked := stored
	for i := range w.each(w.live) {
		if states[i] != nil {
			before[i] = newView(w.Item(i, states[i]), standings[i])
		}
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
// Nothing depends on when it goes, so the caller does not wait for that.
func (w *write) clearTombstones(leader int, stored *layout.Calls) error {
	moved, err := w.removeTombstones(^layout.Mask(1<<leader), stored)
	if err == nil && moved != 0 {
		err = w.empty(moved)
	}
	if err != nil || stored[leader].CAS == 0 { // it had no room for one
		return err
	}
	wr, key, g := w.Writer, w.key, w.env.Groups.Group()
	removed := w.At[leader].Link.SendTo(stored[leader].Boot, g, &meta.Request{Op: meta.Delete, Key: key.Name, CAS: stored[leader].CAS})
	wr.handoff.Later(func() { // a tombstone that stays expires soon
		defer g.Release()
		if g.Wait(); removed.Status == meta.Changed {
			wr.Refill(key) // a later write is on the leader, and we may have emptied its followers
		}
	})
	return nil
}

// removeTombstones returns the copies in set that have something else by now.
func (w *write) removeTombstones(set layout.Mask, stored *layout.Calls) (moved layout.Mask, err error) {
	var calls layout.Calls
	for i, m := range w.each(set) {
		calls[i] = m.Link.SendTo(stored[i].Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: stored[i].CAS})
	}
	w.wait(&calls)
	for i := range w.each(set) {
		if calls[i].Status == meta.Changed {
			moved |= 1 << i
		}
	}
	return moved, w.dropFailed(&calls)
}
