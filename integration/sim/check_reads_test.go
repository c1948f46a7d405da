package sim_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread"
)

// checkAnswer holds a call to promise 1: it works while its client reaches one
// copy. It holds a plain read to promise 7: a dead server costs no waiting.
func (r *run) checkAnswer(c *call) {
	l := r.mayFail(c)
	if errors.Is(c.err, highread.ErrUnavailable) && c.lastCopies != nil {
		moved := *c
		moved.copies = c.lastCopies
		l = cmp.Or(l, r.mayFail(&moved))
	}
	if errors.Is(c.err, highread.ErrUnknownOutcome) {
		l = cmp.Or(clientEnded.when(c.to >= c.client.ended), r.mayNotKnow(c))
	}
	switch {
	case c.op == hurriedSet && errors.Is(c.err, context.DeadlineExceeded):
	case c.failed():
		c.weigh(l, r.mustFail(c))
		if !r.excuse(l) {
			r.report(blame(1, "a call failed, though no fault explains it", c))
		}
	case c.op == "Get" && c.to-c.from > r.quick(c) && !r.silenced(c.client, c.span):
		r.report(blame(7, fmt.Sprintf("a read took %v, though no server was silent", c.to-c.from), c))
	}
}

// mustFail reports whether an error is what the promises prescribe for a call, by what
// was so at the time: a copy was cut off, and each of the others was too, or was held in doubt.
func (r *run) mustFail(c *call) bool {
	up := slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool { return r.cutOff(c, s) })
	if len(up) == len(c.copies) || !errors.Is(c.err, highread.ErrUnavailable) {
		return false
	}
	return !slices.ContainsFunc(up, func(s *server) bool {
		return !c.needsTrust() || !r.mustWithhold(c, s) && !slices.ContainsFunc(slices.Concat(r.doubts[s], r.hints[place{s, c.key.name}]), func(d *doubt) bool {
			return d.overlaps(c.span) && (d.list == "" || !r.hasList(c.client, d.list, c.from))
		})
	})
}

// quick returns the longest that a read may take without having waited for a
// timeout. The first call of a new client makes a dozen round trips or two.
func (r *run) quick(c *call) time.Duration {
	if slices.ContainsFunc(r.faults, func(f *fault) bool { return f.harm == 0 && f.strikes(c.client) && f.overlaps(c.span) }) {
		return 150*ms + 20*shortDelay
	}
	return 150 * ms
}

// contents returns the different things that a call's sources held. An empty one is no value.
func (r *run) contents(c *call) []string { return r.contentsOf(r.sources(c), c) }

func (r *run) contentsOf(copies []*server, c *call) (values []string) {
	for _, s := range copies {
		for _, h := range r.held(s, c.key, c.span) {
			if !slices.Contains(values, h.value) {
				values = append(values, h.value)
			}
		}
	}
	return values
}

// believes returns the limit under which a call may take a value from a copy, in
// spite of a write. The empty value stands for a marker.
func (r *run) believes(c *call, value string, write *call) limit {
	for _, s := range r.sources(c) {
		for _, h := range r.held(s, c.key, c.span) {
			if h.value != value || value == "" && (!h.marker || h.by == c.client.name) {
				continue
			}
			if l := r.overlooks(c, write, s, h); l != "" {
				return l
			}
		}
	}
	return ""
}

// staleness returns a write that forbids a call to see a value. If only limits
// keep some write from doing so, it returns one of those.
func (r *run) staleness(c *call, value string) (forbids *call, allows limit) {
	for write := range c.key.replacing(value, c.span) {
		l := r.believes(c, value, write)
		if l == "" {
			return write, ""
		}
		allows = cmp.Or(allows, l)
	}
	return nil, allows
}

// checkFresh holds a read to promises 2 and 3. It is stale if, after the write of
// its value was over, another write began and returned nil.
func (r *run) checkFresh(read *call) {
	mayHit := false
	for _, value := range r.contents(read) {
		if value != "" {
			forbids, allows := r.staleness(read, value)
			read.limitedBy(allows)
			mayHit = mayHit || forbids == nil
		}
	}
	if read.op == "Touch" && read.err == nil && !mayHit {
		r.report(blame(3, "a Touch found a key that was gone", read))
	}
	if read.saw == "" {
		return
	}
	source := read.key.sourceOf(read.saw, read.to)
	if source == nil {
		r.report(blame(4, "a read saw a value that nobody had stored", read))
		return
	}
	switch write, allows := r.staleness(read, read.saw); {
	case write == nil && !source.is(loads) && !slices.Contains(r.contents(read), read.saw) && !read.key.shared(read) && !read.key.hasBriefSource(read.saw, read.to):
		r.report(blame(3, "a read believed a doubted copy", source, read))
	case write == nil:
		r.excuse(allows)
	case write.client == read.client:
		r.report(blame(2, "stale read", source, write, read))
	default:
		r.report(blame(3, "stale read", source, write, read))
	}
}

// having returns the copies that had a right value all through a call.
func (r *run) having(c *call) []*server {
	return slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool {
		return !r.hasValue(s, c.key, c.span) || c.key.outdated(r.heldAt(s, c.key, c.from).value, c.from)
	})
}

// checkFound holds a read to promise 1. A key that was stored, and not removed
// since, must hit while some copy has it. If none has, checkKept asks why.
func (r *run) checkFound(read *call) {
	stored, having := read.key.standing(read.span), r.having(read)
	if stored == nil {
		return
	}
	if len(having) == 0 {
		read.limitedBy(expiry.when(slices.ContainsFunc(r.sources(read), func(s *server) bool {
			return slices.ContainsFunc(r.held(s, read.key, read.span), holding.brief)
		})))
		return
	}
	l := r.hidden(read, having)
	read.weigh(l, l != "" && r.unusable(read, having))
	if l == "" {
		l = cmp.Or(r.believes(read, "", stored), r.unfinished(read))
		read.limitedBy(l)
	}
	if !read.hit() && !r.excuse(l) {
		r.report(blame(1, fmt.Sprintf("a miss, though %v had the key", having), stored, read))
	}
}

// checkTouched holds a Touch to its purpose, on every copy that it reached.
func (r *run) checkTouched(c *call) {
	if !c.hit() || len(c.key.overlapping(c)) > 0 {
		return
	}
	for _, s := range r.reached(c, c.copies) {
		if h := r.heldAt(s, c.key, c.to); h.value != "" && r.hasValue(s, c.key, c.span) && (h.expires-c.to-touchTTL).Abs() > 10*second {
			r.report(blame(4, fmt.Sprintf("%v has kept its expiry", s), c))
		}
	}
}
