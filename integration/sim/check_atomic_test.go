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

// A state is the values that a key may have, sorted and with a comma between.
// There are several only after a write that failed, or a possible loss. An empty
// value is an absent key.
type state string

// anything is the state beyond the limits. The next whole value ends it.
const anything state = "?"

// A step is a conditional command, and the limits that apply to it.
type step struct {
	*call
	mayBeLost bool // the key may have been lost before it
	unbound   bool // it may have had a leader of its own
}

// checkAtomic holds a key's conditional commands to promise 5: their history is linearizable.
func (r *run) checkAtomic(k *key) {
	var history []porcupine.Operation
	for i, c := range k.calls {
		if !c.is(onLeader) && !c.is(writes) || c.failed() && !c.is(writes) {
			continue
		}
		s := r.stepOf(c, k.calls[:i])
		history = append(history, porcupine.Operation{Input: s, Call: int64(c.from), Return: int64(c.over())})
	}
	// A budget of steps, where a timeout would make the result depend on the machine.
	budget := 2_000_000
	model := porcupine.Model{
		Init: func() any { return state("") },
		Step: func(before, input, _ any) (bool, any) {
			if budget--; budget < 0 {
				return true, anything
			}
			after, ok := input.(step).next(before.(state))
			return ok, after
		},
	}
	result, info := porcupine.CheckOperationsVerbose(model, history, 0)
	if budget < 0 {
		r.allowed["too-many-orders"]++
	} else if result != porcupine.Ok {
		r.report(blame(5, "no order of the conditional commands explains the last of these", unexplained(history, info)...))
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

func (r *run) stepOf(c *call, earlier []*call) step {
	s := step{call: c, unbound: r.allow(disputedLeader, r.disputed(c))}
	if slices.ContainsFunc(c.key.writes, func(other *call) bool { return other.isFlush() && c.overlaps(span{other.from, other.over()}) }) {
		s.unbound = true // a Flush is not atomic
		return s
	}
	since := span{0, c.to}
	for _, write := range slices.Backward(earlier) {
		if !write.changes() {
			continue
		}
		s.unbound = s.unbound || r.unaware(c, write) || r.allow(firstSecond, r.tooSoon(c, write))
		if write.succeeded() && write.to < c.from {
			since.from = write.from
			break
		}
	}
	s.mayBeLost = r.allow(lostKey, !r.keeps(c, since))
	return s
}

// tooSoon reports whether a call comes within a second of a write that it has no
// way to learn of: no copy that they share has a hint for it to find.
func (r *run) tooSoon(c, write *call) bool {
	since := span{write.from, c.to}
	return c.client != write.client && write.troubled() && c.from <= due(c, write, true) && !slices.ContainsFunc(write.holders(), func(s *server) bool {
		return c.client.reaches(s, c.span) && write.client.reaches(s, write.span) && !s.forgot(write, c.to) && !s.suffered(moves, nil, since)
	})
}

// next returns the state after the step, and whether the step can follow before.
func (s step) next(before state) (state, bool) {
	switch {
	case s.isFlush() && s.succeeded() && !s.troubled() && !slices.ContainsFunc(s.key.writes, func(other *call) bool {
		return other != s.call && other.changes() && s.overlaps(span{other.from, other.over()})
	}):
		return "", true
	case s.unbound && s.changes():
		return anything, true
	case s.unbound:
		return before, true
	case before == anything:
		return s.afterAnything(), true
	}
	values := strings.Split(string(before), ",")
	if s.mayBeLost {
		values = append(values, "")
	}
	var after []string
	for _, value := range values {
		switch next, refusal := s.apply(value); {
		case s.failed():
			after = append(after, value, next)
		case s.err == nil && refusal == nil && (!s.counts() || next == s.saw):
			after = append(after, next)
		case s.err != nil && errors.Is(s.err, refusal),
			errors.Is(s.err, highread.ErrConflict) && value != "": // a token also ends with its leader
			after = append(after, value)
		}
	}
	if len(after) > 0 && !s.changes() {
		after = values // only a write settles which of several it is
	}
	slices.Sort(after)
	if after = slices.Compact(after); len(after) > 64 {
		return anything, true
	}
	return state(strings.Join(after, ",")), len(after) > 0
}

func (s step) afterAnything() state {
	switch {
	case !s.succeeded():
		return anything
	case s.counts():
		return state(s.saw)
	case s.is(extends):
		return anything
	}
	return state(s.value)
}

func (s step) counts() bool { return s.op == "Increment" || s.op == "Decrement" }

// apply is what one memcached would do: the next value, or the refusal.
func (s step) apply(value string) (string, error) {
	switch {
	case s.counts() && value != "":
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return value, highread.ErrNotNumber
		} else if s.op == "Decrement" {
			return fmt.Sprint(max(n, 1) - 1), nil
		}
		return fmt.Sprint(n + 1), nil
	case s.counts(), s.op == "Add" && value == "", s.op == "Replace" && value != "":
		return s.value, nil
	case s.op == "Append" && value != "":
		return value + "+" + s.value, nil
	case s.op == "Prepend" && value != "":
		return s.value + "+" + value, nil
	case s.op == "Add", s.op == "Replace", s.is(extends):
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
