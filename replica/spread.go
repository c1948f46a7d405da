package replica

import (
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

var errLeaderLost = errors.New("it lost the key, or the lead, before the followers had the result")

// spread brings the followers up to an item that was on the leader at or after
// this write.
//
// The first try uses the tokens from before the write. A follower that has
// changed since is tried again with a new token and the leader's latest item.
// After two such tries have lost, the winner of the second read its token, and
// so the leader, after this write: the follower has this result or a later one.
// Followers are thus never emptied, however hard writers race.
func (w *write) spread(leader int, it model.Item, expiry meta.Expiry) error {
	const retries = 2
	followers, boot := ^mask(1<<leader), w.views[leader].Token.Boot
	behind := followers
	for lost := 0; ; {
		if w.announce(w.wrong() &^ w.announced); !w.troubled && it.Flags != model.Claim {
			began := clock.Now()
			changed := w.install(behind, &it, expiry)
			w.vouch(behind&^changed, began)
			behind, lost = changed, lost+1
		}
		if w.troubled { // rule 3: there will be new hints, and then every follower must change again
			behind, lost = followers, 0
		} else if behind&w.live == 0 || lost > retries {
			return nil
		}

		before, wasEmpty := w.views, it.Flags == model.Claim
		w.revive()
		w.announce(w.wrong() &^ w.announced)
		w.survey(true)
		v := &w.views[leader]
		if !w.live.has(leader) || v.Token.Boot != boot || !w.trusts(leader, v.Token.CAS) {
			return w.startOver(leader)
		}
		// A delete empties the followers before the leader. So if one has kept its
		// item while the leader was empty, the leader has lost ours some other way.
		for i := range w.each(w.holding(behind)) {
			if wasEmpty && w.views[i].Token == before[i].Token {
				return fmt.Errorf("%w: %w", errs.ErrUnknownOutcome, w.at[leader].blame(errLeaderLost))
			}
		}
		var ok bool
		if it, ok = w.fetch(leader); !ok {
			return w.startOver(leader)
		}
		if expiry = it.Expiry(); it.Flags == model.Claim {
			behind = w.holding(behind)
		}
	}
}

// holding returns the copies in set that had more than a marker in the last survey.
func (w *write) holding(set mask) (held mask) {
	for i := range w.each(set) {
		if w.views[i].stored() {
			held |= 1 << i
		}
	}
	return held
}

func (w *write) vouch(set mask, began time.Duration) {
	for i, m := range w.each(set) {
		m.hints.Vouch(w.key.Name, w.views[i].Token.CAS, began)
	}
}

// startOver gives up on a leader halfway through spreading. Some followers may
// have the result and some not, so the next in line has the last word.
func (w *write) startOver(leader int) error {
	cause := w.failures[leader]
	if cause == nil {
		cause = errLeaderLost
	}
	err := w.abandon(leader, cause)
	w.troubled = false
	if next := w.leader(); next >= 0 {
		w.survey(true)
		if it, ok := w.fetch(next); ok {
			w.install(^mask(1<<next), &it, it.Expiry())
		}
	}
	return err
}
