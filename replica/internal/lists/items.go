package lists

import (
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

const (
	// A list's item is stored with this lifetime, in seconds, and its clients keep touching it.
	// What is left of its life thus says when it was last in use, by the server's clock.
	lifetime = 7 * 24 * 60 * 60
	// toolFlags are on the item of a list that only tools have announced.
	toolFlags = 1
)

// A reading is the last time that the lists in one server's status were read.
type reading struct {
	at    time.Duration
	lists []uint64
}

// Follow reads the lists that a server's status names, unless that is only this client's.
func (ls *Lists) Follow(p *peers.Peer, g *pipe.Group) error {
	now, s := clock.Now(), p.Status()
	if s == nil || slices.Equal(s.Lists, []uint64{ls.fleet.Roster().List.Fingerprint}) {
		return nil
	}
	looked := ls.readings.Of(p)
	if last := looked.Load(); last != nil && now-last.at < timing.ListRenew-timing.Poll/2 && slices.Equal(s.Lists, last.lists) {
		return nil
	}
	if err := ls.read(g, []*peers.Peer{p}, s.Lists, now); err != nil {
		return err
	}
	ls.seek(g, p, s.Lists, now)
	looked.Store(&reading{now, s.Lists})
	return nil
}

// seek asks the other servers, a few at a time, for the lists that one server lacks.
// It may have evicted them, and a list that has left it out never gave it the content.
func (ls *Lists) seek(g *pipe.Group, lacking *peers.Peer, fingerprints []uint64, now time.Duration) {
	const few = 3
	rest := ls.fleet.Roster().Where(func(p *peers.Peer) bool { return p != lacking && answering(p, now) })
	for some := range slices.Chunk(rest, few) {
		if unsought := ls.unsought(fingerprints); len(unsought) > 0 {
			_ = ls.read(g, some, unsought, now) // each is asked again when it is polled
		}
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, fingerprint := range fingerprints {
		ls.entry(fingerprint).sought = true
	}
}

func answering(p *peers.Peer, now time.Duration) bool { return p.Usable() && p.Link.Silence(now) == 0 }

// unsought returns those of the lists that are unknown, and have not been looked for before.
func (ls *Lists) unsought(fingerprints []uint64) []uint64 {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(fingerprints), func(fingerprint uint64) bool {
		k := ls.entry(fingerprint)
		return k.List != nil || k.sought
	})
}

// read learns what some servers hold of some lists.
func (ls *Lists) read(g *pipe.Group, from []*peers.Peer, fingerprints []uint64, now time.Duration) error {
	var calls []*pipe.Call
	for _, p := range from {
		for _, fingerprint := range fingerprints {
			req := meta.Request{Key: keys.List(fingerprint), Want: meta.WantFlags | meta.WantTTL}
			if list, _ := ls.Content(fingerprint); list == nil {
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
		if age := lifetime - call.TTL; age >= -1 && age < lifetime {
			k.usedAt = max(k.usedAt, now-time.Duration(max(age, 0))*time.Second)
		}
		k.service = k.service || call.Flags != toolFlags
		if k.inUse(now) != was {
			ls.fleet.ReviewDue.Store(true)
		}
	}
	return pipe.FirstError(calls)
}

// Store puts this client's list on a server. A failure is made good by Renew.
func (ls *Lists) Store(r *peers.Roster, p *peers.Peer, g *pipe.Group) {
	req := meta.Request{Op: meta.Set, Key: keys.List(r.List.Fingerprint), Value: r.List.Encode(), Expiry: lifetime}
	if ls.fleet.Tool {
		p.Link.Send(g, &meta.Request{Key: req.Key, Want: meta.Touch, Expiry: lifetime})
		req.Op, req.Flags, req.Spare = meta.Add, toolFlags, p.NeverEvicts()
	}
	p.Link.Send(g, &req)
}

// Renew says that this client's list is still in use: on one of some servers, or
// on all of them while there are other lists, whose clients may not see every one.
func (ls *Lists) Renew(r *peers.Roster, on []*peers.Peer) {
	now := clock.Now()
	on = slices.DeleteFunc(slices.Clone(on), func(p *peers.Peer) bool { return p.Status() == nil || !answering(p, now) })
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if len(on) == 0 || now-ls.renewedAt < timing.ListRenew {
		return
	}
	ls.renewedAt = now
	if ls.Others() == nil {
		on = on[random.N(len(on)):][:1]
	}
	ls.fleet.Tasks.Start(func() {
		g := ls.fleet.Groups.Group()
		defer g.Release()
		calls := make([]*pipe.Call, len(on))
		for i, p := range on {
			calls[i] = p.Link.Send(g, &meta.Request{Key: keys.List(r.List.Fingerprint), Want: meta.Touch | meta.WantFlags, Expiry: lifetime})
		}
		g.Wait()
		for i, p := range on {
			if call := calls[i]; call.Status == meta.NotFound || call.OK() && call.Flags == toolFlags && !ls.fleet.Tool {
				ls.Store(r, p, g)
			}
		}
		g.Wait()
	})
}
