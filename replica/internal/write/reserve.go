package write

import (
	"cmp"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// Clients learn of a hint, and of its end, at different instants. So a doubted
// leader still decides who writes next. The writer reserves it by CAS, builds on the
// base, and puts the result in the reservation's place. A reserved copy is doubted
// for every client, so none builds on it meanwhile.

// takeTurn reserves the copies ahead of the base, once no other write is going through them.
func (w *write) takeTurn(base int, vs *views) error {
	ahead := w.ahead(base) &^ w.reserved(vs)
	differing, err := w.differing(ahead, base, vs)
	if err != nil {
		return err
	}
	if differing != 0 {
		if first := vs[differing.First()].Token; first != w.awaited {
			w.awaited, w.awaitedSince = first, clock.Now()
		}
		if err := w.awaitStillness(differing|1<<base, vs, w.awaitedSince); err != nil {
			return err
		}
		// Most likely it is old. If it is a write that has stalled, the hint tells that writer.
		w.overruled |= differing
		if err := w.hintMissedCopies(); err != nil {
			return err
		}
	}
	return w.reserve(ahead, vs)
}

// reserved returns the copies that hold this write's reservations.
func (w *write) reserved(vs *views) (set layout.Mask) {
	for i := range w.each(w.live) {
		if vs[i].Reserves() && w.claims[i] == vs[i].Token {
			set |= 1 << i
		}
	}
	return set
}

// differing returns the copies in set that are reserved, or hold something that the base does not.
func (w *write) differing(set layout.Mask, base int, vs *views) (differing layout.Mask, err error) {
	var unsure layout.Mask
	for i := range w.each(set) {
		switch v := &vs[i]; {
		case v.Reserves():
			differing |= 1 << i
		case v.Flags == model.Claim || !v.stored() && !vs[base].stored():
		case v.Flags != vs[base].Flags:
			differing |= 1 << i
		default:
			unsure |= 1 << i
		}
	}
	if unsure == 0 {
		return differing, nil
	}
	items := w.exchange(unsure|1<<base, &meta.Request{Key: w.key.Name, Want: wantItem})
	if err := w.dropFailed(&items); err != nil {
		return 0, err
	}
	right := w.Item(base, items[base])
	for i := range w.each(unsure) {
		if it := w.Item(i, items[i]); it.Token != vs[i].Token || right.Token != vs[base].Token {
			return 0, errAgain
		} else if !model.SameContent(&it, &right) {
			differing |= 1 << i
		}
	}
	return differing, nil
}

// reserve puts reservations on the copies in set, unless they have changed.
func (w *write) reserve(set layout.Mask, vs *views) (err error) {
	var calls layout.Calls
	request := func(i int, m *layout.Member) meta.Request {
		req := w.claim(m)
		if req.Value, req.CAS = model.Reservation, vs[i].Token.CAS; req.CAS != 0 {
			req.Op = meta.Set
		}
		return req
	}
	for i, m := range w.each(set) {
		req := request(i, m)
		calls[i] = m.Link.SendTo(vs[i].Token.Boot, w.group, &req)
	}
	w.wait(&calls)
	for i, m := range w.each(set) {
		if calls[i] = m.PadUntilItFits(w.group, calls[i], request(i, m)); calls[i].OK() {
			w.claims[i] = w.Token(i, calls[i])
			vs[i].Item = model.Item{Flags: model.Claim, Size: len(model.Reservation), Token: w.claims[i]}
		} else {
			err = errAgain
		}
	}
	return cmp.Or(w.dropFailed(&calls), err)
}

// awaitStillness returns errAgain as soon as a copy in set has changed, and nil if
// none has for so long after an instant that no write can be under way.
func (w *write) awaitStillness(set layout.Mask, vs *views, since time.Duration) error {
	over := since + w.stillness(w.live)
	for pause := 250 * time.Microsecond; clock.Now() < over; pause *= 3 {
		if clock.Sleep(w.env.Ctx, min(pause, over-clock.Now())) != nil {
			return errs.ErrClosed
		}
		states := w.exchange(set, &meta.Request{Key: w.key.Name, Want: wantState})
		if err := w.dropFailed(&states); err != nil {
			return err
		}
		for i := range w.each(set) {
			if states[i].CAS != vs[i].Token.CAS {
				return errAgain
			}
		}
	}
	return nil
}

// stillness is how long copies must stay as they are to show that no write is under way.
func stillness(members []*layout.Member) time.Duration {
	var slowest time.Duration
	for _, m := range members {
		slowest = max(slowest, m.Link.Usual())
	}
	return 25*time.Millisecond + 4*slowest
}

// stillness goes by the copies in set.
func (r *roll) stillness(set layout.Mask) (longest time.Duration) {
	for i := range r.each(set) {
		longest = max(longest, stillness(r.At[i:i+1]))
	}
	return longest
}
