package write

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// commit makes an edit on the base, and gives the other copies the result.
func (w *write) commit(edit *model.Edit, found *lead) (model.Item, error) {
	base, began := found.base, clock.Now()
	w.editing = 1 << base
	defer func() { w.editing = 0 }()
	var s sending
	for i := range w.each(w.live) {
		s.marks[i] = found.views[i].Token
	}
	done, err := w.apply(base, edit, &found.item, &s)
	if errors.Is(err, errNotInPlace) {
		done, err = w.rewrite(base, edit, found.item.Token)
	}
	if errors.Is(err, errBaseLost) {
		return found.item, w.unlessFollowed(edit, &s, &found.views, w.abandon(base, &found.views))
	} else if err != nil {
		return found.item, err
	}
	w.handoff.Vouch(w.At[base].Server, w.key, done.result.Token.CAS, began)
	if w.claims[base] = (model.Token{}); edit.Flags == model.Lease {
		return done.result, nil // a lease is the base's alone
	}
	w.touched |= 1 << base
	if !found.views[base].trusted {
		w.believe(1 << base) // it had the last word on a key that counted as absent
	}
	s.took, err = w.spread(base, found.views, done.copied, done.expiry)
	if errors.Is(err, errKeyLost) {
		return done.result, fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.At[base].Blame(err))
	} else if err != nil {
		return done.result, w.unlessFollowed(edit, &s, &found.views, w.startOver(base, &found.views))
	}
	if edit.Flags == model.Tombstone {
		w.claims[base] = done.result.Token
		w.releaseLater()
	}
	return done.result, nil
}

// unlessFollowed takes back the unknown outcome of a delete, if the next base has
// had its tombstone, or a later write that was built on that.
func (w *write) unlessFollowed(edit *model.Edit, s *sending, vs *views, unknown error) error {
	base := vs.base(&w.roll)
	if !edit.Deletes() || base < 0 {
		return unknown
	}
	if !s.took.Has(base) {
		if copied, _ := w.copiedSince(s, base); copied != copiedLater {
			return unknown
		}
	}
	if w.complete(&store{edit: edit, sending: sending{took: w.live}}) != nil { // the other copies may lack it
		return unknown
	}
	return nil
}

// applied is an edit that the base has made.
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
	// errBaseLost means that the base may have the result, and that the followers may not get it.
	errBaseLost = errors.New("it lost the key, or the lead, before the followers had the result")
)

// apply makes the edit on the base, if that still holds the current item.
func (w *write) apply(base int, edit *model.Edit, current *model.Item, s *sending) (applied, error) {
	m, token := w.At[base], current.Token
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
	calls[base] = link.SendTo(token.Boot, w.group, &req)
	if edit.Op == meta.Append || edit.Op == meta.Prepend { // their replies have no value
		after[base] = link.SendTo(token.Boot, w.group, &meta.Request{Key: w.key.Name, Want: wantItem})
	}
	s.group, s.calls = w.group, calls
	w.wait(&calls, &after)
	call := calls[base]
	if edit.Op == meta.Set && model.IsTransient(edit.Flags) {
		call = m.PadUntilItFits(w.group, call, req)
	}
	if err := w.checkApplied(base, call); err != nil {
		return applied{}, err
	}
	result := w.Item(base, call)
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
	if after[base] == nil {
		copied, err = w.fetch(base, token.Boot)
	} else {
		copied, err = w.fetched(base, &after)
	}
	if err != nil {
		return applied{}, errBaseLost
	}
	return applied{result, copied, copied.Expiry()}, nil
}

// checkApplied reads the base's answer to an edit.
func (w *write) checkApplied(base int, call *pipe.Call) error {
	switch {
	case errors.Is(call.Err, errs.ErrNotNumber) || call.Status == meta.NotStored:
		return errNotInPlace
	case call.Status == meta.Refused:
		return w.At[base].Blame(call.Err)
	case call.Err != nil && call.Fate == pipe.NotSent:
		return w.drop(base, call.Err)
	case call.Err != nil:
		_ = w.drop(base, call.Err)
		return errBaseLost
	case call.Status != meta.OK:
		return errAgain
	}
	return nil
}

// rewrite makes an edit by reading the whole item, and storing the result. If the
// item has changed, that is why the server would not, and the attempt is repeated.
func (w *write) rewrite(base int, edit *model.Edit, token model.Token) (applied, error) {
	it, err := w.fetch(base, token.Boot)
	if err != nil || it.Token != token {
		return applied{}, cmp.Or(err, errAgain)
	}
	whole, err := edit.Whole(&it)
	if err != nil {
		return applied{}, w.At[base].Blame(err)
	} else if err := w.CheckSize(w.key, len(whole.Value), whole.Flags); err != nil {
		return applied{}, err
	}
	done, err := w.apply(base, &whole, &it, new(sending))
	done.expiry = it.Expiry()
	return done, err
}

// abandon gives up on a write that the base may have applied, and the followers
// may lack. It is never retried. If another copy is trusted, the base is hinted,
// so that the other's value stands. If not, the base's is all there is.
func (w *write) abandon(base int, vs *views) error {
	cause := cmp.Or(w.failures[base], errBaseLost)
	_ = w.drop(base, cause)
	w.overruled = 0
	w.retried |= 1 << base
	if next := vs.base(&w.roll); next >= 0 && vs[next].doubt == hint.None && !w.hintless {
		w.touched |= 1 << base
		_ = w.hint(1 << base) // the write is over, whoever drops out
	} else {
		w.touched = 0
	}
	return fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.At[base].Blame(cause))
}

// startOver gives up on a base halfway through spreading. Some followers may
// have the result and some not, so the next in line has the last word.
func (w *write) startOver(base int, before *views) error {
	unknown := w.abandon(base, before)
	vs, err := w.survey(w.live)
	for err != nil { // each time with fewer copies
		vs, err = w.survey(w.live)
	}
	if next := vs.base(&w.roll); next >= 0 && vs[next].trusted && w.refillBase(next, &vs) == nil {
		if it, err := w.fetch(next, vs[next].Token.Boot); err == nil && it.Flags != model.Claim {
			_, _ = w.install(^layout.Mask(1<<next), &vs, &it, it.Expiry()) // a comparison finds what this misses
		}
	}
	return unknown
}
