// Package lists follows which lists of servers are in use. A client's writes reach only the copies
// that its own list has, so while lists differ, a key is read and led only on the copies that they share.
package lists

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// Lists is the lists of servers that one client has heard of. It is safe for concurrent use.
type Lists struct {
	fleet    *peers.Fleet
	others   atomic.Pointer[Others]
	readings peers.Local[atomic.Pointer[reading]]

	mu        sync.Mutex
	known     map[uint64]*knownList
	renewedAt time.Duration
	leftAt    time.Duration // when this client last changed its own
	wroteWith *peers.Roster // the last that a write has used
	reported  []uint64      // the other lists in use, as last logged
}

type knownList struct {
	*status.List               // nil until its content has been read
	usedAt       time.Duration // when it was last renewed
	leftAt       time.Duration // when it stopped being this client's own
	sought       bool          // its item has been asked for
	service      bool          // not only tools have announced it
}

func (k *knownList) inUse(now time.Duration) bool {
	return k.List != nil && now-k.usedAt < timing.ListInUse
}

// New returns the lists of a client that has heard of none.
func New(fleet *peers.Fleet) *Lists { return &Lists{fleet: fleet, known: map[uint64]*knownList{}} }

// entry needs ls.mu.
func (ls *Lists) entry(fingerprint uint64) *knownList {
	if ls.known[fingerprint] == nil {
		ls.known[fingerprint] = new(knownList)
	}
	return ls.known[fingerprint]
}

// Change puts a new roster into use, and holds the old list against its servers from that instant.
func (ls *Lists) Change(next *peers.Roster, used bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	old, now := ls.fleet.Roster(), clock.Now()
	ls.entry(next.List.Fingerprint).List = next.List
	// A list that nobody has written with has passed no server by.
	if used && old.List.Fingerprint != next.List.Fingerprint && (old.Written.Load() || old.Announced()) {
		k := ls.entry(old.List.Fingerprint)
		k.List, k.leftAt, k.usedAt, ls.leftAt = old.List, now, now, now
		for _, p := range next.Peers {
			p.Trust.OweLists(old.List.Fingerprint)
		}
	}
	// Calls that have the old layout and calls that have the new must both be safe.
	if others := ls.findOthers(next, now); others != nil {
		ls.others.Store(&others)
	}
	ls.fleet.Use(next)
}

// NoteWritten returns the roster that a write is about to use.
func (ls *Lists) NoteWritten() *peers.Roster {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.wroteWith = ls.fleet.Roster()
	ls.wroteWith.Written.Store(true)
	return ls.wroteWith
}

// WroteElsewhere reports whether this client's last write used none of a layout's servers.
func (ls *Lists) WroteElsewhere(l *layout.Layout) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.wroteWith != nil && !slices.ContainsFunc(l.Members, func(m *layout.Member) bool { return ls.wroteWith.Named(m.Hash) != nil })
}

// LeftAt returns when this client last left a list that the fleet knew, or zero.
func (ls *Lists) LeftAt() time.Duration {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.leftAt
}

// Leaving reports whether this client has only just changed its list.
func (ls *Lists) Leaving() bool { return leaving(ls.LeftAt(), clock.Now()) }

func leaving(leftAt, now time.Duration) bool { return leftAt != 0 && now-leftAt < timing.ListLeaving }

// Content returns a list, or nil if it is unknown, and when it was last in use.
func (ls *Lists) Content(fingerprint uint64) (list *status.List, usedAt time.Duration) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if k := ls.known[fingerprint]; k != nil {
		return k.List, k.usedAt
	}
	return nil, 0
}

// Snapshot returns the lists' part of a review.
func (ls *Lists) Snapshot(r *peers.Roster) *status.Fleet {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	f := &status.Fleet{Own: r.List.Fingerprint, Lists: map[uint64]*status.List{}, At: clock.Now()}
	for fingerprint, k := range ls.known {
		f.Lists[fingerprint] = k.List
		if k.inUse(f.At) && fingerprint != f.Own {
			f.InUse = append(f.InUse, fingerprint)
		}
	}
	return f
}

// Others returns the lists that are in use beside this client's, or are held against some server.
func (ls *Lists) Others() Others {
	if others := ls.others.Load(); others != nil {
		return *others
	}
	return nil
}

// Publish makes calls act on what is now known of the other lists, and logs changes.
func (ls *Lists) Publish() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	r := ls.fleet.Roster()
	others := ls.findOthers(r, clock.Now())
	ls.others.Store(&others)
	ls.logChanges(r, others)
	if len(ls.known) > 4*status.MaxLists {
		maps.DeleteFunc(ls.known, func(fingerprint uint64, _ *knownList) bool {
			return fingerprint != r.List.Fingerprint && !slices.ContainsFunc(others, func(o Other) bool { return o.fingerprint == fingerprint })
		})
	}
}

// findOthers needs ls.mu.
func (ls *Lists) findOthers(r *peers.Roster, now time.Duration) (others Others) {
	held := map[uint64][]*peers.Peer{}
	for fingerprint, k := range ls.known {
		if k.inUse(now) {
			held[fingerprint] = r.Peers
		}
	}
	for _, p := range r.Peers {
		for _, fingerprint := range p.Trust.Lists() {
			// One that is just being read has not been lost, and whoever must know of it waits for that.
			if k := ls.entry(fingerprint); !k.inUse(now) && (k.List != nil || k.sought) {
				held[fingerprint] = append(held[fingerprint], p)
			}
		}
	}
	delete(held, r.List.Fingerprint)
	for _, fingerprint := range slices.Sorted(maps.Keys(held)) {
		k := ls.entry(fingerprint)
		other := Other{
			list: k.List, fingerprint: fingerprint, first: fingerprint < r.List.Fingerprint, inUse: k.inUse(now), tool: !k.service,
			leaving: leaving(k.leftAt, now), narrows: map[*server.Server]bool{},
		}
		for _, p := range held[fingerprint] {
			other.narrows[p.Server] = k.List == nil || r.List.MayGain(p.Hash, k.List)
		}
		others = append(others, other)
	}
	return others
}
