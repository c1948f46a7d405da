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
	existed, lacking, err := w.touch(expiry)
	if err == nil && existed && lacking {
		// A repair may be bringing an empty copy the old expiry. Touching it again
		// finds the claim or the value; a later claim reads the new expiry.
		_, _, err = w.touch(expiry)
	}
	if err == nil && !existed {
		err = errs.ErrMiss
	}
	return w.finish(model.Outcome{Existed: existed}, err)
}

// touch tries until every copy that is left has been touched. It reports whether
// the key had a value, and whether some copy had none.
func (w *write) touch(expiry meta.Expiry) (existed, lacking bool, err error) {
	standings := w.handoff.Standings(&w.Copies, w.key) // before this write hints any
	for {
		if err := w.regroup(); err != nil {
			return existed, false, err
		}
		began := clock.Now()
		touched := w.exchange(w.live, &meta.Request{Key: w.key.Name, Expiry: expiry, Want: meta.Touch | meta.WantFlags | meta.WantCAS})
		w.noteChanges(&touched)
		err := w.dropFailed(&touched)
		var holding layout.Mask
		bounded, covered := true, false
		for i, m := range w.each(w.live) {
			switch call := touched[i]; {
			case call.OK() && !model.IsMarker(call.Flags):
				holding |= 1 << i
				if standings[i].Trusts(call.CAS) {
					existed = true
					w.handoff.Vouch(m.Server, w.key, call.CAS, began)
				}
			case call.OK():
				w.shortenMarker(m, call, covered)
			}
			covered = covered || touched[i].OK() && touched[i].Flags != model.Claim && standings[i].Doubt == hint.None
			bounded = bounded && standings[i].Doubt != hint.Void
		}
		w.group.Wait()
		// Doubted copies that all have a value show that the last write stored one.
		if existed = existed || holding == w.Every() && bounded; err == nil {
			return existed, holding != w.live, nil
		}
	}
}

// shortenMarker keeps a marker that has been touched from living long, should its
// owner die. A tombstone must stay until its deleter has dealt with the other
// copies, unless it is covered: an earlier copy has the last word on the key.
func (w *write) shortenMarker(m *layout.Member, touched *pipe.Call, covered bool) {
	req := meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: touched.CAS}
	if touched.Flags == model.Tombstone && !covered {
		req.Op, req.Flags, req.Expiry, req.Spare = meta.Set, model.Tombstone, w.markerExpiry(), m.NeverEvicts()
	}
	m.Link.SendTo(touched.Boot, w.group, &req)
}
