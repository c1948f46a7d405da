package handoff

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// otherList is a list of servers that is not this client's. Its clients' writes
// reach only the copies that it has, so a key is read and led only on those.
type otherList struct {
	*status.List // nil if its content is lost
	fingerprint  uint64
	first        bool // its order of copies comes before this client's
	inUse        bool
	leaving      bool // it was this client's own a moment ago
	tool         bool
	// narrows has the servers that it is held against: true if it may pass them by for some key.
	narrows map[*server.Server]bool
}

func (o *otherList) heldAgainst(m *layout.Member) bool {
	_, held := o.narrows[m.Server]
	return held
}

// outside returns the copies of a key that the list passes by.
func (o *otherList) outside(c *layout.Copies, hash uint64) (outside layout.Mask) {
	var theirs [layout.MaxCopies]uint64
	placed := false
	for i, m := range c.All() {
		if !o.narrows[m.Server] {
			continue
		}
		if !placed && o.List != nil {
			theirs, placed = o.Place(hash), true
		}
		if !slices.Contains(theirs[:], m.Hash) {
			outside |= 1 << i
		}
	}
	return outside
}

// unshared returns the copies of a key that some other list passes by. A list in
// use that shares no copy is ignored, or one mistake would switch the cache off.
// A list whose content is lost may have passed any copy by: those are unsure.
func unshared(others []otherList, c *layout.Copies, hash uint64) (passed, unsure layout.Mask) {
	var firm, yielding layout.Mask
	for i := range others {
		other := &others[i]
		outside := other.outside(c, hash)
		switch {
		case other.List == nil:
			unsure |= outside
		case other.leaving || !other.inUse:
			firm |= outside
		case outside != c.Every():
			yielding |= outside
		}
	}
	if firm|yielding == c.Every() {
		return firm, unsure
	}
	return firm | yielding, unsure
}

// Order puts a key's copies in the order in which every client lets them lead.
// Those that some list passes by come last, since its clients' writes miss them.
func (h *Handoff) Order(c *layout.Copies, key keys.Key) {
	others := deref(h.others.Load())
	orderByFirstList(others, c, key)
	c.ActiveFirst()
	if passed, _ := unshared(others, c, key.Hash); passed != 0 {
		c.Defer(passed)
	}
}

// orderByFirstList follows the list with the lowest fingerprint, of those that are held against
// any of the copies. A list's say thus ends when their statuses drop it, which all clients see at once.
func orderByFirstList(others []otherList, c *layout.Copies, key keys.Key) {
	for _, other := range others {
		if other.List == nil || !other.first || !slices.ContainsFunc(c.All(), other.heldAgainst) {
			continue
		}
		theirs := other.Place(key.Hash)
		rank := func(m *layout.Member) uint { return uint(slices.Index(theirs[:], m.Hash)) }
		if slices.ContainsFunc(c.All(), func(m *layout.Member) bool { return rank(m) < layout.MaxCopies }) {
			ordered := *c // or every caller's copies would move to the heap
			slices.SortStableFunc(ordered.All(), func(a, b *layout.Member) int { return cmp.Compare(rank(a), rank(b)) })
			*c = ordered
			return
		}
	}
}

// ListsChangedAt returns when this client last saw a list enter or leave a status.
// Either can give a key another leader. It is zero if that has never happened.
func (h *Handoff) ListsChangedAt() time.Duration { return time.Duration(h.listsChangedAt.Load()) }

// narrowed reports whether another list keeps a server out of reads for some keys.
func (h *Handoff) narrowed(s *server.Server) bool {
	return slices.ContainsFunc(deref(h.others.Load()), func(other otherList) bool { return other.narrows[s] })
}

// Lists returns the lists that have been announced, and this client's own first if it has been.
func (h *Handoff) Lists() (all []model.List) {
	r := h.roster.Load()
	others := deref(h.others.Load())
	if r.announced() {
		h.lists.mu.Lock()
		k := h.lists.entry(r.list.Fingerprint)
		own := describe(r.list, r.list)
		own.Own, own.InUse = true, !h.env.ReadOnly || len(others) == 0 || k.inUse(clock.Now())
		own.Tool = len(others) > 0 && !k.service && (h.env.Tool || h.env.ReadOnly)
		h.lists.mu.Unlock()
		all = append(all, own)
	}
	for _, other := range others {
		if other.List != nil {
			list := describe(other.List, r.list)
			list.InUse, list.Tool = other.inUse, other.tool && !other.leaving
			all = append(all, list)
		}
	}
	return all
}

func describe(list, own *status.List) model.List {
	return model.List{ID: listID(list), Alpha: list.Names(0), Beta: list.Names(1), Difference: list.Difference(own)}
}

func listID(list *status.List) string { return fmt.Sprintf("%08x", list.Fingerprint>>32) }

// describeOthers says how the other lists in use differ from this client's.
func (h *Handoff) describeOthers(r *roster) string {
	var parts []string
	for _, other := range deref(h.others.Load()) {
		if other.inUse {
			parts = append(parts, fmt.Sprintf("list %s %s", listID(other.List), other.Difference(r.list)))
		}
	}
	return strings.Join(parts, "; ")
}

// reportList logs a list that has come into use beside this client's.
func (h *Handoff) reportList(r *roster, other *status.List) {
	const samples = 1024
	unshared := 0
	for i := range samples {
		hash := xxhash.Sum64String(strconv.Itoa(i))
		theirs, ours := other.Place(hash), r.list.Place(hash)
		if !slices.ContainsFunc(ours[:], func(name uint64) bool { return name != 0 && slices.Contains(theirs[:], name) }) {
			unshared++
		}
	}
	args := []any{"list", listID(other), "own_list", listID(r.list), "difference", other.Difference(r.list)}
	h.env.Post(func() {
		if unshared == 0 {
			h.env.Logger().Warn("other clients use another list of servers", args...)
			return
		}
		h.env.Warn("other clients use a list of servers that shares no copy of some keys, so those can be stale",
			append(args, "percent_of_keys", (unshared*100+samples-1)/samples)...)
	})
}
