package watch

import (
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
)

// Standings says how far each copy of key can be believed. To judge a reply, take
// them before the request: a hint may go while the wrong value is on its way.
func (w *Watcher) Standings(c *layout.Copies, key keys.Key) (standings [layout.MaxCopies]hint.Standing) {
	others := w.lists.Others()
	if others == nil && w.fleet.Budget.Unused() {
		return standings
	}
	var (
		r                   = w.fleet.Roster()
		passed, maybePassed = others.Unshared(c, key.Hash)
		voters              layout.Mask
	)
	for i, m := range c.All() {
		p := r.Peer(m.Server)
		if p == nil || passed.Has(i) {
			standings[i].Doubt = hint.Void
			continue
		}
		standings[i] = p.Table.Standing(key.Name)
		if maybePassed.Has(i) {
			standings[i] = hint.Standing{Doubt: max(standings[i].Doubt, hint.Missed)}
		}
		if votes(p, m) {
			voters |= 1 << i
		}
	}
	resolveUnsure(standings[:c.N], voters)
	return standings
}

// votes reports whether a copy can say that a key is absent, as well as what it holds.
func votes(p *peers.Peer, m *layout.Member) bool {
	return m.Usable() && m.Tier != layout.Never && !p.Trust.Unfilled()
}

// resolveUnsure doubts an Unsure copy only if another can contradict it: a trusted one that votes,
// or all the others if they are as unsure. So that doubt costs no key that nobody contradicts.
func resolveUnsure(standings []hint.Standing, voters layout.Mask) {
	challenged, equals := false, true
	for i, s := range standings {
		challenged = challenged || voters.Has(i) && s.Doubt == hint.None
		equals = equals && voters.Has(i) && s.Doubt == hint.Unsure
	}
	for i := range standings {
		switch {
		case standings[i].Doubt != hint.Unsure:
		case challenged || equals:
			standings[i].Doubt = hint.Missed
		default:
			standings[i] = hint.Standing{Unsure: true}
		}
	}
}

// Unjudged reports whether any of the copies is doubted only until its next review.
func (w *Watcher) Unjudged(c *layout.Copies) bool {
	r := w.fleet.Roster()
	return slices.ContainsFunc(c.All(), func(m *layout.Member) bool {
		p := r.Peer(m.Server)
		return p != nil && p.Trust.Unjudged()
	})
}

// LastHint returns when this client last learnt of a hint about a copy.
func (w *Watcher) LastHint(s *server.Server, key keys.Key) time.Duration {
	if p := w.fleet.Roster().Peer(s); p != nil {
		return p.Table.Learnt(key.Name)
	}
	return 0
}

// Vouch notes that a write which began at the given instant left the right value
// on a server, with this CAS. This client then believes it despite a hint.
func (w *Watcher) Vouch(s *server.Server, key keys.Key, cas uint64, began time.Duration) {
	if w.fleet.Budget.Unused() {
		return
	}
	if p := w.fleet.Roster().Peer(s); p != nil {
		p.Table.Vouch(key.Name, cas, began)
	}
}
