// Package fold turns a run of conditional writes to one key into one edit, and
// works out what each would have returned had they run one after another. It does no I/O.
package fold

import (
	"bytes"
	"math"
	"slices"
	"strconv"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// maxValue bounds a value that is built here, and so the copying.
const maxValue = 64 << 10

// A Plan is the writes so far, as one edit. That is a Set, which the leader makes
// only if its item is unchanged, or else one kind of edit in place.
type Plan struct {
	edit    model.Edit
	item    model.Item // as the next write finds it
	counts  bool       // item has its value, so an exact increment can stand for any counting
	expiry  meta.Expiry
	fits    func(size int, flags uint32) bool
	results []result
}

type result struct {
	err    error
	number []byte // what a counter returns, if the plan knows
	delta  uint64 // otherwise, the edit's delta up to this write
}

// New starts from the leader's item. Given its value, the plan can count both ways.
// The item is never stored anew, which would undo a Touch that comes between.
// The servers take a value if fits accepts it.
func New(current model.Item, hasValue bool, fits func(size int, flags uint32) bool) *Plan {
	return &Plan{edit: model.Edit{Op: meta.Get}, item: current, counts: hasValue, fits: fits}
}

// Add takes one more write, or reports false if that must wait for the plan to be
// carried out. It always takes the first.
func (p *Plan) Add(decide func(model.Item) (model.Edit, error)) bool {
	edit, err := decide(p.item)
	if err != nil {
		p.results = append(p.results, result{err: err})
		return true
	}
	var r result
	switch {
	case edit.Op == meta.Set && !p.inPlace():
		p.store(edit)
		r.number = p.item.Value
	case p.edit.Op == meta.Set && p.rewrite(&edit):
		r.number = p.item.Value
	case p.counts && p.count(&edit):
		r.number = p.item.Value
	case p.extend(&edit):
		r.delta = p.edit.Delta
	default:
		return false
	}
	p.item.Token.CAS = math.MaxUint64 // no caller has a token for this version
	p.results = append(p.results, r)
	return true
}

func (p *Plan) inPlace() bool { return p.edit.Op != meta.Get && p.edit.Op != meta.Set && !p.edit.Exact }

func (p *Plan) store(edit model.Edit) {
	p.edit, p.counts, p.expiry = edit, false, edit.Expiry
	if p.item.Value, p.item.Flags = edit.Value, edit.Flags; edit.Deletes() {
		p.item.Value, p.item.Flags = nil, model.Tombstone
	}
}

// rewrite counts or extends the value that the plan is to store. If that looks wrong, the server is left to judge.
func (p *Plan) rewrite(edit *model.Edit) bool {
	size := len(p.item.Value) + len(edit.Value)
	if size > maxValue || !p.fits(size, p.item.Flags) {
		return false
	}
	whole, err := edit.Whole(&p.item)
	if err == nil {
		whole.Expiry = p.expiry
		p.store(whole)
	}
	return err == nil
}

// count moves the known number. An increment wraps, and so reaches a lower one too.
func (p *Plan) count(edit *model.Edit) bool {
	if edit.Op != meta.Increment && edit.Op != meta.Decrement {
		return false
	}
	from, err := strconv.ParseUint(string(bytes.TrimRight(p.item.Value, " ")), 10, 64)
	if err != nil {
		return false
	}
	to := from + edit.Delta
	if edit.Op == meta.Decrement {
		to = from - min(from, edit.Delta)
	}
	p.edit = model.Edit{Op: meta.Increment, Delta: p.edit.Delta + to - from, Exact: true}
	p.item.Value = strconv.AppendUint(nil, to, 10)
	return true
}

// extend makes an edit part of the one in place. Decrements do not add up: a
// result of zero would not say which of them reached it.
func (p *Plan) extend(edit *model.Edit) bool {
	size := len(p.edit.Value) + len(edit.Value)
	switch {
	case p.edit.Op == meta.Get:
		p.edit, p.counts = *edit, false
	case p.edit.Exact || edit.Op != p.edit.Op || size > maxValue || !p.fits(size, p.item.Flags):
		return false
	case edit.Op == meta.Increment:
		p.edit.Delta += edit.Delta
	case edit.Op == meta.Append:
		p.edit.Value = slices.Concat(p.edit.Value, edit.Value)
	case edit.Op == meta.Prepend:
		p.edit.Value = slices.Concat(edit.Value, p.edit.Value)
	default:
		return false
	}
	return true
}

// Len returns how many writes the plan has taken.
func (p *Plan) Len() int { return len(p.results) }

// Edit returns the edit to make, or false if every write was refused.
func (p *Plan) Edit() (model.Edit, bool) { return p.edit, p.edit.Op != meta.Get }

// Result returns why the i-th write was refused or, if it counts, its number. The
// edit must have been made, and answer is the value that the leader gave for it.
func (p *Plan) Result(i int, answer []byte) (number []byte, err error) {
	r := &p.results[i]
	if r.err != nil || !p.inPlace() {
		return r.number, r.err
	}
	last, err := strconv.ParseUint(string(answer), 10, 64)
	if err != nil {
		return answer, nil //nolint:nilerr // the edit was no arithmetic
	}
	return strconv.AppendUint(nil, last-p.edit.Delta+r.delta, 10), nil
}
