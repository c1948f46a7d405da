package lists

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/status"
)

// Describe returns the lists that have been announced, and this client's own first if it has been.
func (ls *Lists) Describe() (all []model.List) {
	r, others := ls.fleet.Roster(), ls.Others()
	if r.Announced() {
		ls.mu.Lock()
		k, own := ls.entry(r.List.Fingerprint), describe(r.List, r.List)
		own.Own, own.InUse = true, !ls.fleet.ReadOnly || len(others) == 0 || k.inUse(clock.Now())
		own.Tool = len(others) > 0 && !k.service && (ls.fleet.Tool || ls.fleet.ReadOnly)
		ls.mu.Unlock()
		all = append(all, own)
	}
	for _, other := range others {
		if other.list != nil {
			list := describe(other.list, r.List)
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

// Differences says how the lists in use differ from this client's.
func (others Others) Differences(own *status.List) string {
	var parts []string
	for _, other := range others {
		if other.inUse {
			parts = append(parts, fmt.Sprintf("list %s %s", listID(other.list), other.list.Difference(own)))
		}
	}
	return strings.Join(parts, "; ")
}

// logChanges needs ls.mu.
func (ls *Lists) logChanges(r *peers.Roster, others Others) {
	var inUse []uint64
	for _, other := range others {
		if !other.inUse || other.leaving {
			continue
		}
		inUse = append(inUse, other.fingerprint)
		if !slices.Contains(ls.reported, other.fingerprint) {
			ls.logList(r.List, other.list)
		}
	}
	if len(inUse) == 0 && len(ls.reported) > 0 {
		ls.fleet.Post(func() { ls.fleet.Logger().Info("clients agree on the list of servers again") })
	}
	ls.reported = inUse
}

// logList logs a list that has come into use beside this client's.
func (ls *Lists) logList(own, other *status.List) {
	const samples = 1024
	unshared := 0
	for i := range samples {
		hash := xxhash.Sum64String(strconv.Itoa(i))
		theirs, ours := other.Place(hash), own.Place(hash)
		if !slices.ContainsFunc(ours[:], func(name uint64) bool { return name != 0 && slices.Contains(theirs[:], name) }) {
			unshared++
		}
	}
	args := []any{"list", listID(other), "own_list", listID(own), "difference", other.Difference(own)}
	ls.fleet.Post(func() {
		if unshared == 0 {
			ls.fleet.Logger().Warn("other clients use another list of servers", args...)
			return
		}
		ls.fleet.Warn("other clients use a list of servers that shares no copy of some keys, so those can be stale",
			append(args, "percent_of_keys", (unshared*100+samples-1)/samples)...)
	})
}
