package sim_test

import (
	"slices"
	"strings"
	"time"
)

// judge checks the history, once the world has ended.
func (r *run) judge() {
	r.ledger.close(r.servers)
	for _, c := range r.clients {
		r.byHost[c.name] = c
	}
	for _, k := range r.keys {
		for _, c := range k.calls {
			r.callsOf[c.client] = append(r.callsOf[c.client], c)
		}
	}
	for _, k := range r.keys {
		r.index(k)
		r.checkLedger(k, r.endedAt, k.final)
		r.checkKey(k)
	}
	r.checkOutages()
	slices.SortStableFunc(r.problems, func(a, b problem) int { return a.promise - b.promise })
}

func (r *run) checkKey(k *key) {
	for _, c := range k.calls {
		if c.is(loads) {
			continue // its Fetch answers for it
		}
		r.checkAnswer(c)
		if c.is(reads) && !c.failed() {
			c.limitedBy(r.unfinished(c))
			r.checkFresh(c)
			r.checkFound(c)
		}
	}
	for _, c := range k.touches {
		r.checkTouched(c)
	}
	r.checkAtomic(k)
	r.checkConverged(k)
	r.checkSettled(k)
	r.checkKept(k)
}

// index adds to a key's history what the faults and the ledger say of its writes.
func (r *run) index(k *key) {
	k.writers = map[string][]*call{}
	for _, c := range k.calls {
		c.over = r.over(c)
	}
	for _, c := range k.writes {
		stored := r.storedBy(c)
		// A write whose caller cannot tell has had no effect if no server has had its value.
		c.unseen = (c.failed() || c.is(loads)) && len(stored) == 0 && !c.accompanied()
		c.repeated = r.repeated(c)
		switch {
		case c.counts() && c.failed():
			for _, h := range stored {
				k.writers[h.value] = append(k.writers[h.value], c)
			}
		case c.counts() && c.err == nil:
			k.writers[c.saw] = append(k.writers[c.saw], c)
		case c.value != "" && !c.refused():
			k.writers[c.value] = append(k.writers[c.value], c)
		}
		if c.changes() {
			k.changes = append(k.changes, c)
		}
	}
}

// over returns when a call can no longer take effect. For a write that failed, that
// is when the last of its requests has landed.
func (r *run) over(c *call) time.Duration {
	if !c.failed() {
		return c.to
	}
	over := c.to + 10*ms
	if c.to >= c.client.ended && !c.client.crashed { // a closing client finishes its writes
		over = max(over, c.client.closed)
	}
	for range 2 { // a request that has left a slow link may then wait in a frozen server
		for _, s := range c.copies {
			for _, f := range s.faults {
				if f.harm&hinders != 0 && f.strikes(c.client) && (span{f.from, f.drained()}).overlaps(span{c.from, over}) {
					over = max(over, f.drained())
				}
			}
		}
	}
	return over
}

// storedBy returns the holdings that may be a write's own.
func (r *run) storedBy(c *call) (stored []holding) {
	for _, s := range r.servers {
		for _, h := range r.held(s, c.key, span{c.from, c.over}) {
			own := c.counts() && h.value != "" || slices.Contains(strings.Split(h.value, "+"), c.value) // which for a removal is no value
			if h.from >= c.from && h.by == c.client.name && own {
				stored = append(stored, h)
			}
		}
	}
	return stored
}

// accompanied reports whether the client may have combined a write with another of its own.
func (c *call) accompanied() bool {
	return c.is(onLeader) && !c.is(loads) && slices.ContainsFunc(c.key.writes, func(other *call) bool {
		return other != c && other.client == c.client && other.overlaps(c.span)
	})
}

// repeated reports whether a Set or Delete may have been made twice in a way that
// shows: its leader took it, was lost, and another write came between. Or a Set came late.
func (r *run) repeated(c *call) bool {
	if c.is(onLeader) || c.isFlush() || !c.changes() {
		return false
	}
	raced := slices.ContainsFunc(c.key.writes, func(other *call) bool { return other.client != c.client && other.overlaps(c.span) && !other.refused() })
	if !raced && (c.op != "Delete" || c.found || slices.Max(r.contentsOf(c.copies, c)) == "") {
		return false
	}
	if c.is(stores) && !slices.ContainsFunc(c.key.writes, func(other *call) bool { return other.client != c.client && other.overlaps(c.span) && other.decided() }) {
		return false // no other write can tell
	}
	if r.cameLate(c) {
		return true
	}
	for _, s := range c.copies {
		if r.reaches(c.client, s, c.span) && !r.lost(s, c.key.name, c.span) {
			return false
		}
		if slices.ContainsFunc(r.held(s, c.key, c.span), func(h holding) bool {
			return h.from > c.from && h.by == c.client.name && h.value == c.value && (c.value != "" || h.marker)
		}) {
			return true
		}
	}
	return false
}

// cameLate reports whether a Set reached one copy after another client had deleted its value from another, and was copied from there.
func (r *run) cameLate(c *call) bool {
	first := func(after time.Duration, wanted func(was, is holding) bool) time.Duration {
		found := forever
		for _, s := range c.copies {
			all := r.held(s, c.key, c.span)
			for i, h := range all[1:] {
				if h.from > after && wanted(all[i], h) {
					found = min(found, h.from)
				}
			}
		}
		return found
	}
	deleted := first(c.from, func(was, is holding) bool { return was.value == c.value && is.marker && is.by != c.client.name })
	arrived := first(deleted, func(_, is holding) bool { return is.value == c.value && is.by == c.client.name })
	return c.is(stores) && first(arrived, func(was, is holding) bool { return was.value == "" && is.value == c.value }) != forever
}
