package random_test

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/highread-go/memcache/highread"
)

// An atomicCall is one conditional command and its result. A state is a key's
// value, or empty if it is absent.
type atomicCall struct {
	key, op    string
	old, value string // the state that the caller saw or got, and what it wrote
	err        error
	worker     int
	start, end time.Duration
}

func (c atomicCall) String() string {
	return fmt.Sprintf("worker %d, %v to %v: %s old %q, value %q: %v", c.worker, c.start, c.end, c.op, c.old, c.value, c.err)
}

// atomic runs a conditional command. Promise 5 holds while clients agree on
// which servers are up, so outside calm epochs each client has keys of its own,
// which its workers share. Every client reads, and so repairs, all of them.
func (w *worker) atomic() {
	n := w.random.IntN(atomicKeys * clientCount)
	if w.random.IntN(5) == 0 {
		_, err := w.client.Get(ctx, w.epoch.key("atomic", n))
		w.count(ignoring(highread.ErrMiss, err))
		return
	}
	if !w.epoch.calm {
		n = n/clientCount*clientCount + w.clientID
	}
	key, fresh := w.epoch.key("atomic", n), strconv.Itoa(1+w.random.IntN(1_000_000))
	do := func(op, old, value string, run func(*atomicCall) error) atomicCall {
		call := atomicCall{key: key, op: op, old: old, value: value, worker: w.id, start: w.epoch.now()}
		call.err = run(&call)
		call.end = w.epoch.now()
		w.atomics = append(w.atomics, call)
		w.totals.atomic++
		if isRefusal(call.err) {
			w.count(nil)
		} else {
			w.count(call.err)
		}
		return call
	}
	switch choice := w.random.IntN(10); choice {
	case 0, 1:
		do("Add", "", fresh, func(*atomicCall) error { return w.client.Add(ctx, key, []byte(fresh), 0) })
	case 2:
		do("Replace", "", fresh, func(*atomicCall) error { return w.client.Replace(ctx, key, []byte(fresh), 0) })
	case 3:
		do("Append", "", "7", func(*atomicCall) error { return w.client.Append(ctx, key, []byte("7")) })
	case 4, 5, 6:
		do("Increment", "", "", func(c *atomicCall) error {
			n, err := w.client.Increment(ctx, key, 1)
			c.value = fmt.Sprint(n)
			return err
		})
	case 7:
		do("Update", "", fresh, func(c *atomicCall) error {
			return w.client.Update(ctx, key, 0, func(old []byte, _ bool) ([]byte, error) {
				c.old = string(old)
				return []byte(fresh), nil
			})
		})
	default:
		var item highread.Item
		read := do("GetItem", "", "", func(c *atomicCall) (err error) {
			item, err = w.client.GetItem(ctx, key, highread.WithToken())
			c.old = string(item.Value)
			return err
		})
		if read.err == nil && choice == 8 {
			do("CompareAndSwap", read.old, fresh, func(*atomicCall) error { return w.client.CompareAndSwap(ctx, key, []byte(fresh), 0, item.Token) })
		} else if read.err == nil {
			do("CompareAndDelete", read.old, "", func(*atomicCall) error { return w.client.CompareAndDelete(ctx, key, item.Token) })
		}
	}
}

// isRefusal reports whether err is a command's way of saying that its condition did not hold.
func isRefusal(err error) bool {
	return errors.Is(err, highread.ErrMiss) || errors.Is(err, highread.ErrNotStored) ||
		errors.Is(err, highread.ErrConflict) || errors.Is(err, highread.ErrNotNumber)
}

// apply is what one memcached would do: the next state, or the refusal.
func (c *atomicCall) apply(state string) (string, error) {
	switch {
	case c.op == "Add" && state != "", (c.op == "Replace" || c.op == "Append") && state == "":
		return state, highread.ErrNotStored
	case c.op != "Add" && c.op != "Update" && state == "":
		return state, highread.ErrMiss
	case c.op == "Append":
		return state + c.value, nil
	case c.op == "Increment":
		n, err := strconv.ParseUint(state, 10, 64)
		if err != nil {
			return state, highread.ErrNotNumber
		}
		return fmt.Sprint(n + 1), nil
	case c.op != "Add" && c.op != "Replace" && state != c.old:
		return state, highread.ErrConflict
	case c.op == "GetItem":
		return state, nil
	}
	return c.value, nil
}

// next returns the states that can follow the call.
func (c *atomicCall) next(state string) []any {
	after, refusal := c.apply(state)
	switch {
	case errors.Is(c.err, highread.ErrUnknownOutcome):
		return []any{state, after}
	case c.err == nil && refusal == nil && (c.op != "Increment" || after == c.value):
		return []any{after}
	case c.err == nil:
		return nil
	case errors.Is(c.err, highread.ErrConflict) && state != "": // a token also ends with its leader
		return []any{state}
	case isRefusal(c.err) && !errors.Is(c.err, refusal):
		return nil
	}
	return []any{state}
}

// checkAtomics holds the conditional commands to promise 5: each key's history is linearizable.
func checkAtomics(workers []*worker) (problems []string) {
	specification := porcupine.NondeterministicModel{
		Init: func() []any { return []any{""} },
		Step: func(state, call, _ any) []any { return call.(*atomicCall).next(state.(string)) },
	}
	model := specification.ToModel()
	byKey := map[string][]porcupine.Operation{}
	for _, w := range workers {
		for i := range w.atomics {
			c := &w.atomics[i]
			byKey[c.key] = append(byKey[c.key], porcupine.Operation{ClientId: c.worker, Input: c, Call: int64(c.start), Return: int64(c.end)})
		}
	}
	for key, history := range byKey {
		slices.SortFunc(history, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
		result, info := porcupine.CheckOperationsVerbose(model, history, time.Minute)
		if result == porcupine.Ok {
			continue
		}
		// The offenders are where the longest explanation runs out.
		explained := 0
		for _, partial := range info.PartialLinearizations()[0] {
			explained = max(explained, len(partial))
		}
		problem := fmt.Sprintf("%s: %s; no order explains more than %d calls, which is about here:", key, result, explained)
		for _, op := range history[max(explained-8, 0):min(explained+8, len(history))] {
			problem += fmt.Sprint("\n    ", op.Input)
		}
		problems = append(problems, problem)
	}
	return problems
}
