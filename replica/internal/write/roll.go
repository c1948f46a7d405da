package write

import (
	"errors"
	"iter"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// errDropped means that a copy has dropped out of the write.
var errDropped = errors.New("a copy dropped out")

// roll is which copies take part in a write, and what became of the others. It does no I/O.
type roll struct {
	layout.Copies
	live     layout.Mask
	failures [layout.MaxCopies]error

	touched   layout.Mask // may have been changed
	lingering layout.Mask // may yet be changed, by a request that was given up on
	overruled layout.Mask // held something else than the base, and are to be hinted though they take part
	emptied   layout.Mask // had no room for the result, and hold nothing
	retried   layout.Mask // have had their second chance
	hinted    [layout.MaxCopies]hint.Doubt
}

// each yields the live copies in set.
func (r *roll) each(set layout.Mask) iter.Seq2[int, *layout.Member] {
	return func(yield func(int, *layout.Member) bool) {
		for i, m := range r.All() {
			if (set & r.live).Has(i) && !yield(i, m) {
				return
			}
		}
	}
}

// ahead returns the live copies that come before the base, and may lead.
func (r *roll) ahead(base int) (set layout.Mask) {
	for i, m := range r.each(layout.Before(base)) {
		if m.Tier != layout.Never {
			set |= 1 << i
		}
	}
	return set
}

// drop takes copy i out of the write, and returns errDropped.
func (r *roll) drop(i int, cause error) error {
	r.live &^= 1 << i
	r.failures[i] = cause
	return errDropped
}

// dropFailed drops each copy whose call has failed, and returns errDropped if there was one.
func (r *roll) dropFailed(calls *layout.Calls) (err error) {
	for i := range r.each(r.live) {
		if calls[i] != nil && calls[i].Err != nil {
			err = r.drop(i, calls[i].Err)
		}
	}
	return err
}

// noteChanges records which copies some unconditional requests may have changed.
func (r *roll) noteChanges(calls *layout.Calls) {
	for i, call := range calls {
		if call != nil && (call.Status != 0 || call.Fate != pipe.NotSent) {
			r.touched |= 1 << i
		}
		if call != nil && call.Fate == pipe.Lingering {
			r.lingering |= 1 << i
		}
	}
}

// revive gives a second chance to copies that only lost their connection.
func (r *roll) revive() {
	for i, m := range r.All() {
		if !r.live.Has(i) && !r.retried.Has(i) && errors.Is(r.failures[i], pipe.ErrBroken) && m.Usable() {
			r.retried |= 1 << i
			r.live |= 1 << i
			r.failures[i] = nil
		}
	}
}

// doubt returns how wrong this write leaves copy i.
func (r *roll) doubt(i int) hint.Doubt {
	switch {
	case r.lingering.Has(i):
		return hint.Void
	case r.live.Has(i) && !r.overruled.Has(i) || r.emptied.Has(i):
		return hint.None
	}
	return hint.Missed
}

// unhinted returns the copies that this write leaves wrong, and has not hinted as such.
func (r *roll) unhinted() (set layout.Mask) {
	for i := range r.N {
		if r.doubt(i) > r.hinted[i] {
			set |= 1 << i
		}
	}
	return set
}

// outcome names the copies that did not take the write.
func (r *roll) outcome() (missed []cluster.ID, causes error) {
	for i, m := range r.All() {
		if cause := r.failures[i]; !r.live.Has(i) {
			if cause == nil {
				cause = m.DownError()
			}
			missed, causes = append(missed, m.ID()), multierr.Append(causes, m.Blame(cause))
		}
	}
	return missed, causes
}
