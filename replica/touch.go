package replica

import (
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// Touch sets the expiry of every copy, and returns ErrMiss if none has the key.
func (f *Fleet) Touch(key keys.Key, expiry meta.Expiry) (out model.Outcome, err error) {
	var w write
	if err := w.begin(f, key, f.options.MinCopies); err != nil {
		return out, err
	}
	for again := true; ; {
		if err = w.regroup(); err != nil {
			break
		}
		lacking := w.touchAll(expiry, &out)
		if w.troubled {
			continue
		}
		// A repair may be bringing an empty copy the old expiry. Touching it again
		// finds the claim or the value; a later claim reads the new expiry.
		if !lacking || !again || !out.Existed {
			break
		}
		again = false
	}
	if err == nil && !out.Existed {
		err = errs.ErrMiss
	}
	return out, w.finish(&out, err)
}

// touchAll reports whether some copy had no value to touch.
func (w *write) touchAll(expiry meta.Expiry, out *model.Outcome) (lacking bool) {
	touched := w.broadcast(w.live, &meta.Request{Key: w.key.Name, Expiry: expiry, Want: meta.Touch | meta.WantFlags | meta.WantCAS})
	for i, m := range w.each(w.live) {
		call := touched[i]
		switch {
		case !w.changed(i, call):
		case call.OK() && !model.IsMarker(call.Flags):
			out.Existed = out.Existed || w.trusts(i, call.CAS)
		case call.OK() && call.Flags != model.Tombstone:
			// A marker must not be left with a long life. A tombstone is its deleter's to remove.
			m.link.SendTo(call.Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: call.CAS})
			fallthrough
		default:
			lacking = true
		}
	}
	w.group.Wait()
	return lacking
}
