package peers

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// Fleet is one client's peers. It is safe for concurrent use.
type Fleet struct {
	*env.Env
	// Writer identifies this client's hints.
	Writer uint64
	// Budget is the memory of the peers' tables.
	Budget hint.Budget
	// ReviewDue is set when something has changed that may call for new statuses.
	ReviewDue atomic.Bool

	roster         atomic.Pointer[Roster]
	wroteAt        atomic.Int64
	listsChangedAt atomic.Int64
}

// NewFleet returns a fleet with no servers.
func NewFleet(e *env.Env) *Fleet {
	f := &Fleet{Env: e, Writer: random.Uint64() | 1<<63}
	f.roster.Store(NewRoster(new(layout.Layout), nil))
	return f
}

// Roster returns the present one.
func (f *Fleet) Roster() *Roster { return f.roster.Load() }

// Use replaces the roster. Its new peers have yet to be given their hints, so every journal is fetched again.
func (f *Fleet) Use(r *Roster) {
	f.roster.Store(r)
	for _, p := range r.Peers {
		p.update(func(rec *Records) { rec.Journal.complete, rec.statusAt = false, 0 })
	}
	f.ReviewDue.Store(true)
}

// Current returns the layout, if it can be used.
func (f *Fleet) Current() (*layout.Layout, error) {
	if f.Ctx.Err() != nil {
		return nil, errs.ErrClosed
	}
	l := f.Roster().Layout
	if len(l.Members) == 0 {
		return nil, errs.ErrNoServers
	}
	return l, nil
}

// NoteWrite keeps the time of a write to the second, which spares most writes a shared store.
func (f *Fleet) NoteWrite() {
	if now := clock.Now(); now-f.WroteAt() > time.Second {
		f.wroteAt.Store(int64(now))
	}
}

// WroteAt returns when this client last changed a key, early by up to a second.
func (f *Fleet) WroteAt() time.Duration { return time.Duration(f.wroteAt.Load()) }

// ListsChangedAt returns when this client last saw a list enter or leave a status.
// Either can give a key another leader. It is zero if that has never happened.
func (f *Fleet) ListsChangedAt() time.Duration { return time.Duration(f.listsChangedAt.Load()) }

func (f *Fleet) noteLists(was, is *status.Status) {
	if was != nil && is != nil && !slices.Equal(was.Lists, is.Lists) {
		f.listsChangedAt.Store(int64(clock.Now()))
	}
}

// A Roster is a layout, with the peer of each of its servers.
type Roster struct {
	*layout.Layout
	List  *status.List
	Peers []*Peer // in the order of the members
	Since time.Duration
	// Written is set by the first write that uses it, and Prepared once that has announced it.
	Written, Prepared atomic.Bool
}

// NewRoster returns the roster of a layout.
func NewRoster(l *layout.Layout, peers []*Peer) *Roster {
	var clusters [2][]cluster.Server
	for _, m := range l.Members {
		clusters[m.Side] = append(clusters[m.Side], m.Config)
	}
	return &Roster{Layout: l, List: status.NewList(clusters[0], clusters[1]), Peers: peers, Since: clock.Now()}
}

// Peer returns nil for a server that has left.
func (r *Roster) Peer(s *server.Server) *Peer {
	if p := r.PeerNamed(s.Hash); p != nil && p.Server == s {
		return p
	}
	return nil
}

// PeerNamed returns the peer whose name has this hash, or nil.
func (r *Roster) PeerNamed(hash uint64) *Peer {
	if m := r.Named(hash); m != nil {
		return r.Peers[m.Index]
	}
	return nil
}

// Where returns the peers that test accepts, in a new slice.
func (r *Roster) Where(test func(*Peer) bool) []*Peer {
	return slices.DeleteFunc(slices.Clone(r.Peers), func(p *Peer) bool { return !test(p) })
}

// Usable returns the peers that are up.
func (r *Roster) Usable() []*Peer { return r.Where((*Peer).Usable) }

// Announced reports whether any server's status names the roster's list.
func (r *Roster) Announced() bool {
	return slices.ContainsFunc(r.Peers, func(p *Peer) bool { return p.Status().HasList(r.List.Fingerprint) })
}

// Positions returns the ends of the journals that have hints about a server.
func (r *Roster) Positions(subject *Peer) (positions []status.Position) {
	for _, holder := range r.Usable() {
		if j := &holder.Records().Journal; slices.Contains(j.Subjects, subject.Hash) {
			positions = append(positions, status.Position{Holder: holder.Name, Epoch: j.Epoch, Ordinal: j.last})
		}
	}
	return positions
}

// Local is some state that one part of the engine keeps for each peer. The zero value is ready.
type Local[T any] struct {
	mu  sync.Mutex
	all map[*Peer]*T
}

// Of returns a peer's state, which begins as the zero value.
func (l *Local[T]) Of(p *Peer) *T {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.all == nil {
		l.all = map[*Peer]*T{}
	}
	if l.all[p] == nil {
		maps.DeleteFunc(l.all, func(other *Peer, _ *T) bool { return other.retired.Load() })
		l.all[p] = new(T)
	}
	return l.all[p]
}
