package handoff

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

const (
	// A list's item is stored with listLifetime, and its clients touch it every
	// renewEvery. What is left of its life thus says when it was last in use, by the server's clock.
	listLifetime = 7 * 24 * 60 * 60
	renewEvery   = time.Second
	inUseFor     = 5 * time.Second
	// leavingFor is how long a client's own last list is held against every key.
	leavingFor = 2 * inUseFor

	// toolFlags are on the item of a list that only tools have announced.
	toolFlags = 1
)

// lists is the lists of servers that this client has heard of.
type lists struct {
	mu        sync.Mutex
	known     map[uint64]*knownList
	renewedAt time.Duration
	leftAt    time.Duration // when this client last changed its own
	wroteWith *roster       // the last that a write has used
	reported  []uint64      // the other lists in use, as last logged
}

type knownList struct {
	*status.List               // nil until its content has been read
	usedAt       time.Duration // when it was last renewed
	leftAt       time.Duration // when it stopped being this client's own
	sought       bool          // its item has been asked for
	service      bool          // not only tools have announced it
}

func (k *knownList) inUse(now time.Duration) bool { return k.List != nil && now-k.usedAt < inUseFor }

// entry needs ls.mu.
func (ls *lists) entry(fingerprint uint64) *knownList {
	if ls.known == nil {
		ls.known = map[uint64]*knownList{}
	}
	if ls.known[fingerprint] == nil {
		ls.known[fingerprint] = new(knownList)
	}
	return ls.known[fingerprint]
}

// change puts a new roster into use, and holds the old list against its servers from that instant.
func (ls *lists) change(h *Handoff, old, next *roster, used bool) {
	ls.mu.Lock()
	ls.entry(next.list.Fingerprint).List = next.list
	// A list that nobody has written with has passed no server by.
	changed := used && old.list.Fingerprint != next.list.Fingerprint && (old.written.Load() || old.announced())
	if changed {
		k := ls.entry(old.list.Fingerprint)
		ls.leftAt = clock.Now()
		k.List, k.leftAt, k.usedAt = old.list, ls.leftAt, ls.leftAt
	}
	for _, p := range next.peers {
		p.mu.Lock()
		if p.journal.complete, p.journal.statusAt = false, 0; changed && !slices.Contains(p.owed, old.list.Fingerprint) {
			p.owed = append(slices.Clone(p.owed[max(len(p.owed)-status.MaxLists, 0):]), old.list.Fingerprint)
		}
		p.mu.Unlock()
	}
	// Calls that have the old layout and calls that have the new must both be safe.
	if others := ls.others(next, clock.Now()); others != nil {
		h.others.Store(others)
	}
	h.roster.Store(next)
	h.reviewer.due.Store(true)
	ls.mu.Unlock()
}

// noteWritten returns the roster that a write is about to use.
func (ls *lists) noteWritten(h *Handoff) *roster {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.wroteWith = h.roster.Load()
	ls.wroteWith.written.Store(true)
	return ls.wroteWith
}

// wroteElsewhere reports whether this client's last write used none of a layout's servers.
func (ls *lists) wroteElsewhere(l *layout.Layout) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.wroteWith != nil && !slices.ContainsFunc(l.Members, func(m *layout.Member) bool { return ls.wroteWith.Named(m.Hash) != nil })
}

// announced reports whether any server's status names the roster's list.
func (r *roster) announced() bool {
	return slices.ContainsFunc(r.peers, func(p *peer) bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.record.HasList(r.list.Fingerprint)
	})
}

// changed reports whether this client has ever left a list that the fleet knew.
func (ls *lists) changed() bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.leftAt != 0
}

// leaving reports whether this client has only just changed its list.
func (ls *lists) leaving() bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.leftAt != 0 && clock.Now()-ls.leftAt < leavingFor
}

// snapshot returns the lists' part of a review.
func (ls *lists) snapshot(r *roster, now time.Duration) *status.Fleet {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	f := &status.Fleet{Own: r.list.Fingerprint, Lists: map[uint64]*status.List{}}
	for fingerprint, k := range ls.known {
		if f.Lists[fingerprint] = k.List; k.inUse(now) && fingerprint != f.Own {
			f.InUse = append(f.InUse, fingerprint)
		}
	}
	return f
}

// follow reads the lists that a server's status names, if there are several.
func (ls *lists) follow(h *Handoff, p *peer, g *pipe.Group) error {
	now, own := clock.Now(), h.roster.Load().list.Fingerprint
	p.mu.Lock()
	var named []uint64
	if p.record.Status != nil && !slices.Equal(p.record.Lists, []uint64{own}) {
		named = p.record.Lists
	}
	recent := now-p.listsAt < renewEvery-pollEvery/2 && slices.Equal(named, p.listsRead)
	if len(named) == 0 {
		p.listsRead = nil
	}
	p.mu.Unlock()
	if recent || len(named) == 0 {
		return nil
	}
	if err := ls.read(h, g, []*peer{p}, named, now); err != nil {
		return err
	}
	ls.seek(h, g, p, named, now)
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, fingerprint := range named {
		ls.entry(fingerprint).sought = true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.listsAt, p.listsRead = now, named
	return nil
}

// seek asks the other servers, a few at a time, for the lists that one server lacks.
// It may have evicted them, and a list that has left it out never gave it the content.
func (ls *lists) seek(h *Handoff, g *pipe.Group, lacking *peer, fingerprints []uint64, now time.Duration) {
	const few = 3
	if len(ls.unsought(fingerprints)) == 0 {
		return
	}
	rest := slices.DeleteFunc(h.roster.Load().usable(), func(p *peer) bool { return p == lacking || p.Link.Silence(now) > 0 })
	for some := range slices.Chunk(rest, few) {
		_ = ls.read(h, g, some, ls.unsought(fingerprints), now) // each is asked again when it is polled
	}
}

// read learns what some servers hold of some lists.
func (ls *lists) read(h *Handoff, g *pipe.Group, from []*peer, fingerprints []uint64, now time.Duration) error {
	var calls []*pipe.Call
	for _, p := range from {
		for _, fingerprint := range fingerprints {
			req := meta.Request{Key: keys.List(fingerprint), Want: meta.WantFlags | meta.WantTTL}
			if ls.content(fingerprint) == nil {
				req.Want |= meta.WantValue
			}
			calls = append(calls, p.Link.Send(g, &req))
		}
	}
	g.Wait()
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for i, call := range calls {
		if !call.OK() {
			continue
		}
		fingerprint := fingerprints[i%len(fingerprints)]
		k := ls.entry(fingerprint)
		was := k.inUse(now)
		if k.List == nil {
			k.List, _ = status.ParseList(call.Value, fingerprint) // a damaged one stays unknown, and so is held against every key
		}
		if age := listLifetime - call.TTL; age >= -1 && age < listLifetime {
			k.usedAt = max(k.usedAt, now-time.Duration(max(age, 0))*time.Second)
		}
		if k.service = k.service || call.Flags != toolFlags; k.inUse(now) != was {
			h.reviewer.due.Store(true)
		}
	}
	return pipe.FirstError(calls)
}

// unsought returns those of the lists that are unknown, and have not been looked for before.
func (ls *lists) unsought(fingerprints []uint64) []uint64 {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(fingerprints), func(fingerprint uint64) bool {
		k := ls.entry(fingerprint)
		return k.List != nil || k.sought
	})
}

func (ls *lists) content(fingerprint uint64) *status.List {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if k := ls.known[fingerprint]; k != nil {
		return k.List
	}
	return nil
}

// store puts this client's list on a server. A failure is made good by renew.
func (ls *lists) store(h *Handoff, r *roster, p *peer, g *pipe.Group) {
	req := meta.Request{Op: meta.Set, Key: keys.List(r.list.Fingerprint), Value: r.list.Encode(), Expiry: listLifetime}
	if h.env.Tool {
		p.Link.Send(g, &meta.Request{Key: req.Key, Want: meta.Touch, Expiry: listLifetime})
		req.Op, req.Flags, req.Spare = meta.Add, toolFlags, p.NeverEvicts()
	}
	p.Link.Send(g, &req)
}

// renew says that this client's list is still in use: on one of the servers, or
// on all of them while there are other lists, whose clients may not see every one.
func (ls *lists) renew(h *Handoff, peers []*peer) {
	r, now := h.roster.Load(), clock.Now()
	peers = slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.record.Status == nil || !p.Usable() || p.Link.Silence(now) > 0
	})
	if h.env.ReadOnly || len(peers) == 0 || h.guest(r) {
		return
	}
	ls.mu.Lock()
	due := now-ls.renewedAt >= renewEvery
	if due {
		ls.renewedAt = now
	}
	ls.mu.Unlock()
	if !due {
		return
	}
	if h.others.Load() == nil {
		peers = peers[random.N(len(peers)):][:1]
	}
	h.chores.start(func() {
		g := h.env.Groups.Group()
		defer g.Release()
		calls := make([]*pipe.Call, len(peers))
		for i, p := range peers {
			calls[i] = p.Link.Send(g, &meta.Request{Key: keys.List(r.list.Fingerprint), Want: meta.Touch | meta.WantFlags, Expiry: listLifetime})
		}
		g.Wait()
		for i, p := range peers {
			if call := calls[i]; call.Status == meta.NotFound || call.OK() && call.Flags == toolFlags && !h.env.Tool {
				ls.store(h, r, p, g)
			}
		}
		g.Wait()
	})
}

// publish makes calls act on what is now known of the other lists, and logs changes.
func (ls *lists) publish(h *Handoff) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	r, now := h.roster.Load(), clock.Now()
	others := ls.others(r, now)
	h.others.Store(others)
	var inUse []uint64
	kept := map[uint64]bool{r.list.Fingerprint: true}
	for _, other := range deref(others) {
		if kept[other.fingerprint] = true; other.inUse && !other.leaving {
			if inUse = append(inUse, other.fingerprint); !slices.Contains(ls.reported, other.fingerprint) {
				h.reportList(r, other.List)
			}
		}
	}
	if len(inUse) == 0 && len(ls.reported) > 0 {
		h.env.Post(func() { h.env.Logger().Info("clients agree on the list of servers again") })
	}
	ls.reported = inUse
	if len(ls.known) > 4*status.MaxLists {
		maps.DeleteFunc(ls.known, func(fingerprint uint64, _ *knownList) bool { return !kept[fingerprint] })
	}
}

// others returns the lists that are in use or held against some server, or nil. It needs ls.mu.
func (ls *lists) others(r *roster, now time.Duration) *[]otherList {
	held := map[uint64][]*peer{}
	for fingerprint, k := range ls.known {
		if k.inUse(now) {
			held[fingerprint] = r.peers
		}
	}
	for _, p := range r.peers {
		p.mu.Lock()
		named := p.owed
		for _, s := range []*status.Status{p.verdict, p.record.Status} { // the second may not have been reviewed yet
			if s != nil {
				named = slices.Concat(named, s.Lists)
			}
		}
		p.mu.Unlock()
		for _, fingerprint := range named {
			// One that is just being read has not been lost, and whoever must know of it waits for that.
			if k := ls.entry(fingerprint); !k.inUse(now) && (k.List != nil || k.sought) {
				held[fingerprint] = append(held[fingerprint], p)
			}
		}
	}
	if delete(held, r.list.Fingerprint); len(held) == 0 {
		return nil
	}
	var others []otherList
	for _, fingerprint := range slices.Sorted(maps.Keys(held)) {
		k := ls.entry(fingerprint)
		other := otherList{
			List: k.List, fingerprint: fingerprint, first: fingerprint < r.list.Fingerprint, inUse: k.inUse(now), tool: !k.service,
			leaving: k.leftAt != 0 && now-k.leftAt < leavingFor, narrows: map[*server.Server]bool{},
		}
		for _, p := range held[fingerprint] {
			other.narrows[p.Server] = k.List == nil || r.list.MayGain(p.Hash, k.List)
		}
		others = append(others, other)
	}
	return &others
}

func deref[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
