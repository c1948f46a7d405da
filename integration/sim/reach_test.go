package sim_test

import (
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/testbed/memnet"
)

// This file says which copies a client could use: those that it reached, and had no cause to doubt.

// suffered reports whether a fault with some of this harm struck the server, for one client or, if that is nil, for any.
func (s *server) suffered(h harm, c *client, during span) bool {
	return slices.ContainsFunc(s.faults, func(f *fault) bool {
		return f.harm&h != 0 && during.overlaps(f.span) && (c == nil || f.strikes(c))
	})
}

// unlisted reports whether some list of servers in use has left the server out.
func (s *server) unlisted(during span) bool { return slices.ContainsFunc(s.absences, during.overlaps) }

// links returns what the fault does to a perfect link.
func (f *fault) links() (there, back memnet.Link) {
	if f.impair != nil {
		f.impair(&there, &back)
	}
	return there, back
}

// drained returns when the last request that the fault held up has been answered.
func (f *fault) drained() time.Duration {
	const roundTrips, retransmissions = 30 * ms, 400 * ms
	there, back := f.links()
	if there.Loss > 0 {
		return f.to + roundTrips + retransmissions
	}
	return f.to + roundTrips + there.Delay + back.Delay
}

// gaps returns the times for which a client may have been unable to use a server. Each
// lasts from a fault until the client uses the server again, or its backoff must be over.
func (r *run) gaps(c *client, s *server) []span {
	gaps, known := r.knownGaps[route{c.name, s}]
	if known {
		return gaps
	}
	for _, f := range s.faults {
		if f.harm&hinders == 0 || !f.strikes(c) || f.to < r.born[c] {
			continue
		}
		gaps = append(gaps, span{max(f.from, r.born[c]), f.drained()})
		// Pauses double, so none is longer than all the trouble before it.
		gap := &gaps[len(gaps)-1]
		probed := r.next(c, s, anything, gap.to)
		found := min(probed+second/2, 2*gap.to-gaps[0].from+second)
		if r.silenced(c, span{min(probed, found), found}) { // it asks all the others before it believes this one
			found += 5 * second / 2
		}
		gap.to = min(r.next(c, s, anyKey, r.callsOver(c, gap.to)), found)
	}
	r.knownGaps[route{c.name, s}] = gaps
	return gaps
}

// callsOver returns when the calls that a client had in flight at some time had returned.
// One of those may still use a server that the client has since marked down.
func (r *run) callsOver(c *client, at time.Duration) time.Duration {
	over := at
	for _, one := range r.callsOf[c] {
		if one.from < at && one.is(writes|onLeader) {
			over = max(over, one.to)
		}
	}
	return over
}

func (r *run) reaches(c *client, s *server, during span) bool {
	return !slices.ContainsFunc(r.gaps(c, s), during.overlaps)
}

// reached returns those of the servers that a call's client reached all through it.
func (r *run) reached(c *call, servers []*server) []*server {
	return slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return !r.reaches(c.client, s, c.span) })
}

// silenced reports whether a fault may have kept any running server from answering a client.
func (r *run) silenced(c *client, during span) bool {
	return slices.ContainsFunc(r.faults, func(f *fault) bool {
		return f.harm&hinders != 0 && f.harm&stops == 0 && during.overlaps(span{f.from, f.to + grace}) && f.strikes(c) && during.from <= f.drained()
	})
}

// cutOff reports whether no answer of a server's can have come to a call. A fault let
// nothing through, and either it lasts or the client's next probe is not yet due.
func (r *run) cutOff(c *call, s *server) bool {
	return !r.reaches(c.client, s, span{c.to, c.to}) && slices.ContainsFunc(s.faults, func(f *fault) bool {
		if f.harm&hinders == 0 || f.from > c.from-shortDelay || !f.strikes(c.client) {
			return false
		}
		if f.to < c.to && (f.to >= c.from || min(r.next(c.client, s, anything, f.to+shortDelay), r.next(c.client, s, anyKey, f.to)) <= c.to) {
			return false // a reply that was held up may have come, or a new one
		}
		there, back := f.links()
		return f.to >= r.born[c.client] && (f.impair == nil || there.Reject || there.Drop || back.Drop)
	})
}

// missed reports whether a write had cause to miss a server.
func (r *run) missed(write *call, s *server) bool {
	if !slices.Contains(write.copies, s) {
		return slices.Contains(r.everyCopy(write.key, forever), s)
	}
	return !r.reaches(write.client, s, write.span)
}

// troubled reports whether a fault came between a call and a copy of its key.
func (r *run) troubled(c *call) bool { return len(r.reached(c, c.copies)) < len(c.copies) }

// everyCopy returns the servers on which any list so far has put a key.
func (r *run) everyCopy(k *key, by time.Duration) (copies []*server) {
	for _, o := range r.rollouts {
		if o.began <= by {
			copies = append(copies, o.copies[k]...)
		}
	}
	return copies
}

// doubted reports whether a call's client may doubt a copy, and whether equal copies
// would not settle that. A server must hold the doubt, and a fault must have given
// cause for it, so a client gains nothing by doubting more.
func (r *run) doubted(c *call, s *server) (doubted, void bool) {
	k := c.key
	if slices.ContainsFunc(r.held(s, k, c.span), func(h holding) bool { return h.reserved && h.by != c.client.name }) {
		doubted = true
	}
	consider := func(doubts []*doubt, hasCause func(*doubt) bool) {
		for _, d := range doubts {
			if !void && r.mayKnow(c, d, doubts) && (!d.unsure || r.mayBeContradicted(c, s)) && hasCause(d) {
				doubted, void = true, void || d.void
			}
		}
	}
	consider(r.doubts[s], func(d *doubt) bool {
		if d.list != "" {
			void = void || r.passedBy(k, s, c.to)
			return void || r.mayLackList(c, d)
		}
		return r.mayHaveLostHints(s, min(c.to, d.to))
	})
	consider(r.hints[place{s, k.name}], func(d *doubt) bool {
		return d.whole && s.suffered(hinders, nil, span{0, c.to}) || r.mayHaveMissed(k, s, c.to) || r.passedBy(k, s, c.to) || r.mayHaveLostHints(s, c.to)
	})
	return doubted || r.doubtsAlone(c, s) || r.withholds(c, s), void
}

func (r *run) lostRecord(s *server, during span) bool {
	return r.lost(s, keys.Journal, during) || r.lost(s, keys.Status, during)
}

// hasRead reports whether a call's client had read the record that holds a doubt, as it was at some time or later.
func (r *run) hasRead(c *call, d *doubt, asOf time.Duration) bool {
	read := r.next(c.client, d.holder, d.item, asOf)
	return read+shortDelay < c.from && r.reaches(c.client, d.holder, span{read, read + shortDelay})
}

// asksAt returns a time by which a call had not yet heard from any copy. A new client's first call polls until then.
func (r *run) asksAt(c *call) time.Duration {
	if slices.ContainsFunc(r.callsOf[c.client], func(other *call) bool { return other.to < c.from }) {
		return c.from - shortDelay
	}
	at := c.to
	for _, s := range c.copies {
		at = min(at, r.next(c.client, s, anyKey, c.from))
	}
	return at
}

// mayLackList reports whether a call's client may have read a status that names a list, and have looked in vain for the list.
func (r *run) mayLackList(c *call, d *doubt) bool {
	read := r.next(c.client, d.holder, keys.Status, d.from)
	return read <= c.to && !r.hasList(c.client, d.list, max(r.asksAt(c), read+shortDelay))
}

// hasList reports whether a client has had the content of a list by some time. Until then any key may be elsewhere.
func (r *run) hasList(c *client, item string, by time.Duration) bool {
	first := r.rollouts[0]
	if len(c.calledAt) > 0 { // a list that it left before its first call was never its own
		first = r.rolloutOf(c, min(by, c.calledAt[0]))
	}
	return slices.ContainsFunc(r.listed[c], func(a adoption) bool { return a.item == item && a.at <= by+shortDelay && a.began >= first.began }) ||
		slices.ContainsFunc(r.servers, func(s *server) bool {
			sent := r.next(c, s, item, 0)
			return sent <= by && r.reaches(c, s, span{sent, sent + shortDelay})
		})
}

// mustDoubt reports whether a call's client must know of a doubt about a copy. It may still believe
// what it stored there itself, or have read a backlog and found that the key is not in it.
func (r *run) mustDoubt(c *call, s *server) bool {
	return slices.ContainsFunc(r.doubtsHeld(c, s), func(d *doubt) bool {
		known := d.from+grace < c.from && r.reaches(c.client, d.holder, c.span) || d.item == keys.Journal && r.hasRead(c, d, d.from) && !r.settledElsewhere(c, s, d)
		return d.list == "" && !d.whole && !d.unsure && known && slices.Contains(c.copies, d.holder) && (d.holder == s || !r.lost(s, keys.Journal, span{d.from, c.to}))
	}) && !slices.ContainsFunc(r.held(s, c.key, span{0, c.from}), func(h holding) bool {
		return h.by == c.client.name && h.value == r.heldAt(s, c.key, c.from).value
	})
}

// settledElsewhere reports whether a hint's holder is out of reach, and the copy has been compared since for another journal's hint.
func (r *run) settledElsewhere(c *call, s *server, d *doubt) bool {
	return !r.reaches(c.client, d.holder, span{d.from, c.to}) && slices.ContainsFunc(r.hints[place{s, c.key.name}], func(other *doubt) bool {
		return !other.lost && d.from < other.to && other.to <= c.to
	})
}

// doubtsHeld returns the doubts about a copy that the servers held all through a call.
func (r *run) doubtsHeld(c *call, s *server) []*doubt {
	return slices.DeleteFunc(slices.Concat(r.doubts[s], r.hints[place{s, c.key.name}]), func(d *doubt) bool {
		return d.from > c.from || d.to <= c.to || d.unsure && !r.isContradicted(c, s) || d.list != "" && !r.passedBy(c.key, s, c.to) && r.hasList(c.client, d.list, c.to)
	})
}

// unusable reports whether it is certain that none of some copies should serve a call:
// each was cut off or held in doubt, and they could not all be found equal when it began.
func (r *run) unusable(c *call, copies []*server) bool {
	start := *c
	start.to = c.from
	mayMatch := r.mayAgree(&start) && !slices.ContainsFunc(c.copies, func(s *server) bool {
		return r.cutOff(c, s) || slices.ContainsFunc(r.doubtsHeld(c, s), func(d *doubt) bool { return d.void })
	})
	return !mayMatch && !slices.ContainsFunc(copies, func(s *server) bool { return !r.cutOff(c, s) && len(r.doubtsHeld(c, s)) == 0 && !r.mustWithhold(c, s) })
}

// sources returns the copies from which a call may take a value. Doubted ones count only if all may be found equal.
func (r *run) sources(c *call) []*server {
	if c.sources == nil {
		c.sources = slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool { return r.cutOff(c, s) })
		if len(c.sources) < len(c.copies) || !r.mayAgree(c) {
			c.sources = slices.DeleteFunc(c.sources, func(s *server) bool { return r.mustDoubt(c, s) })
		}
	}
	return c.sources
}

// mayAgree reports whether there is a value that every copy had at some time during a call.
func (r *run) mayAgree(c *call) bool {
	return slices.ContainsFunc(r.held(c.copies[0], c.key, c.span), func(first holding) bool {
		return first.value != "" && !slices.ContainsFunc(c.copies, func(s *server) bool {
			return !slices.ContainsFunc(r.held(s, c.key, c.span), func(h holding) bool { return h.value == first.value })
		})
	})
}

// agree reports whether every copy had one value, with one expiry, all through a call.
func (r *run) agree(c *call) bool {
	first := r.heldAt(c.copies[0], c.key, c.from)
	return !slices.ContainsFunc(c.copies, func(s *server) bool {
		return slices.ContainsFunc(r.held(s, c.key, c.span), func(h holding) bool {
			if h.from > c.from && h.by == c.client.name && (c.is(writes) || h.value == first.value) {
				return false // its own doing
			}
			return h.value != first.value || (min(h.expires, forever)-min(first.expires, forever)).Abs() > 3*second
		})
	})
}

// mayKnow reports whether a call's client may be acting on a doubt. It can come to one
// just before it is stored, and keeps it until it has read that the doubt was settled.
func (r *run) mayKnow(c *call, d *doubt, others []*doubt) bool {
	switch {
	case c.to < d.from:
		return c.to >= d.from-10*shortDelay || c.to >= d.from-grace && d.by == c.client.name
	case r.born[c.client] > d.to || !d.lost && d.item == keys.Journal && r.hasRead(c, d, d.to):
		return false
	case !d.lost && d.item == keys.Status && r.next(c.client, d.holder, keys.Status, d.to) < r.reviewedAsOf(c):
		return false
	case c.from <= d.to+grace:
		return true
	case !d.lost:
		return slices.ContainsFunc(r.gaps(c.client, d.holder), func(gap span) bool { return gap.from <= d.to+grace && c.from <= gap.to+grace })
	}
	// It stores a lost one again soon after it finds it gone, or leaves that to others if it only reads.
	soon := grace
	if c.client.readOnly {
		soon = 6 * second
	}
	if read := r.next(c.client, d.holder, d.item, d.to); read+soon < c.from && r.reaches(c.client, d.holder, span{read, c.from}) {
		return false
	}
	return !slices.ContainsFunc(others, func(again *doubt) bool { return again.from > d.to && again.from < c.from })
}

// mayHaveMissed reports whether a fault has given cause for a hint about a copy.
func (r *run) mayHaveMissed(k *key, s *server, by time.Duration) bool {
	cause := func(c *call) bool { return c.from <= by && (c.failed() || r.missed(c, s)) }
	return slices.ContainsFunc(k.writes, cause) || slices.ContainsFunc(k.touches, cause)
}

// passedBy reports whether some list so far has not put a key on a server.
func (r *run) passedBy(k *key, s *server, by time.Duration) bool {
	return slices.ContainsFunc(r.rollouts, func(o *rollout) bool { return o.began <= by && !slices.Contains(o.copies[k], s) })
}
