package sim_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/keys"
)

// checkLedger holds the ledger itself to what the servers have at the end.
func (r *run) checkLedger(k *key, at time.Duration, values []string) {
	for i, s := range r.servers {
		if h := r.heldAt(s, k, at); h.value != values[i] && !h.brief() {
			r.report(problem{text: fmt.Sprintf("the ledger gives %v %q under %s, where it has %q", s, h.value, k.name, values[i])})
		}
	}
}

// checkConverged holds the copies to promise 4. When no write is in flight, those
// that the last writes reached have the same value or none.
func (r *run) checkConverged(k *key) {
	for _, write := range k.changes {
		at := write.over
		last := k.lastWrites(at)
		if slices.ContainsFunc(last, func(c *call) bool { return c.over > at }) {
			continue
		}
		copies := slices.DeleteFunc(slices.Clone(write.copies), func(s *server) bool {
			return slices.ContainsFunc(last, func(c *call) bool { return r.missed(c, s) || c.lastCopies != nil && !slices.Contains(c.lastCopies, s) })
		})
		var values []string
		for _, s := range copies {
			values = append(values, r.heldAt(s, k, at).value)
		}
		if differ(values) && !r.excuse(r.mayDiffer(last, copies, at)) {
			r.report(blame(4, fmt.Sprintf("%v hold %q at %s", copies, values, stamp(at)), last...))
			return
		}
	}
}

// mayDiffer returns the limit under which copies may differ, though the last writes reached them all.
// Writers that reach different copies, and can trust none, have no leader in common.
func (r *run) mayDiffer(last []*call, copies []*server, at time.Duration) (l limit) {
	l = allDoubted.when(len(last) > 1 && slices.ContainsFunc(last, r.troubled) && !slices.ContainsFunc(copies, func(s *server) bool {
		return len(r.doubtsHeld(&call{span: span{at, at}, client: last[0].client, key: last[0].key, copies: last[0].copies}, s)) == 0
	}))
	for _, write := range last {
		l = cmp.Or(l, failedWrite.when(write.failed() || write.is(loads) && r.troubled(write)))
		for _, s := range copies {
			h := r.heldAt(s, write.key, at)
			l = cmp.Or(l, blindRepair.when(h.from > write.from && h.value != "" && r.blind(h, write)))
		}
	}
	return l
}

// checkSettled holds the clients to promise 3 before any read need show it. A hint
// may leave the journals only once its copy no longer has a value that was replaced.
func (r *run) checkSettled(k *key) {
	for _, s := range r.servers {
		doubts := slices.Concat(r.doubts[s], r.hints[place{s, k.name}])
		for _, d := range doubts {
			if d.item != keys.Journal || d.lost || d.to > r.endedAt || r.passedBy(k, s, d.to) {
				continue
			}
			after := span{d.to + 10*shortDelay, d.to + 10*shortDelay}
			h := r.heldAt(s, k, after.from)
			if h.from > d.to || slices.ContainsFunc(doubts, func(other *doubt) bool { return other.to > d.to && other.from < after.to }) {
				continue
			}
			for write := range k.replacing(h.value, after) {
				if write.from < d.to && write.to > d.from && !r.excuse(blindRepair.when(r.blind(holding{span: span{d.to, d.to}, by: d.settledBy}, write))) {
					p := blame(3, fmt.Sprintf("%s removed the last hint at %s, and left a stale copy on %v", d.settledBy, stamp(d.to), s), write)
					p.to = after.to
					r.report(p)
					return
				}
			}
		}
	}
}

// checkKept holds the clients to the limits on losing keys. A copy's right value may be
// removed, or left to expire, only if a write asks for that, or another copy in reach has it.
func (r *run) checkKept(k *key) {
	for _, s := range r.servers {
		all := r.held(s, k, span{0, forever})
		for i, h := range all {
			if h.brief() && !k.hasBriefSource(h.value, h.from) {
				r.report(blame(6, fmt.Sprintf("%v was given a short TTL at %s", s, stamp(h.from)), k.sourceOf(h.value, h.from), k.calls[0]))
			}
			if i == 0 || h.by == "" || h.value != "" || h.reserved || all[i-1].value == "" || all[i-1].brief() || k.outdated(all[i-1].value, h.from) {
				continue
			}
			if stored := k.standing(span{h.from, h.from}); stored != nil && r.loses(h, s, stored) {
				p := blame(1, fmt.Sprintf("%s removed the right value from %v at %s", h.by, s, stamp(h.from)), stored)
				p.to = h.from
				r.report(p)
			}
		}
	}
}

// loses reports whether a removal of a right value leaves no copy that is sure to be read, outside the limits.
func (r *run) loses(removal holding, from *server, stored *call) bool {
	act := r.actOf(removal, stored.key)
	act.to--
	act.copies = r.rolloutOf(act.client, act.to).copies[act.key]
	before := *act
	before.from = before.to
	having := r.having(&before)
	if !slices.Contains(having, from) {
		return false // its list does not put the key there
	}
	if slices.ContainsFunc(having, func(s *server) bool {
		doubted, _ := r.doubted(&before, s)
		return s != from && !doubted
	}) {
		return false
	}
	doubted, _ := r.doubted(act, from)
	return !r.excuse(cmp.Or(
		r.hidden(act, having).when(doubted),
		blindRepair.when(r.blind(removal, stored)),
		failedWrite.when(slices.ContainsFunc(act.key.lastWrites(act.to), func(c *call) bool { return c.failed() && c.is(removes) })),
	))
}

// hasBriefSource reports whether a value was stored with a short TTL, or was made from one that was.
func (k *key) hasBriefSource(value string, by time.Duration) bool {
	for part := range strings.SplitSeq(value, "+") {
		if source := k.sourceOf(part, by); source != nil && source.op == briefSet {
			return true
		}
	}
	return false
}
