package sim_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

// checkAnswers holds every call to promise 1: it works while its client reaches
// one copy. It holds plain reads to promise 7: a dead server costs no waiting.
func (r *run) checkAnswers(k *key) {
	for _, c := range k.calls {
		switch {
		case c.to >= c.client.ended || c.op == "Set in a hurry" || c.is(loads):
		case errors.Is(c.err, highread.ErrUnknownOutcome):
			if !slices.ContainsFunc(c.copies, func(s *server) bool { return !r.steady(s, c.span) || s.lost(k, c.span) }) &&
				!r.allow(spuriousUnknown, c.racedWithSet() && r.emptiedLeader(c)) {
				r.report(blame(1, "an unknown outcome, though no copy failed", c))
			}
		case c.failed():
			moved := *c
			if moved.copies = c.lastCopies; !r.mayFail(c) && (moved.copies == nil || !r.mayFail(&moved)) {
				r.report(blame(1, "a call failed, though a copy was in reach", c))
			}
		case c.op == "Get" && c.to-c.from > r.quick(c) && !r.hindered(c, stops):
			r.report(blame(7, fmt.Sprintf("a read took %v, though no server was silent", c.to-c.from), c))
		}
	}
}

// quick returns the longest that a read may take without having waited for a
// timeout. The first call of a new client makes a dozen round trips or two.
func (r *run) quick(c *call) time.Duration {
	if slices.ContainsFunc(r.faults, func(f *fault) bool { return f.harm == 0 && f.strikes(c.client) && f.overlaps(c.span) }) {
		return 150*ms + 20*shortDelay
	}
	return 150 * ms
}

func (r *run) mayFail(c *call) bool {
	reached := slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool { return !c.client.reaches(s, c.span) || s.unlisted(c.span) })
	switch {
	case len(reached) == 0:
		return true
	case c.isFlush():
		return r.hindered(c, 0) // it needs every key
	case c.is(onLeader) || c.op == "Touch" || c.op == "GetAndTouch" || strings.HasSuffix(c.op, "Async"): // which a read of the leader follows
		return r.allow(allDoubted, errors.Is(c.err, highread.ErrUnavailable) && len(reached) < len(c.copies) && !slices.ContainsFunc(reached, func(s *server) bool { return r.steady(s, c.span) }))
	case c.is(writes):
		return false
	}
	// A read cannot tell that a key is absent from copies that are hinted.
	written := c.key.use != kept || slices.ContainsFunc(c.key.writes, (*call).isFlush) || r.doubtsWholesale(span{0, c.to})
	return r.allow(lostKey, len(reached) < len(c.copies) && written &&
		!slices.ContainsFunc(reached, func(s *server) bool { return r.steady(s, c.span) }))
}

// hindered reports whether a fault came between a call's client and any server,
// leaving out the faults with some of the given harm.
func (r *run) hindered(c *call, except harm) bool {
	return slices.ContainsFunc(r.faults, func(f *fault) bool {
		return f.harm&hinders != 0 && f.harm&except == 0 && f.strikes(c.client) && c.overlaps(span{f.from, f.to + grace})
	})
}

// due returns the time from which a reader must not see what came before a write.
func due(reader, write *call, fault bool) time.Duration {
	if fault && reader.client != write.client {
		return write.to + grace
	}
	return write.to
}

// checkFresh holds every hit to promises 2 and 3. A read is stale if, after the
// write of its value was over, another write began and returned nil in time.
func (r *run) checkFresh(k *key) {
	sources := map[string]*call{}
	for _, c := range k.writes {
		if c.value != "" && c.changes() {
			sources[c.value] = c
		}
	}
	succeeded := slices.DeleteFunc(slices.Clone(k.writes), func(c *call) bool { return !c.succeeded() })
	for _, read := range k.calls {
		if !read.is(reads) || read.saw == "" || read.failed() {
			continue
		}
		source := sourceOf(read, sources)
		if source == nil {
			r.report(blame(4, "a read saw a value that nobody had stored", read))
			continue
		}
		over := source.over()
		if source.is(loads) && !source.failed() && !source.troubled() && r.agreed(source, source.span) {
			over = source.from // a write during a load wins
		}
		later, _ := slices.BinarySearchFunc(succeeded, over+1, func(c *call, from time.Duration) int { return int(c.from - from) })
		for _, write := range succeeded[later:] {
			if write.from > read.from {
				break
			}
			if read.from <= due(read, write, write.troubled() || source.troubled()) || r.unaware(read, write) ||
				r.allow(blindRepair, r.repairedBlindly(read, write)) {
				continue
			}
			promise := 3
			if read.client == write.client {
				promise = 2
			}
			r.report(blame(promise, "stale read", source, write, read))
			break
		}
	}
}

// sourceOf returns the last of the writes that made up what a call saw, or nil if one is unknown.
func sourceOf(read *call, sources map[string]*call) (last *call) {
	for part := range strings.SplitSeq(read.saw, "+") {
		source := sources[part]
		if source == nil || source.from > read.to {
			return nil
		} else if last == nil || source.over() > last.over() {
			last = source
		}
	}
	return last
}

// checkMisses holds every miss to promises 1 and 4, which answering "miss" to
// everything would otherwise keep. A key that was stored, and not removed since, must hit.
func (r *run) checkMisses(k *key) {
	for _, read := range k.calls {
		if !read.is(reads) || read.saw != "" || read.failed() {
			continue
		}
		stored := lastStored(k.writes, read)
		if stored == nil {
			continue
		}
		since := span{stored.from, read.to}
		removed := slices.ContainsFunc(k.writes, func(c *call) bool {
			return c.is(removes) && c.changes() && since.overlaps(span{c.from, c.over()})
		})
		if !removed && !r.allow(lostKey, r.mayBeLost(stored, read)) {
			r.report(blame(1, "a miss, though a copy had the key", stored, read))
		}
	}
}

// lastStored returns the latest of the calls that left a value which read must find.
func lastStored(calls []*call, read *call) *call {
	for _, c := range slices.Backward(calls) {
		if c.to < read.from && c.succeeded() && c.is(stores) && due(read, c, c.troubled()) < read.from {
			return c
		}
	}
	return nil
}

// mayBeLost reports whether no copy is sure to have a key that was stored.
func (r *run) mayBeLost(stored, read *call) bool {
	since := span{stored.from, read.to}
	if stored.key.use != kept {
		return !r.keeps(read, since) || r.unaware(read, stored) // a stale copy may hold a marker
	}
	// Nobody writes it, so its copies are equal. Doubt can cost it only together with the loss of one.
	whole := func(s *server) bool { return !s.lost(read.key, since) && read.client.reaches(s, read.span) }
	if !slices.ContainsFunc(read.copies, func(s *server) bool { return !whole(s) }) {
		return false
	}
	return !slices.ContainsFunc(read.copies, func(s *server) bool { return whole(s) && (r.steady(s, since) || !r.doubtsWholesale(since)) })
}

// doubtsWholesale reports whether a server may have been doubted for keys that nobody wrote.
func (r *run) doubtsWholesale(during span) bool {
	return r.flushedServers(span{0, during.to}) || slices.ContainsFunc(r.faults, func(f *fault) bool {
		return f.from <= during.to && (f.harm&(empties|evicts|moves) != 0 || f.machines != nil && strings.HasPrefix(f.machines[0], "job"))
	})
}
