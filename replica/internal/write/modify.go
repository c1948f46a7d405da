package write

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/hint"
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
	began := clock.Now()
	w, err := wr.begin(key)
	if err != nil {
		return model.Outcome{}, err
	}
	defer w.end()
	w.hintless = change.Unhinted
	if change.Impatient {
		w.hurry()
	}
	var result model.Item
	for attempts := 0; ; attempts++ {
		var vs views
		if vs, err = w.surveyFor(change, attempts); err == nil && yields {
			err = w.awaitHandover(ctx, began)
		}
		if err == nil {
			result, err = w.attempt(change, &vs)
		}
		if !again(err) {
			break
		} else if err = w.pause(ctx, attempts+1); err != nil {
			break
		}
	}
	if w.releaseClaims(); change.Creates {
		w.noteCollision(w.touched == 0)
	}
	if errors.Is(err, errs.ErrUnknownOutcome) {
		// No more hints. The write binds nobody, and they could leave no copy trusted.
		w.hintless = true
	}
	return w.finish(model.Outcome{Item: result}, err)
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
// on the leader, and no follower has the key.
func (w *write) keepLease(holder int, vs *views) (model.Item, error) {
	if vs.leader(&w.roll) != holder || !vs[holder].trusted || vs.source(&w.roll, ^layout.Mask(1<<holder)) >= 0 {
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

// attempt returns the leader's item: the result, or what the change refused.
func (w *write) attempt(change *model.Change, vs *views) (model.Item, error) {
	if holder := w.ownLease(vs); holder >= 0 {
		return w.keepLease(holder, vs)
	}
	found, err := w.findLeader(vs, change.NeedsValue)
	leader, current := found.leader, found.item
	if err != nil {
		return current, err
	}
	shown, err := w.show(change, &found)
	if err != nil {
		return current, err
	}
	edit, err := change.Decide(shown)
	if refused := err != nil || edit.Op == meta.Get; refused && w.resumed {
		return current, errAgain // only the leader's CAS could show that the survey still holds
	} else if refused {
		return current, err
	} else if current.Token.CAS == 0 {
		return current, errAgain // the leader is not claimed
	}
	if edit.Deletes() {
		edit = model.Deletion
		edit.Expiry = w.markerExpiry()
	}
	// The hints come first. Until they are out, another client may take a copy
	// that is down for us to be the leader, and repair ours from it.
	if err := w.hintMissedCopies(); err != nil {
		return current, err
	}
	began := clock.Now()
	done, err := w.apply(leader, &edit, &current)
	if errors.Is(err, errNotInPlace) {
		done, err = w.rewrite(leader, &edit, current.Token)
	}
	if errors.Is(err, errLeaderLost) {
		return current, w.abandon(leader, &found.views)
	} else if err != nil {
		return current, err
	}
	w.handoff.Vouch(w.At[leader].Server, w.key, done.result.Token.CAS, began)
	if w.claims[leader] = (model.Token{}); edit.Flags == model.Lease {
		return done.result, nil // a lease is the leader's alone
	}
	w.touched |= 1 << leader
	if !found.views[leader].trusted {
		w.believed |= 1 << leader // it had the last word on a key that counted as absent
	}
	err = w.spread(leader, found.views, done.copied, done.expiry)
	if errors.Is(err, errKeyLost) {
		return done.result, fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.At[leader].Blame(err))
	} else if err != nil {
		return done.result, w.startOver(leader, &found.views)
	}
	if edit.Flags == model.Tombstone {
		w.claims[leader] = done.result.Token // to be removed with the claims
	}
	return done.result, nil
}

// applied is an edit that the leader has made.
type applied struct {
	result model.Item
	// copied is the item to give the followers, which is the result or a later one.
	copied model.Item
	expiry meta.Expiry
}

var (
	// errNotInPlace means that the server would not extend or count its item. The
	// item may be on disk, with extstore, or there may be no room for the result.
	errNotInPlace = errors.New("the item cannot be changed in place")
	// errLeaderLost means that the leader may have the result, and that the followers may not get it.
	errLeaderLost = errors.New("it lost the key, or the lead, before the followers had the result")
)

// apply makes the edit on the leader, if that still holds the current item.
func (w *write) apply(leader int, edit *model.Edit, current *model.Item) (applied, error) {
	m, token := w.At[leader], current.Token
	req := meta.Request{
		Op: edit.Op, Key: w.key.Name, Value: edit.Value, Flags: edit.Flags, Expiry: edit.Expiry,
		Delta: edit.Delta, CAS: token.CAS, Want: meta.WantCAS, Spare: m.NeverEvicts(),
	}
	switch edit.Op {
	case meta.Append, meta.Prepend:
		if req.Spare { // they have no form that is both Spare and conditional
			return applied{}, errNotInPlace
		}
	case meta.Increment, meta.Decrement:
		// No marker is a number, so racing counters need no CAS, and do not retry.
		if req.Want = meta.WantCAS | meta.WantValue | meta.WantTTL; !edit.Exact {
			req.CAS = 0
		}
	}
	var calls, after layout.Calls
	link := m.LinkFor(len(req.Value))
	calls[leader] = link.SendTo(token.Boot, w.group, &req)
	if edit.Op == meta.Append || edit.Op == meta.Prepend { // their replies have no value
		after[leader] = link.SendTo(token.Boot, w.group, &meta.Request{Key: w.key.Name, Want: wantItem})
	}
	w.wait(&calls, &after)
	call := calls[leader]
	if edit.Op == meta.Set && model.IsTransient(edit.Flags) {
		call = m.PadUntilItFits(w.group, call, req)
	}
	if err := w.checkApplied(leader, call); err != nil {
		return applied{}, err
	}
	result := w.Item(leader, call)
	switch {
	case edit.Op == meta.Set:
		result.Value, result.Flags = edit.Value, edit.Flags
		return applied{result, result, edit.Expiry}, nil
	case (req.CAS == 0 || edit.Exact) && len(result.Value) >= current.Size: // a shorter number may be stored with spaces
		result.Flags = current.Flags
		return applied{result, result, result.Expiry()}, nil
	}
	var (
		copied model.Item
		err    error
	)
	if after[leader] == nil {
		copied, err = w.fetch(leader, token.Boot)
	} else {
		copied, err = w.fetched(leader, &after)
	}
	if err != nil {
		return applied{}, errLeaderLost
	}
	return applied{result, copied, copied.Expiry()}, nil
}

// checkApplied reads the leader's answer to an edit.
func (w *write) checkApplied(leader int, call *pipe.Call) error {
	switch {
	case errors.Is(call.Err, errs.ErrNotNumber) || call.Status == meta.NotStored:
		return errNotInPlace
	case call.Status == meta.Refused:
		return w.At[leader].Blame(call.Err)
	case call.Err != nil && call.Fate == pipe.NotSent:
		return w.drop(leader, call.Err)
	case call.Err != nil:
		_ = w.drop(leader, call.Err)
		return errLeaderLost
	case call.Status != meta.OK:
		return errAgain
	}
	return nil
}

// rewrite makes an edit by reading the whole item, and storing the result. If the
// item has changed, that is why the server would not, and the attempt is repeated.
func (w *write) rewrite(leader int, edit *model.Edit, token model.Token) (applied, error) {
	it, err := w.fetch(leader, token.Boot)
	if err != nil || it.Token != token {
		return applied{}, cmp.Or(err, errAgain)
	}
	whole, err := edit.Whole(&it)
	if err != nil {
		return applied{}, w.At[leader].Blame(err)
	} else if err := w.CheckSize(w.key, len(whole.Value), whole.Flags); err != nil {
		return applied{}, err
	}
	done, err := w.apply(leader, &whole, &it)
	done.expiry = it.Expiry()
	return done, err
}

// abandon gives up on a write that the leader may have applied, and the followers
// may lack. It is never retried. If another copy is trusted, the leader is hinted,
// so that the other's value stands. If not, the leader's is all there is.
func (w *write) abandon(leader int, vs *views) error {
	cause := cmp.Or(w.failures[leader], errLeaderLost)
	_ = w.drop(leader, cause)
	w.retried |= 1 << leader
	if next := vs.leader(&w.roll); next >= 0 && vs[next].doubt == hint.None && !w.hintless {
		w.touched |= 1 << leader
		_ = w.hint(1 << leader) // the write is over, whoever drops out
	} else {
		w.touched = 0
	}
	return fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.At[leader].Blame(cause))
}

// startOver gives up on a leader halfway through spreading. Some followers may
// have the result and some not, so the next in line has the last word.
func (w *write) startOver(leader int, before *views) error {
	unknown := w.abandon(leader, before)
	vs, _ := w.survey(w.live)
	if next := vs.leader(&w.roll); next >= 0 && vs[next].trusted && w.refillLeader(next, &vs) == nil {
		if it, err := w.fetch(next, vs[next].Token.Boot); err == nil && it.Flags != model.Claim {
			_, _ = w.install(^layout.Mask(1<<next), &vs, &it, it.Expiry()) // a comparison finds what this misses
		}
	}
	return unknown
}
