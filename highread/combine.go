package highread

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/highread-go/memcache/internal/fold"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/serial"
)

// A family is jobs that one call to the fleet can stand in for.
type family uint8

const (
	alone         family = iota // the writes of a lease, and swaps by a CAS, which need their own tokens
	overwrites                  // Set and Delete
	conditionals                // Add, Replace, Append, the counters and the writes by token
	refills                     // Adds that leave no hint, and may go to the gutter
	invalidations               // the last does what all would
	touches                     // likewise
	looks                       // reads of the leader
	gutterLooks                 // those that may go to the gutter
)

// shares gathers a family into one turn. Calls that are all still waiting have no
// order that a caller could know of, so they may pass each other. None passes a
// job whose caller may have gone on.
func shares(first, later job) serial.Choice {
	switch {
	case first.family() == alone || later.family() == alone:
		return serial.Block
	case first.family() == later.family():
		return serial.Join
	case later.base().async:
		return serial.Block
	}
	return serial.Yield
}

// A turn is jobs of one family, which are done in order, as many at a time as is sound.
type turn struct {
	client *Client
	jobs   []job
	// singly is how many of them must go one by one, to find whose fault an error was.
	singly int
	// valueless is set once reading the value has proved to be of no use.
	valueless bool
}

// step ends the first jobs, at least one, and returns them.
func (t *turn) step() (ended []job) {
	n := t.dropLeft()
	switch {
	case n > 0:
	case len(t.jobs) == 1 || t.singly > 0:
		first := t.jobs[0].base()
		first.out, first.err = t.client.execute(t.jobs[0])
		n = 1
	default:
		if n = t.combine(); n == 0 {
			return t.step()
		}
	}
	ended, t.jobs, t.singly = t.jobs[:n], t.jobs[n:], max(t.singly-n, 0)
	return ended
}

// dropLeft ends the jobs whose callers have left, moves them to the front, and counts them.
func (t *turn) dropLeft() (n int) {
	for i, j := range t.jobs {
		if j.base().err = j.base().ctx.Err(); j.base().err != nil {
			copy(t.jobs[n+1:], t.jobs[n:i])
			t.jobs[n] = j
			n++
		}
	}
	return n
}

// combine does the first jobs in one call, and returns how many it ended.
func (t *turn) combine() int {
	switch t.jobs[0].family() {
	case overwrites:
		return t.overwrite()
	case conditionals, refills:
		return t.change()
	default:
		return t.doLast()
	}
}

// executeFor does a job on behalf of several callers, so that none of them can cancel it.
func (t *turn) executeFor(j job) (model.Outcome, error) {
	own := j.base().ctx
	j.base().ctx = context.WithoutCancel(own)
	defer func() { j.base().ctx = own }()
	return t.client.execute(j)
}

// doLast gives every job the outcome of the last.
func (t *turn) doLast() int {
	out, err := t.executeFor(t.jobs[len(t.jobs)-1])
	for _, j := range t.jobs {
		j.base().out, j.base().err = out, err
		out.Item.Value = bytes.Clone(out.Item.Value) // each caller owns its value
	}
	return len(t.jobs)
}

// overwrite makes only the last write, which would at once replace the others.
// Only a delete learns whether the key existed, so a run that begins with one ends with one.
func (t *turn) overwrite() int {
	deletes := func(i int) bool { return t.jobs[i].data().Deletes() }
	n := len(t.jobs)
	for deletes(0) && !deletes(n-1) {
		n--
	}
	out, err := t.executeFor(t.jobs[n-1])
	if errors.Is(err, ErrTooLarge) && n > 1 {
		t.singly = n
		return 0
	}
	for i, j := range t.jobs[:n] {
		j.base().out, j.base().err = out, err
		out.Existed = err == nil && !deletes(i)
	}
	return n
}

// maxLosses is how often a rewrite may lose to other clients before the counters
// in it go on in place, where they cannot lose.
const maxLosses = 8

var errAllRefused = errors.New("every write was refused")

// change folds conditional writes into one.
func (t *turn) change() int {
	first := asChange(t.jobs[0])
	all := &changeJob{ticket: ticket{key: first.key, ctx: first.ctx}, gutter: first.gutter}
	all.change = model.Change{
		Creates: first.change.Creates, Unhinted: first.change.Unhinted, Holds: first.change.Holds,
		NeedsValue: !t.valueless && needsValue(t.jobs),
	}
	var plan *fold.Plan
	losses := 0
	all.change.Decide = func(current model.Item) (model.Edit, error) {
		if losses >= min(len(t.jobs), maxLosses) {
			t.valueless = true
		}
		losses++
		plan = t.plan(current, all.change.NeedsValue && !t.valueless)
		if edit, ok := plan.Edit(); ok {
			return edit, nil
		}
		return model.Edit{}, errAllRefused
	}
	out, err := t.executeFor(all)
	jobs := t.jobs
	if plan != nil {
		jobs, t.valueless = jobs[:plan.Len()], t.valueless || all.change.NeedsValue && plan.Len() == 1
	}
	if len(jobs) > 1 && (errors.Is(err, ErrTooLarge) || errors.Is(err, ErrNotNumber) && !allCount(jobs)) {
		t.singly = len(jobs) // nothing has been applied
		return 0
	}
	for i, j := range jobs {
		own := j.base()
		if err != nil && !errors.Is(err, errAllRefused) {
			own.out, own.err = out, err
		} else if own.out.Item.Value, own.err = plan.Result(i, out.Item.Value); own.err == nil {
			own.out.Missed, own.out.Cause = out.Missed, out.Cause
		}
	}
	return len(jobs)
}

// asChange is for the jobs of the conditional families.
func asChange(j job) *changeJob {
	change, _ := j.(*changeJob)
	return change
}

func (t *turn) plan(current model.Item, hasValue bool) *fold.Plan {
	key := t.jobs[0].base().key
	plan := fold.New(current, hasValue, func(size int, flags uint32) bool { return t.client.fleet.CheckSize(key, size, flags) == nil })
	for _, j := range t.jobs {
		if !plan.Add(asChange(j).decideUnlessLeft) {
			break
		}
	}
	return plan
}

func (j *changeJob) decideUnlessLeft(current model.Item) (model.Edit, error) {
	if err := j.ctx.Err(); err != nil {
		return model.Edit{}, err
	}
	return j.change.Decide(current)
}

// needsValue reports whether jobs fold only if the value is known, which costs a round trip.
func needsValue(jobs []job) bool {
	inPlace := meta.Get
	for _, j := range jobs {
		switch op := j.data().Op; {
		case asChange(j).adds: // it is refused wherever there is a value to know
		case inPlace == meta.Get && op == meta.Set:
		case inPlace == meta.Get:
			inPlace = op
		case op != inPlace || op == meta.Decrement:
			return allCount(jobs)
		}
	}
	return false
}

func allCount(jobs []job) bool {
	return !slices.ContainsFunc(jobs, func(j job) bool { return j.data().Op != meta.Increment && j.data().Op != meta.Decrement })
}
