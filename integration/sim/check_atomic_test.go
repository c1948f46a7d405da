package sim_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/anishathalye/porcupine"

	"github.com/highread-go/memcache/highread"
)

// A state is the values that a key may have, sorted and with a comma between. There
// are several only after a write that may have had no effect. An empty value is an absent key.
type state string

// A step is a write, or a read with a token, and what the ledger says of it.
type step struct {
	*call
	// held is what its sources had meanwhile, and lost says which values it may have failed to find.
	held     []string
	combined bool // so that it may have met a value that they never had
	lost     func(value string) bool
	// stale are the values that a limit lets it build on, whatever came after them.
	stale []string
	// optional is set if it may have had no effect.
	optional bool
	// mayConflict is set if its token may have ended with no change of value.
	mayConflict bool
}

// checkAtomic holds a key's writes and its reads with a token to promise 5: their history is linearizable.
func (r *run) checkAtomic(k *key) {
	var history []porcupine.Operation
	for _, c := range k.calls {
		if !c.changes() && (!c.is(onLeader) || c.failed() || c.is(loads)) {
			continue
		}
		s := r.stepOf(c)
		history = append(history, porcupine.Operation{Input: s, Call: int64(c.from), Return: int64(c.over)})
		if r.excuse(repeatedWrite.when(c.repeated)) {
			s.optional = true
			history = append(history, porcupine.Operation{Input: s, Call: int64(c.from), Return: int64(c.over)})
			c.limitedBy(repeatedWrite)
		}
	}
	// A budget of steps, where a timeout would make the result depend on the machine.
	budget := 200_000
	model := porcupine.Model{
		Init: func() any { return state("") },
		Step: func(before, input, _ any) (bool, any) {
			if budget--; budget < 0 {
				return true, before
			}
			after, ok := input.(step).next(before.(state))
			return ok, after
		},
	}
	if !porcupine.CheckOperations(model, history) {
		budget = 1 << 30
		_, info := porcupine.CheckOperationsVerbose(model, history, 0)
		r.report(blame(5, "no order of the writes explains the last of these", unexplained(history, info)...))
	} else if budget < 0 {
		for _, op := range history {
			op.Input.(step).limitedBy("too-many-orders")
		}
	}
}

// unexplained returns the first call that the longest explanation leaves out, after a few that it has.
func unexplained(history []porcupine.Operation, info porcupine.LinearizationInfo) (calls []*call) {
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) || len(order) == len(longest) && slices.Compare(order, longest) < 0 {
			longest = order
		}
	}
	for _, i := range longest[max(len(longest)-3, 0):] {
		calls = append(calls, history[i].Input.(step).call)
	}
	first := -1
	for i, op := range history {
		if !slices.Contains(longest, i) && (first < 0 || op.Return < history[first].Return) {
			first = i
		}
	}
	return append(calls, history[first].Input.(step).call)
}

func (r *run) stepOf(c *call) step {
	k := c.key
	s := step{call: c, optional: c.failed() || c.is(loads) && r.troubled(c) || c.isFlush() && len(k.overlapping(c)) > 0}
	if s.blind() {
		return s
	}
	s.held, s.combined = append(r.contents(c), ""), k.shared(c)
	c.limitedBy(r.unfinished(c))
	for _, value := range s.held {
		if l := r.buildsOn(c, value); l != "" {
			s.stale = append(s.stale, value)
			// A Delete says only whether the key was there, which an old value of a key that is there cannot change.
			c.limitedBy(l.when(c.op != "Delete" || value == "" || k.storedBefore(c) == nil))
		}
	}
	having, lost := r.having(c), map[string]bool{}
	mustFind := len(having) > 0 && r.hidden(c, having) == ""
	s.lost = func(value string) bool {
		if _, known := lost[value]; !known {
			keeping := r.keeping(c, value)
			lost[value] = !mustFind && r.everHeld(k, value) && (len(keeping) == 0 || r.hidden(c, keeping) != "")
		}
		return lost[value]
	}
	for _, value := range r.contentsOf(c.copies, c) {
		if source := k.sourceOf(value, c.to); source != nil && source != c && !k.outdated(value, c.from) && s.lost(value) {
			if keeping := r.keeping(c, value); len(keeping) > 0 {
				c.weigh(r.hidden(c, keeping), r.unusable(c, keeping))
			}
		}
	}
	s.mayConflict = errors.Is(c.err, highread.ErrConflict) && r.tokenMayEnd(c)
	return s
}

// buildsOn returns the limit under which a call may take a value for the key's latest, though it is not.
func (r *run) buildsOn(c *call, value string) limit {
	if value == "" {
		for _, write := range slices.Concat(c.key.lastWrites(c.from), c.key.lastWrites(c.to)) {
			if l := r.believes(c, "", write); l != "" && !write.is(removes) {
				return l
			}
		}
		return ""
	}
	forbids, allows := r.staleness(c, value)
	source := c.key.sourceOf(value, c.to)
	if forbids != nil || allows != "" || source == nil || source == c {
		return allows
	}
	// Two writes that cannot see each other have no order.
	for _, write := range slices.Concat(c.key.overlapping(c), c.key.overlapping(source)) {
		if write != source && write != c && write.from <= c.to {
			if l := r.believes(c, value, write); l != "" {
				return l
			}
		}
	}
	return ""
}

// keeping returns the copies that had a value when a call began, or got it from a write in flight, and did not lose it.
func (r *run) keeping(c *call, value string) []*server {
	during := c.span
	source := c.key.sourceOf(value, c.to)
	if source != nil {
		during.to = max(during.to, source.to)
	}
	return slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool {
		return r.lost(s, c.key.name, during) || !slices.ContainsFunc(r.held(s, c.key, during), func(h holding) bool {
			return h.value == value && !h.brief() && (h.from <= c.from || source != nil && source.overlaps(c.span) && h.by == source.client.name)
		})
	})
}

func (r *run) everHeld(k *key, value string) bool {
	return slices.ContainsFunc(r.servers, func(s *server) bool {
		return slices.ContainsFunc(r.held(s, k, span{0, forever}), func(h holding) bool { return h.value == value })
	})
}

// tokenMayEnd reports whether anything happened to a key, or its copies, between a read and the swap that followed.
func (r *run) tokenMayEnd(c *call) bool {
	both := *c
	both.from = c.since
	return r.troubled(&both) || slices.ContainsFunc(c.key.overlapping(&both), func(other *call) bool { return other != c }) ||
		slices.ContainsFunc(c.copies, func(s *server) bool {
			doubted, _ := r.doubted(&both, s)
			return doubted || len(r.held(s, c.key, both.span)) > 1 || s.suffered(moves, nil, both.span)
		})
}

// blind reports whether the step's result owes nothing to what the key held.
func (s step) blind() bool { return !s.decided() }

// next returns the state after the step, and whether the step can follow before.
func (s step) next(before state) (state, bool) {
	values := strings.Split(string(before), ",")
	var after []string
	if s.optional {
		after = slices.Clone(values)
	}
	if s.blind() {
		return newState(append(after, s.value)), true
	}
	lost := slices.ContainsFunc(values, func(value string) bool { return value != "" && s.lost(value) })
	if !s.optional && !s.combined {
		values = slices.DeleteFunc(values, func(value string) bool { return !slices.Contains(s.held, value) })
	}
	if values = append(values, s.stale...); lost {
		values = append(values, "")
	}
	for _, value := range values {
		switch next, refusal := s.apply(value); {
		case s.optional:
			after = append(after, next)
		case s.err == nil && refusal == nil && (!s.counts() || next == s.saw):
			after = append(after, next)
		case s.err != nil && errors.Is(s.err, refusal), s.mayConflict && value != "":
			after = append(after, value)
		}
	}
	if !s.changes() {
		return before, len(after) > 0 // only a write settles which of several it is
	}
	return newState(after), len(after) > 0
}

func newState(values []string) state {
	slices.Sort(values)
	return state(strings.Join(slices.Compact(values), ","))
}

func (c *call) counts() bool { return c.op == "Increment" || c.op == "Decrement" }

// apply is what one memcached would do: the next value, or the refusal.
func (s step) apply(value string) (string, error) {
	switch {
	case s.op == "Delete" && s.found != (value != "") && !s.optional:
		return value, highread.ErrConflict // which no Delete returns
	case s.op == "Delete", s.op == "Invalidate":
		return "", nil
	case s.counts() && value != "":
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return value, highread.ErrNotNumber
		} else if s.op == "Decrement" {
			return fmt.Sprint(max(n, 1) - 1), nil
		}
		return fmt.Sprint(n + 1), nil
	case s.counts(), (s.op == "Add" || s.is(loads)) && value == "", s.op == "Replace" && value != "":
		return s.value, nil
	case s.op == "Append" && value != "":
		return value + "+" + s.value, nil
	case s.op == "Prepend" && value != "":
		return s.value + "+" + value, nil
	case s.op == "Add", s.op == "Replace", s.is(extends | loads):
		return value, highread.ErrNotStored
	case s.op != "Update" && value == "":
		return value, highread.ErrMiss
	case value != s.saw:
		return value, highread.ErrConflict
	case s.is(writes):
		return s.value, nil
	}
	return value, nil
}
