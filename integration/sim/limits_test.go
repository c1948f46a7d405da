package sim_test

import (
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/keys"
)

// This file is "Where they end" in docs/promises.md. It goes by the faults that
// were made and by the ledger, and never by what a client says of a server.

// A limit is one of the promises' own. The empty one excuses nothing.
type limit string

const (
	firstSecond       limit = "first-second"         // another client's write missed a copy, under a second ago
	failedWrite       limit = "failed-write"         // some copies have it, and some not
	repeatedWrite     limit = "repeated-write"       // a Set or Delete could not learn what became of it
	holdersOutOfReach limit = "holders-out-of-reach" // the client reaches none of the copies that took a write
	blindRepair       limit = "blind-repair"         // such a client has spread the old value
	noRecord          limit = "no-record"            // nothing is left to show that a copy missed a write
	holderRemoved     limit = "holder-removed"       // a new list lacks the only server that took a write
	outOfReach        limit = "out-of-reach"         // no copy answers, or none that has the key
	allDoubted        limit = "all-doubted"          // every copy in reach that has the key is doubted
	unknownOutcome    limit = "unknown-outcome"      // a conditional write's leader failed, or was emptied or hinted
	expiry            limit = "expiry"               // the value is in its last seconds
	clientEnded       limit = "client-ended"         // the call's client exited or crashed under it
)

var allLimits = []limit{
	firstSecond, failedWrite, repeatedWrite, holdersOutOfReach, blindRepair, noRecord, holderRemoved,
	outOfReach, allDoubted, unknownOutcome, expiry, clientEnded,
}

// when returns the limit if it applies, and -deny has not taken it away.
func (l limit) when(applies bool) limit {
	if !applies || *denyFlag != "" && slices.Contains(strings.Split(*denyFlag, ","), string(l)) {
		return ""
	}
	return l
}

// excuse reports whether a limit applies to something that would otherwise be a problem, and counts it.
func (r *run) excuse(l limit) bool {
	if l != "" {
		r.excused[l]++
	}
	return l != ""
}

// grace is how long other clients may take to learn of a missed write.
const grace = second

// unaware returns the limit under which a call may not know that a write missed a copy.
func (r *run) unaware(c, write *call, stale *server) limit {
	if c.client == write.client || !r.missed(write, stale) {
		return ""
	}
	if !slices.Contains(write.copies, stale) {
		return r.unawareOfList(c, write)
	}
	var unreached, removed bool
	since, holders := span{write.from, c.to}, r.holders(write, stale)
	for _, s := range holders {
		switch {
		case !r.reaches(c.client, s, c.span):
			unreached = true
		case s.unlisted(since):
			removed = true
		case !r.lost(s, keys.Journal, since):
			// A conditional command reads the journals first, so it needs no second.
			return firstSecond.when(!c.decided() && c.from <= write.to+grace)
		}
	}
	switch {
	case unreached:
		return holdersOutOfReach.when(true)
	case removed:
		return holderRemoved.when(true)
	case c.from <= write.to+grace:
		return firstSecond.when(true)
	}
	return noRecord.when(len(holders) > 0 && r.unrecorded(write, stale, holders, c.to) && !r.marked(c, write, stale, holders))
}

// holders returns the copies that must have had a write's hint: those that it
// reached for sure, and any other whose journal took one.
func (r *run) holders(write *call, stale *server) []*server {
	return slices.DeleteFunc(slices.Clone(write.copies), func(s *server) bool {
		return s == stale || r.cutOff(write, s) || r.missed(write, s) && !slices.ContainsFunc(r.hints[place{stale, write.key.name}], func(d *doubt) bool {
			return d.holder == s && d.overlaps(write.span)
		})
	})
}

// marked reports whether some server took the marks of all of a write's journals, and has since kept its status and been in a call's reach.
func (r *run) marked(c, write *call, stale *server, holders []*server) bool {
	return slices.ContainsFunc(r.servers, func(keeper *server) bool {
		lacks := func(holder *server) bool {
			return !slices.ContainsFunc(r.marks[stale], func(m *mark) bool {
				return m.in == keeper && m.journal == holder && m.contains(write.to) && r.epochs[m.epoch].contains(write.to)
			})
		}
		since := span{write.from, c.to}
		return !slices.ContainsFunc(holders, lacks) && !r.lost(keeper, keys.Status, since) && !keeper.unlisted(since) && !keeper.suffered(hinders, nil, span{write.to, c.to})
	})
}

// unrecorded reports whether no status need know of a write whose journals are gone.
func (r *run) unrecorded(write *call, stale *server, holders []*server, by time.Duration) bool {
	if !r.hasStatus(stale, write.from) || slices.ContainsFunc(stale.faults, func(f *fault) bool {
		return f.record == keys.Status && f.overlaps(span{write.from, by})
	}) {
		return true
	}
	// The writer tells the status of every server that it reaches, just after the write.
	telling := span{write.from, write.to + grace}
	untold, survivors := 0, 0
	for _, s := range r.servers {
		switch {
		case !slices.Contains(holders, s) && (write.client.ended <= telling.to || !r.reaches(write.client, s, telling) || s.unlisted(telling)):
			untold++
		case !s.suffered(empties, nil, telling):
			survivors++
		}
	}
	return write.client.resting(by) && (untold > 1 || survivors == 0)
}

// unawareOfList is unaware for a write whose list does not put the key on the stale copy.
func (r *run) unawareOfList(c, write *call) limit {
	if !c.decided() && slices.ContainsFunc(r.rollouts, func(o *rollout) bool { return c.overlaps(span{o.began, o.written + grace}) }) {
		return firstSecond.when(true)
	}
	knows := func(s *server) bool {
		return !r.missed(write, s) && r.reaches(c.client, s, c.span) && !r.lost(s, keys.Status, span{write.from, c.to})
	}
	if !slices.ContainsFunc(write.copies, knows) && !slices.ContainsFunc(r.servers, func(s *server) bool { return r.showsOtherList(c, s) }) {
		return holdersOutOfReach.when(true)
	}
	blank := func(at time.Duration) bool {
		return !slices.ContainsFunc(c.copies, func(s *server) bool { return r.hasStatus(s, at) })
	}
	return noRecord.when(slices.ContainsFunc(r.faults, func(f *fault) bool {
		return f.record == keys.Status && f.overlaps(span{write.from, c.to}) && blank(f.from)
	}))
}

// showsOtherList reports whether a call's client reaches a server whose status names another list than its own.
func (r *run) showsOtherList(c *call, s *server) bool {
	own := r.rolloutOf(c.client, c.from).item
	return r.reaches(c.client, s, c.span) && slices.ContainsFunc(r.doubts[s], func(d *doubt) bool { return d.list != "" && d.list != own && d.overlaps(c.span) })
}

// resting reports whether a client has ended, or calls too seldom to be polling every server.
func (c *client) resting(at time.Duration) bool {
	const busy = 12
	before := func(t time.Duration) int { n, _ := slices.BinarySearch(c.calledAt, t); return n }
	return c.ended <= at || before(at)-before(at-2*second) < busy
}

// overlooks returns the limit under which a call may believe what a copy holds, in spite of a write.
func (r *run) overlooks(c, write *call, s *server, h holding) limit {
	if l := r.unaware(c, write, s); l != "" {
		return l
	}
	if h.from < write.from {
		return ""
	}
	// It has come since: it was held up in the network, or has been copied.
	if source := c.key.sourceOf(h.value, h.from); source != nil && source.client.name == h.by {
		if l := r.unaware(c, source, s); l != "" {
			return l
		}
	}
	return blindRepair.when(slices.ContainsFunc(r.servers, func(s *server) bool {
		return slices.ContainsFunc(r.held(s, c.key, span{write.from, h.from}), func(copied holding) bool {
			return copied.from > write.from && copied.value == h.value && copied.marker == h.marker && r.blind(copied, write)
		})
	}))
}

// blind reports whether the client that began a holding may not have known of a write.
func (r *run) blind(h holding, write *call) bool {
	if h.by == "" {
		return false
	}
	repair := r.actOf(h, write.key)
	return slices.ContainsFunc(r.servers, func(s *server) bool { return r.unaware(repair, write, s) != "" })
}

// actOf stands for the work in which a client began a holding.
func (r *run) actOf(h holding, k *key) *call {
	return &call{span: span{h.from - 5*shortDelay, h.from}, client: r.byHost[h.by], key: k, copies: r.everyCopy(k, h.from), effect: onLeader}
}

// hidden returns the limit under which a call may find no value, though the
// copies in having hold one. If it returns none, the call must find it.
func (r *run) hidden(c *call, having []*server) limit {
	reached := r.reached(c, having)
	if len(reached) == 0 {
		return outOfReach.when(true)
	}
	void := false
	for _, s := range reached {
		doubted, isVoid := r.doubted(c, s)
		if !doubted {
			return ""
		}
		void = void || isVoid
	}
	// A conditional command must refuse, unless it can compare every copy, or finds one empty.
	if up := slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool { return r.cutOff(c, s) }); c.is(onLeader) && c.op != "" && len(up) < len(c.copies) &&
		!slices.ContainsFunc(up, func(s *server) bool { return !slices.Contains(having, s) }) {
		return ""
	}
	return allDoubted.when(void || len(reached) < len(c.copies) || !r.agree(c))
}

// mayFail returns the limit under which a call may return an error.
func (r *run) mayFail(c *call) limit {
	reached := slices.DeleteFunc(r.reached(c, c.copies), func(s *server) bool { return s.unlisted(c.span) })
	switch {
	case c.to >= c.client.ended && c.failed():
		return clientEnded.when(true)
	case len(reached) == 0:
		return outOfReach.when(true)
	case c.isFlush(): // it needs every key
		return outOfReach.when(len(r.reached(c, r.servers)) < len(r.servers))
	case !c.needsTrust():
		return ""
	}
	return allDoubted.when(len(reached) < len(c.copies) && !slices.ContainsFunc(reached, func(s *server) bool {
		doubted, _ := r.doubted(c, s)
		return !doubted
	}))
}

// mayNotKnow returns the limit under which a conditional write's outcome may be unknown.
func (r *run) mayNotKnow(c *call) limit {
	during := span{c.since, c.to}
	for _, s := range c.copies {
		if slices.ContainsFunc(s.faults, func(f *fault) bool { return f.harm&stops != 0 && f.from < during.from && during.to < f.to }) {
			continue // it never led
		}
		doubted, _ := r.doubted(c, s)
		emptied := slices.ContainsFunc(r.held(s, c.key, during), func(h holding) bool { return h.from > during.from && h.value == "" && h.expires == forever })
		return unknownOutcome.when(doubted || emptied || !r.reaches(c.client, s, during) || s.suffered(moves, nil, during))
	}
	return ""
}

// unfinished returns the limit under which a call has two right answers.
func (r *run) unfinished(c *call) limit {
	last := slices.DeleteFunc(c.key.lastWrites(c.from), func(write *call) bool { return !write.failed() || write.to >= c.from })
	if len(last) == 0 {
		return ""
	}
	values := slices.DeleteFunc(r.contents(c), func(value string) bool {
		source := c.key.sourceOf(value, c.to)
		return source == nil || source.to >= c.from || c.key.outdated(value, c.from)
	})
	marked := slices.ContainsFunc(r.sources(c), func(s *server) bool {
		return slices.ContainsFunc(r.held(s, c.key, c.span), func(h holding) bool { return h.marker && h.from < c.from })
	})
	return failedWrite.when(len(values) > 1 || len(values) == 1 && marked)
}
