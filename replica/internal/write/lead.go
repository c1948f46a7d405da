package write

import (
	"cmp"
	"context"
	"errors"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// maxAttempts ends a conditional write that never wins its CAS.
const maxAttempts = 1000

// errAgain means that nothing has been changed, and the attempt should be repeated.
var errAgain = errors.New("try again")

func again(err error) bool { return errors.Is(err, errAgain) || errors.Is(err, errDropped) }

var errDoubted = errors.New("it may have missed a write, and the copies that could tell are down")

// Lead returns the base's item with its token, or ErrMiss.
func (wr *Writer) Lead(ctx context.Context, key keys.Key) (model.Item, error) {
	w, err := wr.beginRepair(key)
	if err != nil {
		return model.Item{}, err
	}
	defer w.end()
	defer w.releaseClaims()
	w.hintless = true
	w.hurry(awaitsLeader)
	w.valued = 1 << w.live.First() // which most likely leads
	var claim layout.Mask          // claims are needed only to refill the base, so the first look does without
	for range maxAttempts {
		w.revive()
		w.recall()
		var found lead
		vs, err := w.survey(claim)
		if err == nil {
			found, err = w.findBase(&vs, true)
		}
		switch {
		case err == nil && model.IsTransient(found.item.Flags):
			return found.item, errs.ErrMiss
		case err == nil && found.views.holding() == w.Every() && found.views.hinted() == 0 && found.base == w.valued.First():
			wr.prepared.keep(&w, found.base, &found.views, readPrepared)
			return found.item, nil
		case !again(err):
			return found.item, err
		case ctx.Err() != nil:
			return model.Item{}, ctx.Err()
		case !wr.env.ReadOnly:
			claim = w.Every()
		}
	}
	return model.Item{}, errs.ErrConflict
}

// lead is a key's base, what it holds, and the survey that found it.
type lead struct {
	base  int
	item  model.Item
	views views
}

// findBase acts on a survey. An empty base may just have restarted, so it is
// first refilled from a follower, if one has the key.
func (w *write) findBase(vs *views, withValue bool) (_ lead, err error) {
	base := vs.base(&w.roll)
	if base < 0 {
		return lead{}, w.unavailable()
	} else if !vs[base].trusted || vs[base].doubt != hint.None && w.live != w.Every() {
		// Only this client knows of a vouch. Hints about the rest would leave the others no copy to trust.
		return w.leadDespiteDoubt(base, vs)
	}
	found, holder := lead{base, vs[base].Item, *vs}, base
	if source := vs.source(&w.roll, ^layout.Mask(1<<base)); found.item.Flags == model.Claim && source >= 0 {
		if holder = source; !w.env.ReadOnly {
			return lead{}, cmp.Or(w.refillBase(base, vs), errAgain)
		}
	}
	if !withValue || !vs[holder].stored() || holder == base && w.valued.Has(base) {
		return found, nil
	}
	if found.item, err = w.fetch(holder, vs[holder].Token.Boot); err != nil {
		return lead{}, err
	} else if found.item.Flags == model.Claim || !w.stillTrusts(holder, &found.item) {
		return lead{}, errAgain
	}
	return found, nil
}

// leadDespiteDoubt is for a key whose live copies are all doubted. Doubt is not
// absence: the key counts as absent only once every copy has been compared.
func (w *write) leadDespiteDoubt(base int, vs *views) (lead, error) {
	absent := lead{base, model.Item{Flags: model.Claim, Token: vs[base].Token}, *vs}
	if w.need > 0 && w.lagged() != 0 {
		w.awaitAll()
		return lead{}, errAgain
	}
	if w.live != w.Every() {
		failures := w.failures
		failures[base] = errDoubted
		return lead{}, w.Unavailable(w.env, &failures)
	} else if vs.worstDoubt() == hint.Void {
		return absent, nil
	}
	items := w.exchange(w.live, &meta.Request{Key: w.key.Name, Want: wantItem})
	if err := w.dropFailed(&items); err != nil {
		return lead{}, err
	} else if w.Unanimous(&items) {
		w.believe(w.live)
		return lead{}, errAgain
	}
	// A write in flight looks like a difference, but does not hold still.
	if err := w.awaitStillness(w.live, vs, clock.Now()); err != nil {
		return lead{}, err
	}
	now := w.handoff.Standings(&w.Copies, w.key)
	for i := range w.N {
		if now[i].Doubt == hint.None && !vs[i].Reserves() || w.handoff.Unjudged(&w.Copies) {
			return lead{}, errAgain
		}
	}
	return absent, nil
}
