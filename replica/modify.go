package replica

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
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
)

// maxAttempts ends a conditional write that never wins its CAS.
const maxAttempts = 1000

// errAgain means that nothing has been changed, and the attempt should be repeated.
var errAgain = errors.New("try again")

// Modify makes a conditional write: the leader decides, and the result goes to
// the followers. The context can stop it only before the leader is changed.
func (f *Fleet) Modify(ctx context.Context, key keys.Key, change *model.Change) (out model.Outcome, err error) {
	w := write{unhinted: change.Unhinted}
	if err := w.begin(f, key, f.options.MinCopies); err != nil {
		return out, err
	}
	for attempt := 0; ; attempt++ {
		if out.Item, err = w.modify(change); !errors.Is(err, errAgain) {
			break
		}
		if attempt == maxAttempts {
			err = fmt.Errorf("%w: other writers kept winning", errs.ErrConflict)
			break
		}
		if err = ctx.Err(); err == nil && attempt > 2 {
			err = clock.Sleep(ctx, random.N(time.Duration(min(attempt, 20))*250*time.Microsecond))
		}
		if err != nil {
			break
		}
		w.recycle()
	}
	w.releaseClaims()
	return out, w.finish(&out, err)
}

// recycle forgets past calls, so that a long run of attempts holds no memory.
func (w *write) recycle() {
	w.group.Release()
	w.group = w.fleet.groups.Group()
}

// Lead returns the leader's item with its token, or ErrMiss.
func (f *Fleet) Lead(ctx context.Context, key keys.Key) (model.Item, error) {
	var w write
	if err := w.begin(f, key, 1); err != nil {
		return model.Item{}, err
	}
	defer w.end()
	defer w.releaseClaims()
	for attempt := range maxAttempts {
		// Claims are needed only to refill the leader, so the first look does without.
		_, it, err := w.current(attempt > 0 && !f.options.ReadOnly, true)
		switch {
		case err == nil && model.IsTransient(it.Flags):
			return it, errs.ErrMiss
		case !errors.Is(err, errAgain):
			return it, err
		case ctx.Err() != nil:
			return it, ctx.Err()
		}
	}
	return model.Item{}, errs.ErrConflict
}

// current finds the leader and its item. An empty leader may just have
// restarted, so it is first refilled from a follower, if one has the key.
func (w *write) current(claim, withValue bool) (leader int, it model.Item, err error) {
	w.revive()
	if w.survey(claim); w.troubled {
		return 0, it, errAgain
	}
	if leader = w.leader(); leader < 0 {
		return 0, it, w.unavailable(&w.failures)
	}
	it = w.views[leader].Item
	holder := leader
	switch source := w.source(leader); {
	case !w.trusts(leader, it.Token.CAS):
		// Every copy is hinted, and the key will be absent once they are cleaned.
		return leader, model.Item{Flags: model.Claim, Token: it.Token}, nil
	case it.Flags == model.Claim && source >= 0 && w.fleet.options.ReadOnly:
		holder = source
	case it.Flags == model.Claim && source >= 0:
		w.refillLeader(leader)
		return 0, it, errAgain
	}
	if withValue && w.views[holder].stored() {
		var ok bool
		if it, ok = w.fetch(holder); !ok || it.Flags == model.Claim || !w.trusts(holder, it.Token.CAS) {
			return 0, it, errAgain
		}
	}
	return leader, it, nil
}

// modify is one attempt.
func (w *write) modify(change *model.Change) (model.Item, error) {
	leader, current, err := w.current(true, change.NeedsValue)
	if err != nil {
		return current, err
	} else if current.Token.CAS == 0 {
		return current, errAgain // the claim was removed at once
	}
	edit, err := change.Decide(current)
	if err != nil || edit.Op == meta.Get {
		return current, err
	}
	if edit.Deletes() {
		edit = model.Deletion
		edit.Expiry = w.markerExpiry()
	}
	// The hints come first. Until they are out, another client may take a copy
	// that is down for us to be the leader, and repair ours from it.
	if w.announce(w.wrong() &^ w.announced); w.troubled {
		return current, errAgain
	}
	began := clock.Now()
	result, copied, err := w.apply(leader, &edit, current.Token)
	if errors.Is(err, errNotInPlace) {
		result, copied, err = w.rewrite(leader, &edit, current.Token)
	}
	if err != nil {
		return current, err
	}
	w.at[leader].hints.Vouch(w.key.Name, result.Token.CAS, began)
	if edit.Flags == model.Lease {
		return result, nil // a lease is the leader's alone
	}
	w.touched |= 1 << leader
	expiry := edit.Expiry
	if edit.Op != meta.Set {
		expiry = copied.Expiry()
	}
	err = w.spread(leader, copied, expiry)
	if edit.Flags == model.Tombstone {
		w.views[leader] = view{Item: result, claim: result.Token.CAS} // to be removed with the claims
	}
	return result, err
}

// apply makes the edit on the leader. It returns the result, and an item to
// give the followers, which is the result or a later one.
func (w *write) apply(leader int, edit *model.Edit, token model.Token) (result, copied model.Item, err error) {
	m := w.at[leader]
	req := meta.Request{
		Op: edit.Op, Key: w.key.Name, Value: edit.Value, Flags: edit.Flags, Expiry: edit.Expiry,
		Delta: edit.Delta, CAS: token.CAS, Want: meta.WantCAS, Spare: m.neverEvicts(),
	}
	if req.Spare && (edit.Op == meta.Append || edit.Op == meta.Prepend) {
		return result, copied, errNotInPlace // they have no form that is both Spare and conditional
	}
	arithmetic := edit.Op == meta.Increment || edit.Op == meta.Decrement
	if arithmetic {
		// No marker is a number, so racing counters need no CAS, and do not retry.
		req.CAS, req.Want = 0, meta.WantCAS|meta.WantValue
	}
	link := m.linkFor(len(req.Value))
	applied := link.SendTo(token.Boot, w.group, &req)
	var after *pipe.Call
	if edit.Op != meta.Set {
		after = link.SendTo(token.Boot, w.group, &meta.Request{Key: w.key.Name, Want: wantItem})
	}
	if w.group.Wait(); edit.Op == meta.Set && model.IsTransient(edit.Flags) {
		applied = m.padUntilItFits(w.group, applied, req)
	}

	unchanged := after != nil && after.OK() && after.CAS == token.CAS
	switch {
	case errors.Is(applied.Err, errs.ErrNotNumber) && !unchanged:
		return result, copied, errAgain
	case errors.Is(applied.Err, errs.ErrNotNumber) || applied.Status == meta.NotStored && unchanged:
		return result, copied, errNotInPlace
	case applied.Status == meta.Refused:
		return result, copied, m.blame(applied.Err)
	case applied.Err != nil && applied.Fate == pipe.NotSent:
		w.drop(leader, applied.Err)
		return result, copied, errAgain
	case applied.Err != nil:
		return result, copied, w.abandon(leader, applied.Err)
	case applied.Status != meta.OK:
		return result, copied, errAgain
	case after != nil && after.Err != nil:
		return result, copied, w.abandon(leader, after.Err)
	}
	result = w.itemAt(leader, applied)
	if after != nil {
		return result, w.itemAt(leader, after), nil
	}
	result.Value, result.Flags = edit.Value, edit.Flags
	return result, result, nil
}

// errNotInPlace means that the server would not extend or count its item. The
// item may be on disk, with extstore, or there may be no room for the result.
var errNotInPlace = errors.New("the item cannot be changed in place")

// rewrite makes an edit by reading the whole item, and storing the result.
func (w *write) rewrite(leader int, edit *model.Edit, token model.Token) (result, copied model.Item, err error) {
	m := w.at[leader]
	it, ok := w.fetch(leader)
	if !ok || it.Token != token {
		return result, copied, errAgain
	}
	whole, err := edit.Whole(&it)
	if err != nil {
		return result, copied, m.blame(err)
	} else if err := w.fleet.CheckSize(w.key, len(whole.Value), whole.Flags); err != nil {
		return result, copied, err
	}
	if result, _, err = w.apply(leader, &whole, token); err != nil {
		return result, copied, err
	}
	result.TTL = it.TTL
	return result, result, nil
}

// abandon gives up on a write that the leader may have applied, and the
// followers may lack. It is never retried. The leader is hinted, so that the
// followers' value stands; with no followers, the leader's is all there is.
func (w *write) abandon(leader int, cause error) error {
	w.drop(leader, cause)
	w.retried |= 1 << leader
	if w.leader() >= 0 && !w.unhinted {
		w.touched |= 1 << leader
		w.announce(1 << leader)
	} else {
		w.touched = 0
	}
	return fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.at[leader].blame(cause))
}
