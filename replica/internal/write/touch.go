package write

import (
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// Touch sets the expiry of every copy, and returns ErrMiss if none has the key.
func (wr *Writer) Touch(key keys.Key, expiry meta.Expiry) (model.Outcome, error) {
	w, err := wr.begin(key)
	if err != nil {
		return model.Outcome{}, err
	}
	defer w.end()
	w.hurry(impatient)
	t := touch{expiry: expiry, standings: w.handoff.Standings(&w.Copies, w.key)} // before this write hints any
	err = w.touch(&t)
	if err == nil && t.existed {
		// A repair may be bringing an empty copy the old expiry. Touching it again
		// finds the claim or the value; a later claim reads the new expiry.
		t.done = t.holding
		err = w.touch(&t)
	}
	if err == nil && !t.existed {
		err = errs.ErrMiss
	} else if err == nil && w.live&^t.holding != 0 {
		defer wr.queueRepair(key, true) // this may have spoilt one that is under way
	}
	return w.finish(model.Outcome{Existed: t.existed}, err)
}

// A touch is one Touch in progress. No value is touched twice, since by then it may be a later write's.
type touch struct {
	expiry        meta.Expiry
	standings     [layout.MaxCopies]hint.Standing
	done, holding layout.Mask
	existed       bool
}

// touch returns when every copy that is left is done.
func (w *write) touch(t *touch) error {
	for {
		if err := w.regroup(); err != nil || w.live&^t.done == 0 {
			return err
		}
		began, asked := clock.Now(), w.live&^t.done
		touched := w.exchange(asked, &meta.Request{Key: w.key.Name, Expiry: t.expiry, Want: meta.Touch | meta.WantFlags | meta.WantCAS})
		w.noteChanges(&touched)
		_ = w.dropFailed(&touched)
		t.done |= asked & w.live
		var shortened layout.Calls
		bounded, covered := true, false
		for i, m := range w.each(asked) {
			switch call := touched[i]; {
			case call.OK() && !model.IsMarker(call.Flags):
				t.holding |= 1 << i
				if t.standings[i].Trusts(call.CAS) {
					t.existed = true
					w.handoff.Vouch(m.Server, w.key, call.CAS, began)
				}
			case call.OK():
				shortened[i] = w.shortenMarker(m, call, covered)
			}
			covered = covered || touched[i].OK() && touched[i].Flags != model.Claim && t.standings[i].Doubt == hint.None
			bounded = bounded && t.standings[i].Doubt != hint.Void
		}
		w.wait(&shortened)
		// Doubted copies that all have a value show that the last write stored one.
		t.existed = t.existed || t.holding == w.Every() && bounded
	}
}

// shortenMarker keeps a marker that has been touched from living long, should its
// owner die. A tombstone must stay until its deleter has dealt with the other
// copies, unless it is covered: an earlier copy has the last word on the key.
func (w *write) shortenMarker(m *layout.Member, touched *pipe.Call, covered bool) *pipe.Call {
	req := meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: touched.CAS}
	if touched.Flags == model.Tombstone && !covered {
		req.Op, req.Flags, req.Expiry, req.Spare = meta.Set, model.Tombstone, w.markerExpiry(), m.NeverEvicts()
	}
	return m.Link.SendTo(touched.Boot, w.group, &req)
}
