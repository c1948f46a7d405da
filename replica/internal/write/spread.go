package write

import (
	"errors"
	"fmt"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// errKeyLost is the errLeaderLost of a leader that is still there, and is empty.
var errKeyLost = fmt.Errorf("%w", errLeaderLost)

// spread brings the followers up to an item that was on the leader at or after
// this write. Its only error is errLeaderLost.
//
// The first try uses the tokens in vs, from before the item was read. A follower
// that has changed since is tried again with a new token and the leader's latest
// item. After two such tries have lost, the winner of the second read its token,
// and so the leader, after this write: the follower has this result or a later
// one. Followers are thus never emptied, however hard writers race.
func (w *write) spread(leader int, vs views, it model.Item, expiry meta.Expiry) error {
	const retries = 2
	followers := ^layout.Mask(1 << leader)
	behind, boot := followers, vs[leader].Token.Boot
	for lost := 0; ; {
		var err error
		if it.Flags != model.Claim {
			behind, err = w.copyTo(behind, &vs, &it, expiry)
			lost++
		}
		if err == nil && (behind&w.live == 0 || lost > retries) {
			return nil
		}
		before, wasEmpty := vs, it.Flags == model.Claim
		var regrouped bool
		if vs, regrouped = w.resurvey(leader); !w.live.Has(leader) || vs[leader].Token.Boot != boot || !vs[leader].trusted {
			return errLeaderLost
		}
		if err != nil || regrouped { // rule 3: there are new hints, so every follower must change again
			behind, lost = followers, 0
		}
		// A delete empties the followers before the leader. So if one has kept its
		// item while the leader was empty, the leader has lost ours some other way.
		for i := range w.each(behind & vs.holding()) {
			if wasEmpty && vs[i].Token == before[i].Token {
				return errKeyLost
			}
		}
		if it, err = w.fetch(leader, boot); err != nil {
			return errLeaderLost
		}
		if expiry = it.Expiry(); it.Flags == model.Claim {
			behind &= vs.holding()
		}
	}
}

// copyTo installs the leader's item on some followers, and returns those that had changed.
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
// more do. It reports whether any did meanwhile. It stops if the leader is one of
// them, since another hint could then leave no copy trusted.
func (w *write) resurvey(leader int) (vs views, regrouped bool) {
	for ; w.live.Has(leader); regrouped = true {
		w.revive()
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
