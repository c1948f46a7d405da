package write

import (
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// view is what one copy held when it was asked. An empty copy looks like a claim with no CAS.
type view struct {
	model.Item
	doubt   hint.Doubt
	trusted bool // it has no doubt, or has been vouched for
}

func newView(it model.Item, standing hint.Standing) view {
	if it.Reserves() {
		return view{it, max(standing.Doubt, hint.Missed), false}
	}
	return view{it, standing.Doubt, standing.Trusts(it.Token.CAS)}
}

// stored reports whether the copy has something that should be on every copy.
func (v *view) stored() bool { return !model.IsTransient(v.Flags) }

// views are those of a key's copies. The decisions that follow from them need no I/O.
type views [layout.MaxCopies]view

// base returns the copy whose item a write builds on, or -1. That is the leader,
// unless it is doubted and a later copy is less so.
func (vs *views) base(r *roll) int {
	base, best := -1, 0
	for i, m := range r.each(r.live) {
		merit := 3
		switch {
		case m.Tier == layout.Never || vs[i].Reserves():
			continue
		case !vs[i].trusted:
			merit = 1
		case vs[i].doubt != hint.None:
			merit = 2
		}
		if merit > best {
			base, best = i, merit
		}
	}
	return base
}

// survivor returns the base for a write that has just reached every live copy. Only one
// that an older write may have reached since is worse than the rest, and write-only copies count if they must.
func (vs *views) survivor(r *roll) int {
	written := *vs
	for i := range written {
		written[i].trusted = vs[i].doubt != hint.Void
	}
	if base := written.base(r); base >= 0 {
		return base
	}
	return r.live.First()
}

// source returns the first trusted copy in set that has the key, or -1 if the key is absent.
func (vs *views) source(r *roll, set layout.Mask) int {
	for i, m := range r.each(set) {
		v := &vs[i]
		if v.Flags == model.Claim || m.Tier == layout.Never || !v.trusted {
			continue
		}
		// A last second is most likely the leader's expiry, a tick ahead.
		if v.stored() && !v.Expiring() {
			return i
		}
		break
	}
	return -1
}

// heir returns the copy that would be the base without this one, or -1.
func (vs *views) heir(r *roll, base int) int {
	rest := *r
	rest.live &^= 1 << base
	return vs.base(&rest)
}

// unclaimed returns the live copies that are empty, and so have no CAS to write against.
func (vs *views) unclaimed(r *roll) (set layout.Mask) {
	for i := range r.each(r.live) {
		if vs[i].Token.CAS == 0 {
			set |= 1 << i
		}
	}
	return set
}

// blank reports whether every live copy is empty, and every other has been hinted.
func (vs *views) blank(r *roll) bool { return vs.unclaimed(r) == r.live && r.unhinted() == 0 }

// holding returns the copies that have more than a transient marker.
func (vs *views) holding() (held layout.Mask) {
	for i := range vs {
		if vs[i].Token.CAS != 0 && vs[i].stored() {
			held |= 1 << i
		}
	}
	return held
}

// hinted returns the copies that are in any doubt.
func (vs *views) hinted() (hinted layout.Mask) {
	for i := range vs {
		if vs[i].doubt != hint.None {
			hinted |= 1 << i
		}
	}
	return hinted
}

// worstDoubt returns the highest doubt of any copy.
func (vs *views) worstDoubt() (worst hint.Doubt) {
	for i := range vs {
		worst = max(worst, vs[i].doubt)
	}
	return worst
}

// repairTargets returns the followers that a repair may write to: those that are
// not doubted, and are empty or in overwrite.
func (vs *views) repairTargets(r *roll, base int, overwrite layout.Mask) (targets layout.Mask) {
	// A client that passes over an earlier copy may not have the same leader as
	// the writers, and could overwrite a newer value with an older one.
	for _, m := range r.At[:base] {
		if m.Role == model.Active || m.Role == model.Parked {
			overwrite = 0
		}
	}
	for i := range r.each(^layout.Mask(1<<base) &^ vs.hinted()) {
		if vs[i].Flags == model.Claim || vs[i].stored() && overwrite.Has(i) {
			targets |= 1 << i
		}
	}
	return targets
}
