package write

import (
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// install puts an item on the live copies in set, by the CAS that each has in vs,
// and returns those that had changed. A marker that stands for no item empties
// them; but while some copy has a value, a tombstone must keep repair out, and
// stays until the write's claims are released.
func (w *write) install(set layout.Mask, vs *views, it *model.Item, expiry meta.Expiry) (lost layout.Mask, err error) {
	var calls, notes layout.Calls
	var marked layout.Mask
	noted := w.noteHolder(set, vs, it)
	for i, m := range w.each(set) {
		req := meta.Request{
			Op: meta.Set, Key: w.key.Name, Value: it.Value, Flags: it.Flags, Expiry: expiry,
			CAS: vs[i].Token.CAS, Want: meta.WantCAS, Spare: m.NeverEvicts(),
		}
		switch {
		case req.CAS == 0:
			continue
		case it.Flags == model.Tombstone && vs.holding() != 0 && !req.Spare:
			req.Value, req.Expiry, marked = nil, w.markerExpiry(), marked|1<<i
		case model.IsTransient(it.Flags):
			req = meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: req.CAS}
		}
		if i == noted {
			notes[i] = m.Link.Send(w.group, w.note(it))
		}
		calls[i] = m.LinkFor(len(req.Value)).SendTo(vs[i].Token.Boot, w.group, &req)
	}
	w.wait(&calls, &notes)
	for i := range w.each(set) {
		if calls[i] == nil || !calls[i].OK() {
			lost |= 1 << i
			continue
		}
		vs[i].Item, w.claims[i] = *it, model.Token{}
		if vs[i].Token = w.Token(i, calls[i]); marked.Has(i) {
			w.claims[i] = vs[i].Token
		}
	}
	return lost, w.dropFailed(&calls)
}

// releaseClaims removes this write's markers that are still there. Other software
// would read them as empty values. One that stays expires soon.
func (w *write) releaseClaims() {
	calls := w.release(w.group)
	w.wait(&calls)
}

// releaseLater is releaseClaims that does not wait.
func (w *write) releaseLater() {
	g := w.env.Groups.Group()
	w.release(g)
	w.handoff.Later(func() {
		g.Wait()
		g.Release()
	})
}

func (w *write) release(g *pipe.Group) (calls layout.Calls) {
	for i, m := range w.each(w.live) {
		if claim := w.claims[i]; claim.CAS != 0 {
			calls[i] = m.Link.SendTo(claim.Boot, g, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: claim.CAS})
		}
	}
	clear(w.claims[:])
	return calls
}
