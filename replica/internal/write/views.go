package write

import (
	"time"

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
	return view{it, standing.Doubt, standing.Trusts(it.Token.CAS)}
}

// stored reports whether the copy has something that should be on every copy.
func (v *view) stored() bool { return !model.IsTransient(v.Flags) }

// views are those of a key's copies. The decisions that follow from them need no I/O.
type views [layout.MaxCopies]view

// leader returns the first live copy that may lead, or -1. A fallback copy
// leads only if no active one can, and a doubted one only if no other can.
func (vs *views) leader(r *roll) int {
	leader, best := -1, 0
	for i, m := range r.each(r.live) {
		merit := 4
		switch {
		case m.Tier == layout.Never:
			continue
		case !vs[i].trusted:
			merit = 1
		case vs[i].doubt != hint.None:
			merit = 2
		case m.Tier == layout.Fallback:
			merit = 3
		}
		if merit > best {
			leader, best = i, merit
		}
	}
	return leader
}

// survivor returns the copy that decides between writes that have each reached every live one. All
// the writers must choose the same, so vouches do not count, and write-only copies do if they must.
func (vs *views) survivor(r *roll) int {
	var shared views
	for i := range vs {
		shared[i].doubt, shared[i].trusted = vs[i].doubt, vs[i].doubt != hint.Void
	}
	if leader := shared.leader(r); leader >= 0 {
		return leader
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

// witnesses returns the copies to ask whether a key exists. Two are enough, one in
// each cluster, unless some copy is known to have lost keys or missed writes lately.
func (vs *views) witnesses(r *roll, now time.Duration) layout.Mask {
	const lately = 10 * time.Minute
	for i, m := range r.All() {
		if !r.live.Has(i) || vs[i].doubt != hint.None || m.Tier > layout.Other || now-m.LostAt() < lately {
			return r.live
		}
	}
	return r.live & 0b11
}

// exists reports whether the first trusted copy that has anything has a user's value.
func (vs *views) exists(r *roll) bool {
	for i := range r.N {
		if v := &vs[i]; v.trusted && v.Flags != model.Claim {
			return v.IsValue()
		}
	}
	return false
}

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
func (vs *views) repairTargets(r *roll, leader int, overwrite layout.Mask) (targets layout.Mask) {
	// A client that passes over an earlier copy may not have the same leader as
	// the writers, and could overwrite a newer value with an older one.
	for _, m := range r.At[:leader] {
		if m.Role == model.Active || m.Role == model.Parked {
			overwrite = 0
		}
	}
	for i := range r.each(^layout.Mask(1<<leader) &^ vs.hinted()) {
		if vs[i].Flags == model.Claim || vs[i].stored() && overwrite.Has(i) {
			targets |= 1 << i
		}
	}
	return targets
}
