package write

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// Modify makes a conditional write: the leader decides, and the result goes to
// the followers. The context can stop it only before the leader is changed.
func (wr *Writer) Modify(ctx context.Context, key keys.Key, change *model.Change) (model.Outcome, error) {
	for n := 0; ; n++ {
		if out, err := wr.modify(ctx, key, change, n < maxHandovers); !errors.Is(err, errHandover) {
			return out, err
		}
	}
}

func (wr *Writer) modify(ctx context.Context, key keys.Key, change *model.Change, yields bool) (model.Outcome, error) {
	w, err := wr.begin(key)
	if err != nil {
		return model.Outcome{}, err
	}
	defer w.end()
	w.hintless = change.Unhinted
	if change.Impatient {
		w.hurry(impatient)
	} else {
		w.hurry(awaitsLeader)
	}
	result, err := w.change(ctx, change, yields)
	if change.Creates {
		w.noteCollision(w.touched == 0)
	}
	if errors.Is(err, errs.ErrUnknownOutcome) {
		// No more hints. The write binds nobody, and they could leave no copy trusted.
		w.hintless = true
	}
	return w.finish(model.Outcome{Item: result}, err)
}

// change makes attempts until one has changed the key, or has a reason not to.
// If it yields, a change of lists is such a reason.
func (w *write) change(ctx context.Context, change *model.Change, yields bool) (result model.Item, err error) {
	defer w.releaseClaims()
	for began, attempts := clock.Now(), 0; ; attempts++ {
		var vs views
		if vs, err = w.surveyFor(change, attempts); err == nil && yields {
			err = w.awaitHandover(ctx, began)
		}
		if err == nil {
			result, err = w.attempt(change, &vs)
		}
		if !again(err) {
			return result, err
		} else if err = w.pause(ctx, attempts+1); err != nil {
			return result, err
		}
	}
}

// oftenCollides is the run of refused Adds after which the next is expected to be refused too.
const oftenCollides = 4

func (wr *Writer) noteCollision(collided bool) {
	if n := wr.collisions.Load(); collided && n < oftenCollides {
		wr.collisions.Add(1)
	} else if !collided && n > 0 {
		wr.collisions.Store(0)
	}
}

// surveyFor makes the cheapest survey that is likely to serve. One that turns out
// to lack a claim costs an attempt, and every later one claims what is empty.
func (w *write) surveyFor(change *model.Change, attempts int) (views, error) {
	w.revive()
	w.recall()
	w.resumed = false
	switch {
	case attempts > 0:
		return w.survey(w.Every())
	case change.Lease != 0 || change.Creates && w.collisions.Load() < oftenCollides:
		return w.surveyAbsent(change.Lease)
	case change.Holds == model.Token{}:
		return w.survey(0)
	}
	var vs views
	if vs, w.resumed = w.prepared.resume(w, change.Holds); w.resumed {
		return vs, nil
	} else if change.Impatient { // a load, so the followers are empty
		return w.survey(w.Every())
	}
	return w.survey(0)
}

// ownLease returns the copy that a survey has put this write's lease on, or -1.
func (w *write) ownLease(vs *views) int {
	for i := range w.each(w.live) {
		if w.claims[i].CAS != 0 && vs[i].Flags == model.Lease {
			return i
		}
	}
	return -1
}

// keepLease ends an attempt whose survey has placed a lease. That stands if it is
// on the base, and no follower has the key.
func (w *write) keepLease(holder int, vs *views) (model.Item, error) {
	if vs.base(&w.roll) != holder || !vs[holder].trusted || vs.source(&w.roll, ^layout.Mask(1<<holder)) >= 0 {
		w.releaseClaims()
		return model.Item{}, errAgain
	}
	w.claims[holder] = model.Token{}
	w.prepared.keep(w, holder, vs, leasePrepared)
	return vs[holder].Item, nil
}

// pause comes between two attempts, and returns an error if there should be no more.
func (w *write) pause(ctx context.Context, attempts int) error {
	if attempts > maxAttempts {
		return fmt.Errorf("%w: other writers kept winning", errs.ErrConflict)
	}
	old := w.group
	w.group = w.newGroup()
	old.Release() // so that a long run of attempts holds no memory
	if attempts <= 3 {
		return ctx.Err()
	}
	return clock.Sleep(ctx, random.N(time.Duration(min(attempts, 20))*250*time.Microsecond))
}

// attempt returns the base's item: the result, or what the change refused.
func (w *write) attempt(change *model.Change, vs *views) (model.Item, error) {
	if holder := w.ownLease(vs); holder >= 0 {
		return w.keepLease(holder, vs)
	}
	found, err := w.findBase(vs, change.NeedsValue)
	current := found.item
	if err != nil {
		return current, err
	}
	if w.holdsDoubtedLease(change, &found) {
		w.claims[found.base] = change.Holds // so that it goes
		return model.Item{Flags: model.Claim}, errs.ErrConflict
	}
	shown, err := w.show(change, &found)
	if err != nil {
		return current, err
	}
	edit, err := change.Decide(shown)
	refused := err != nil || edit.Op == meta.Get || edit.Deletes() && vs.blank(&w.roll)
	switch {
	case refused && w.resumed:
		return current, errAgain // only the base's CAS could show that the survey still holds
	case refused:
		return current, err
	case vs.unclaimed(&w.roll) != 0:
		return current, errAgain // the next survey claims them
	case edit.Deletes():
		edit = w.tombstone()
	}
	if edit.Flags != model.Lease && w.ahead(found.base) != 0 {
		if err := w.takeTurn(found.base, &found.views); err != nil {
			return current, err
		}
		edit.Exact = true
	}
	// The hints come first. Until they are out, another client may take a copy
	// that is down for us to be the leader, and repair ours from it.
	if err := w.hintMissedCopies(); err != nil {
		return current, err
	}
	return w.commit(&edit, &found)
}

// holdsDoubtedLease reports whether a write rests on a lease whose copy may have missed a write since.
// That the other copies are empty too proves nothing, since a delete would have left them so.
func (w *write) holdsDoubtedLease(change *model.Change, found *lead) bool {
	v := &found.views[found.base]
	return v.Flags == model.Lease && v.Token == change.Holds && !w.handoff.Standings(&w.Copies, w.key)[found.base].Trusts(v.Token.CAS)
}
