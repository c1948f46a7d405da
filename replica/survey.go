package replica

import (
	"errors"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

const (
	wantState = meta.WantFlags | meta.WantCAS | meta.WantTTL | meta.NoBump
	wantItem  = wantState | meta.WantValue
)

// view is what a survey found on one copy. An empty copy looks like a claim with no CAS.
type view struct {
	model.Item
	claim   uint64 // the CAS of a claim that this write made, and must not leave behind
	doubted bool   // it was hinted when it was asked, even if it no longer is
}

// stored reports whether the copy has something that should be on every copy.
func (v *view) stored() bool { return !model.IsTransient(v.Flags) }

// survey reads the state of every live copy, and any hints that they have
// gained. With claim set, it first claims the empty ones, so that each has a
// CAS to write against.
func (w *write) survey(claim bool) {
	var claims, states, journals [maxCopies]*pipe.Call
	var standings [maxCopies]hint.Standing
	asked := clock.Now()
	for i, m := range w.each(w.live) {
		standings[i] = m.hints.Standing(w.key.Name)
		if claim {
			claims[i] = m.link.Send(w.group, w.claim(m))
		}
		states[i] = m.link.Send(w.group, &meta.Request{Key: w.key.Name, Want: wantState})
		journals[i] = m.link.Send(w.group, &journalVersion)
	}
	w.group.Wait()
	for i, m := range w.each(w.live) {
		full := claim && errors.Is(claims[i].Err, meta.ErrNoMemory)
		if full && states[i].Status == meta.NotFound {
			claims[i], full = m.padUntilItFits(w.group, claims[i], *w.claim(m)), false
			states[i] = m.link.Send(w.group, &meta.Request{Key: w.key.Name, Want: wantState})
			journals[i] = m.link.Send(w.group, &journalVersion)
			w.group.Wait()
		}
		if claim && !full && !w.answered(i, claims[i]) || !w.answered(i, states[i]) {
			continue
		}
		if w.views[i].Item = w.itemAt(i, states[i]); claim && claims[i].OK() {
			w.views[i].claim = claims[i].CAS
		}
		w.views[i].doubted = !standings[i].Trusts(states[i].CAS)
		if err := m.journal.catchUp(journals[i], asked); err != nil {
			w.drop(i, err)
		}
	}
}

func (w *write) claim(m *member) *meta.Request {
	return &meta.Request{
		Op: meta.Add, Key: w.key.Name, Flags: model.Claim, Expiry: w.markerExpiry(), Want: meta.WantCAS, Spare: m.neverEvicts(),
	}
}

func (w *write) itemAt(i int, call *pipe.Call) model.Item {
	it := itemOf(call)
	if it.Token.Server = w.at[i].hash; call.Status != meta.OK {
		it.Flags = model.Claim
	}
	return it
}

// trusts reports whether the item with this CAS on copy i can be believed.
func (w *write) trusts(i int, cas uint64) bool {
	return !w.views[i].doubted && w.at[i].hints.Standing(w.key.Name).Trusts(cas)
}

// leader returns the first live copy that may lead, or -1. A fallback copy
// leads only if no active one can, and a hinted one only if no other can.
func (w *write) leader() int {
	leader, best := -1, 0
	for i, m := range w.each(w.live) {
		merit := 4
		switch {
		case m.tier == tierNever:
			continue
		case !w.trusts(i, w.views[i].Token.CAS):
			merit = 1
		case m.hints.Has(w.key.Name):
			merit = 2
		case m.tier == tierFallback:
			merit = 3
		}
		if merit > best {
			leader, best = i, merit
		}
	}
	return leader
}

// source returns the follower to refill an empty leader from, or -1 if the key is absent.
func (w *write) source(leader int) int {
	for i, m := range w.each(^mask(1 << leader)) {
		v := &w.views[i]
		if v.Flags == model.Claim || m.tier == tierNever || !w.trusts(i, v.Token.CAS) {
			continue
		}
		// A last second is most likely the leader's expiry, a tick ahead.
		if v.stored() && !v.Expiring() {
			return i
		}
		break
	}
	return -1
}

// fetch reads the whole item from copy i. It reports false if the copy dropped out.
func (w *write) fetch(i int) (model.Item, bool) {
	call := w.at[i].link.SendTo(w.views[i].Token.Boot, w.group, &meta.Request{Key: w.key.Name, Want: wantItem})
	if w.group.Wait(); !w.answered(i, call) {
		return model.Item{}, false
	}
	return w.itemAt(i, call), true
}

// install puts an item on the live copies in set, by the CAS that each had in
// the last survey; for a transient marker it empties them. It returns the
// copies that had changed.
func (w *write) install(set mask, it *model.Item, expiry meta.Expiry) (lost mask) {
	req := meta.Request{Op: meta.Set, Key: w.key.Name, Value: it.Value, Flags: it.Flags, Expiry: expiry, Want: meta.WantCAS}
	if model.IsTransient(it.Flags) {
		req = meta.Request{Op: meta.Delete, Key: w.key.Name}
	}
	var calls [maxCopies]*pipe.Call
	for i, m := range w.each(set) {
		if req.CAS = w.views[i].Token.CAS; req.CAS != 0 {
			req.Spare = m.neverEvicts() && w.touched == 0 // after a change, a copy is better empty than old
			calls[i] = m.linkFor(len(req.Value)).SendTo(w.views[i].Token.Boot, w.group, &req)
		}
	}
	w.group.Wait()
	for i := range w.each(set) {
		switch call := calls[i]; {
		case call != nil && !w.answered(i, call):
			if w.touched != 0 && errors.Is(call.Err, meta.ErrNoMemory) {
				w.emptied |= 1 << i
			}
		case call == nil || call.Status != meta.OK:
			lost |= 1 << i
		default:
			w.views[i] = view{Item: *it}
			w.views[i].Token = model.Token{Server: w.at[i].hash, Boot: call.Boot, CAS: call.CAS}
		}
	}
	return lost
}

// releaseClaims removes this write's claims that are still there. Other clients
// would read them as empty values.
func (w *write) releaseClaims() {
	for i, m := range w.each(w.live) {
		if v := &w.views[i]; v.claim != 0 && v.claim == v.Token.CAS {
			m.link.SendTo(v.Token.Boot, w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name, CAS: v.claim})
			v.claim = 0
		}
	}
	w.group.Wait() // a claim that stays expires soon
}

// refillLeader copies a follower's item to an empty leader, if one has any.
// The survey must have claimed the leader.
func (w *write) refillLeader(leader int) {
	empty := w.views[leader].Flags == model.Claim
	source := w.source(leader)
	if !empty || source < 0 {
		return
	}
	it, ok := w.fetch(source)
	if ok && !model.IsTransient(it.Flags) && w.trusts(source, it.Token.CAS) && w.install(1<<leader, &it, it.Expiry()) == 0 {
		w.at[leader].repaired.Add(1)
	}
}
