package write

import (
	"cmp"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

const (
	wantState = meta.WantFlags | meta.WantCAS | meta.WantTTL | meta.WantSize | meta.NoBump
	wantItem  = wantState | meta.WantValue
)

// survey reads the state of every live copy, and any hints that they have gained.
// It first claims those in claim that are empty, so that each has a CAS to write
// against. Its only error is errDropped.
func (w *write) survey(claim layout.Mask) (vs views, err error) {
	var claims, states, journals layout.Calls
	before, asked := w.handoff.Standings(&w.Copies, w.key), clock.Now()
	look := func(i int, m *layout.Member) {
		req := meta.Request{Key: w.key.Name, Want: wantState}
		if w.valued.Has(i) {
			req.Want = wantItem
		}
		states[i] = m.Link.Send(w.group, &req)
		journals[i] = m.Link.Send(w.group, &handoff.JournalVersion)
	}
	for i, m := range w.each(w.live) {
		if claim.Has(i) {
			req := w.claim(m)
			claims[i] = m.Link.Send(w.group, &req)
		}
		look(i, m)
	}
	w.wait(&claims, &states, &journals)
	for i, m := range w.each(claim) {
		switch {
		case !errors.Is(claims[i].Err, meta.ErrNoMemory):
		case states[i].Status == meta.NotFound:
			claims[i] = m.PadUntilItFits(w.group, claims[i], w.claim(m))
			look(i, m)
			w.group.Wait()
		default: // it needed none
			claims[i] = nil
		}
	}
	err = cmp.Or(w.dropFailed(&claims), w.dropFailed(&states))
	w.noteClaims(&claims)
	if err != nil {
		return views{}, err
	}
	var items [layout.MaxCopies]model.Item
	for i := range w.each(w.live) {
		items[i] = w.Item(i, states[i])
	}
	return w.judge(&items, &before, &journals, asked)
}

// surveyAbsent is survey for a key that is most likely absent. A claim that
// succeeds says all that there is to know of its copy. With an expiry, the copy that
// should lead gets a lease in place of a claim.
//
// If every copy is empty, no hint could change what a load may store: a write that comes
// after the claims spoils them. A hint about the leader only says who takes the lease, so a
// lease reads just the next copy's journal.
func (w *write) surveyAbsent(lease meta.Expiry) (views, error) {
	var (
		claims, journals layout.Calls
		items            [layout.MaxCopies]model.Item
		blind            views
	)
	before, asked := w.handoff.Standings(&w.Copies, w.key), clock.Now()
	for i := range w.N {
		blind[i] = newView(model.Item{}, before[i])
	}
	base := blind.base(&w.roll)
	consulted := w.live
	if heir := blind.heir(&w.roll, 0); lease != 0 && w.live == w.Every() && blind.hinted() == 0 && heir >= 0 {
		consulted = 1 << heir
	}
	for i, m := range w.each(w.live) {
		req := w.claim(m)
		if lease != 0 && i == base && blind[i].trusted {
			req.Flags, req.Expiry = model.Lease, lease
		}
		items[i].Flags = req.Flags
		claims[i] = m.Link.Send(w.group, &req)
		if consulted.Has(i) {
			journals[i] = m.Link.Send(w.group, &handoff.JournalVersion)
		}
	}
	w.wait(&claims, &journals)
	w.noteClaims(&claims)
	var full, taken layout.Mask
	for i := range w.each(w.live) {
		if items[i].Token = w.claims[i]; errors.Is(claims[i].Err, meta.ErrNoMemory) {
			full, claims[i] = full|1<<i, nil
		} else if !claims[i].OK() {
			taken |= 1 << i
		}
	}
	if err := w.dropFailed(&claims); err != nil {
		return views{}, err
	} else if full|taken != 0 {
		return w.survey(full)
	}
	return w.judge(&items, &before, &journals, asked)
}

// noteClaims records the markers that the write has placed.
func (w *write) noteClaims(claims *layout.Calls) {
	for i := range w.each(w.live) {
		if claims[i] != nil && claims[i].OK() {
			w.claims[i] = w.Token(i, claims[i])
		}
	}
}

// judge learns the hints that the copies' journals have gained, and then says which
// items can be trusted. The standings are from before the items were asked for: a
// hint may have gone while the wrong value was on its way.
func (w *write) judge(items *[layout.MaxCopies]model.Item, before *[layout.MaxCopies]hint.Standing, journals *layout.Calls, asked time.Duration) (vs views, err error) {
	// While the leader kept this write waiting, another may have passed it over.
	if followers := w.live &^ (1 << w.live.First()); followers != 0 && clock.Now()-asked > w.stillness(followers) {
		again := w.exchange(followers, &handoff.JournalVersion)
		for i := range w.each(followers) {
			journals[i] = again[i]
		}
	}
	for i, failure := range w.catchUp(journals, asked) {
		if failure != nil {
			err = w.drop(i, failure)
		}
	}
	after := w.handoff.Standings(&w.Copies, w.key)
	w.surveyedAt = clock.Now()
	for i := range w.each(w.live) {
		vs[i] = newView(items[i], after[i])
		vs[i].trusted = vs[i].trusted && before[i].Trusts(items[i].Token.CAS) || w.believes(i) && !vs[i].Reserves()
		if w.claims[i] != items[i].Token {
			w.claims[i] = model.Token{}
		}
	}
	return vs, err
}

// catchUp reads the journals that have changed. While a copy is out, hints change them all the
// time, so they are read side by side.
func (w *write) catchUp(journals *layout.Calls, asked time.Duration) (failures [layout.MaxCopies]error) {
	if w.live != w.Every() {
		return catchUpTogether(w.handoff, w.Copies, w.live, *journals, asked, w.editing != 0)
	}
	for i, m := range w.All() {
		if journals[i] != nil {
			failures[i] = w.handoff.CatchUp(m.Server, journals[i], asked, w.editing != 0)
		}
	}
	return failures
}

func catchUpTogether(h *handoff.Handoff, copies layout.Copies, set layout.Mask, journals layout.Calls, asked time.Duration, halfway bool) (failures [layout.MaxCopies]error) {
	var readers errgroup.Group
	for i, m := range copies.All() {
		if set.Has(i) && journals[i] != nil {
			readers.Go(func() error {
				failures[i] = h.CatchUp(m.Server, journals[i], asked, halfway)
				return nil
			})
		}
	}
	_ = readers.Wait()
	return failures
}

func (w *write) claim(m *layout.Member) meta.Request {
	return meta.Request{
		Op: meta.Add, Key: w.key.Name, Flags: model.Claim, Expiry: w.markerExpiry(), Want: meta.WantCAS, Spare: m.NeverEvicts(),
	}
}

// believe trusts some doubted copies, as the last survey found them, until another write has missed them.
func (w *write) believe(set layout.Mask) { w.believed, w.believedAt = set, w.surveyedAt }

func (w *write) believes(i int) bool {
	return w.believed.Has(i) && w.handoff.LastHint(w.At[i].Server, w.key) <= w.believedAt
}

// stillTrusts reports whether an item that was read from a trusted copy can be believed.
func (w *write) stillTrusts(i int, it *model.Item) bool {
	return w.believes(i) || w.handoff.Standings(&w.Copies, w.key)[i].Trusts(it.Token.CAS)
}

// fetch reads the whole item from one run of copy i.
func (w *write) fetch(i int, boot uint64) (model.Item, error) {
	var calls layout.Calls
	calls[i] = w.At[i].Link.SendTo(boot, w.group, &meta.Request{Key: w.key.Name, Want: wantItem})
	w.wait(&calls)
	return w.fetched(i, &calls)
}

// fetched returns the item that copy i has answered with, or drops the copy.
func (w *write) fetched(i int, calls *layout.Calls) (model.Item, error) {
	if err := w.dropFailed(calls); err != nil {
		return model.Item{}, err
	}
	return w.Item(i, calls[i]), nil
}

// refillBase copies a follower's item to an empty base, if one has any.
// It does nothing unless the base is claimed.
func (w *write) refillBase(base int, vs *views) error {
	source := vs.source(&w.roll, ^layout.Mask(1<<base))
	if vs[base].Flags != model.Claim || vs[base].Token.CAS == 0 || source < 0 {
		return nil
	}
	it, err := w.fetch(source, vs[source].Token.Boot)
	if err != nil || model.IsTransient(it.Flags) || !w.stillTrusts(source, &it) {
		return err
	}
	lost, err := w.install(1<<base, vs, &it, it.Expiry())
	if lost == 0 {
		w.At[base].Repairs.Add(1)
	}
	return err
}
