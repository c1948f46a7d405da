package write

import (
	"errors"
	"fmt"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// errKeyLost is the errBaseLost of a base that is still there, and is empty.
var errKeyLost = fmt.Errorf("%w", errBaseLost)

// spread brings the other copies up to an item that was on the base at or after
// this write, and returns those that it knows to have had one. Its only error is errBaseLost.
//
// The first try uses the tokens in vs, from before the item was read. A copy
// that has changed since is tried again with a new token and the base's latest
// item. After two such tries have lost, the winner of the second read its token,
// and so the base, after this write: the copy has this result or a later
// one. Copies are thus never emptied, however hard writers race. But a try can also
// lose to a claim that comes or goes, so a copy that is still empty gets more.
//
// If another copy has become the base, the write stands only if that one took it.
func (w *write) spread(base int, vs views, it model.Item, expiry meta.Expiry) (took layout.Mask, _ error) {
	const retries, retriesIfEmpty = 2, 32
	took = 1 << base
	behind := ^took
	for lost := 0; ; {
		var err error
		if it.Flags != model.Claim {
			tried := behind & w.live
			behind, err = w.copyTo(behind, &vs, &it, expiry)
			took, lost = took|tried&^behind, lost+1
		}
		if err == nil && behind&w.live == 0 {
			return took, nil
		}
		before, wasEmpty := vs, it.Flags == model.Claim
		var regrouped bool
		if vs, regrouped = w.resurvey(base); !w.live.Has(base) {
			return took, errBaseLost
		} else if next := vs.base(&w.roll); next >= 0 {
			base = next
		}
		boot := before[base].Token.Boot
		if !took.Has(base) || vs[base].Token.Boot != boot || !vs[base].trusted {
			return took, errBaseLost
		}
		if err != nil || regrouped { // rule 3: there are new hints, so every copy must change again
			behind, lost = ^layout.Mask(1<<base), 0
		}
		// Whoever has reserved a copy in this write's place puts it right. An item there may be older or newer.
		w.overruled |= behind & w.ahead(base) & vs.holding()
		behind &= w.live &^ w.ahead(base)
		if lost > retries {
			behind &^= vs.holding()
		}
		if behind == 0 || lost > retries && !vs[base].stored() || lost > retriesIfEmpty {
			return took, nil
		}
		// A delete keeps its tombstone on the base until the others have one. So if a copy
		// has kept its item while the base was empty, the base has lost ours some other way.
		for i := range w.each(behind & vs.holding()) {
			if wasEmpty && vs[i].Token == before[i].Token {
				return took, errKeyLost
			}
		}
		if it, err = w.fetch(base, boot); err != nil {
			return took, errBaseLost
		}
		if expiry = it.Expiry(); it.Flags == model.Claim {
			behind &= vs.holding()
		}
	}
}

// copyTo installs the base's item on some followers, and returns those that had changed.
func (w *write) copyTo(set layout.Mask, vs *views, it *model.Item, expiry meta.Expiry) (lost layout.Mask, err error) {
	began, live := clock.Now(), w.live
	lost, err = w.install(set, vs, it, expiry)
	for i, m := range w.each(set &^ lost) {
		w.handoff.Vouch(m.Server, w.key, vs[i].Token.CAS, began)
	}
	// A copy with no room for the item is better empty than old, and then needs no hint.
	for i, m := range w.All() {
		if (live &^ w.live).Has(i) && errors.Is(w.failures[i], meta.ErrNoMemory) {
			if deleted := m.Ask(w.group, &meta.Request{Op: meta.Delete, Key: w.key.Name}); deleted.Err == nil {
				w.emptied |= 1 << i
			}
		}
	}
	return lost, err
}

// resurvey hints the copies that have dropped out, and surveys the rest, until no
// more do. It reports whether any did meanwhile. It stops if the base is one of
// them, since another hint could then leave no copy trusted.
func (w *write) resurvey(base int) (vs views, regrouped bool) {
	for ; w.live.Has(base); regrouped = true {
		w.revive()
		w.recall()
		err := w.hintMissedCopies()
		if err == nil {
			vs, err = w.survey(w.live)
		}
		if err == nil {
			break
		}
	}
	return vs, regrouped
}
