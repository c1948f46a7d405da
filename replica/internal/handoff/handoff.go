package handoff

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// Settler compares a server's doubted keys with their other copies, and removes those that are wrong.
type Settler interface {
	// Settle returns the keys that it cannot judge, because their other copies are
	// doubted or out of reach. With impatient set, it removes those too.
	Settle(ctx context.Context, s *server.Server, doubted []Doubted, impatient bool) (waiting []string, err error)
	// Lacking returns the keys that a server has no item for, and Fill fills their empty copies.
	Lacking(context.Context, *server.Server, []Doubted) ([]keys.Key, error)
	Fill([]keys.Key) error
}

// Doubted is a key that a server may be wrong about.
type Doubted struct {
	Key   keys.Key
	Doubt hint.Doubt
}

// Handoff is one client's knowledge of missed writes. It is safe for concurrent use.
type Handoff struct {
	// Settler must be set before use.
	Settler Settler

	env      *env.Env
	writer   uint64 // marks this client's hints
	budget   hint.Budget
	upkeep   *rate.Limiter // of the keys that are compared or refilled
	roster   atomic.Pointer[roster]
	others   atomic.Pointer[[]otherList] // nil unless other lists have been in use
	wroteAt  atomic.Int64
	flushing atomic.Bool

	listsChangedAt atomic.Int64

	monitor  monitor
	reviewer reviewer
	lists    lists
	chores   chores

	introduction introduction
}

// roster is a layout, with what is known of each of its servers. A new layout gets a new one.
type roster struct {
	*layout.Layout
	list  *status.List
	peers []*peer // in the order of the members
	since time.Duration
	// written is set, under lists.mu, by the first write that uses it, and prepared once that has announced it.
	written, prepared atomic.Bool
	preparing         chan struct{} // held by the write that does; a mutex would stop virtual time
}

// peer returns nil for a server that has left.
func (r *roster) peer(s *server.Server) *peer {
	if m := r.Named(s.Hash); m != nil && m.Server == s {
		return r.peers[m.Index]
	}
	return nil
}

func (r *roster) usable() []*peer {
	return slices.DeleteFunc(slices.Clone(r.peers), func(p *peer) bool { return !p.Usable() })
}

// New returns the handoff of a fleet with no servers.
func New(e *env.Env) *Handoff {
	h := &Handoff{env: e, writer: random.Uint64() | 1<<63}
	h.roster.Store(&roster{Layout: new(layout.Layout), list: status.NewList(nil, nil), preparing: make(chan struct{}, 1)})
	h.upkeep = rate.NewLimiter(rate.Limit(max(e.UpkeepRate, 1)), max(e.UpkeepRate/10, 1))
	h.monitor.init()
	h.reviewer.turn = make(chan struct{}, 1)
	h.chores.init(e)
	return h
}

// Layout returns the servers that are in use.
func (h *Handoff) Layout() *layout.Layout { return h.roster.Load().Layout }

// Current returns the layout, if it can be used.
func (h *Handoff) Current() (*layout.Layout, error) {
	if h.env.Ctx.Err() != nil {
		return nil, errs.ErrClosed
	}
	l := h.Layout()
	if len(l.Members) == 0 {
		return nil, errs.ErrNoServers
	}
	return l, nil
}

// SetLayout puts a new list into use. A server is not believed about the keys
// that it gains until they have been compared. Calls must not overlap.
func (h *Handoff) SetLayout(l *layout.Layout) {
	old, next := h.roster.Load(), &roster{Layout: l, list: listOf(l), since: clock.Now(), preparing: make(chan struct{}, 1)}
	// Until the fleet is first used, it is still being configured.
	used := h.monitor.everUsed.Load()
	for _, m := range l.Members {
		p := old.peer(m.Server)
		if p == nil {
			p = newPeer(h, m.Server)
			// Neither a new address for an old name, nor a wholly new fleet, shows in any status.
			if p.moved = used && old.Named(m.Hash) != nil; p.moved || h.lists.wroteElsewhere(l) {
				p.raise(hint.Void)
			}
		}
		next.peers = append(next.peers, p)
	}
	h.lists.change(h, old, next, used)
	for _, p := range old.peers {
		if l.Has(p.Server) {
			continue
		}
		if h.retire(p); used && l.Named(p.Hash) == nil && !h.env.ReadOnly {
			h.chores.start(func() { h.hintRemoval(p, next) })
		}
	}
	if h.monitor.hurry(); used && len(l.Members) > 0 {
		h.wake()
	}
}

func listOf(l *layout.Layout) *status.List {
	var clusters [2][]cluster.Server
	for _, m := range l.Members {
		clusters[m.Side] = append(clusters[m.Side], m.Config)
	}
	return status.NewList(clusters[0], clusters[1])
}

// hintRemoval records that a server which r lacks misses every write from now on.
// That is for clients of the first release, which know no lists.
func (h *Handoff) hintRemoval(p *peer, r *roster) {
	const moment = 100 * time.Millisecond // in which a list that was wrong may be put right
	_ = clock.Sleep(h.env.Ctx, moment)
	if now := h.roster.Load(); r.written.Load() || now.Named(p.Hash) == nil {
		h.publish(now.usable(), p, hint.Record{Ranges: hint.All, Writer: hint.Void.Writer(h.writer)}).wait()
	}
}

// retire closes a server that has left the layout, once calls that still use it have had time to finish.
func (h *Handoff) retire(p *peer) {
	retiring := h.env.Spawn(func() {
		_ = clock.Sleep(h.env.Ctx, 2*h.env.Timeout)
		p.Close()
		p.table.Forget()
	})
	if !retiring {
		p.Close()
	}
}

// Standings says how far each copy of key can be believed. To judge a reply, take
// them before the request: a hint may go while the wrong value is on its way.
func (h *Handoff) Standings(c *layout.Copies, key keys.Key) (standings [layout.MaxCopies]hint.Standing) {
	others := h.others.Load()
	if others == nil && h.budget.Unused() {
		return standings
	}
	r := h.roster.Load()
	for i, m := range c.All() {
		if p := r.peer(m.Server); p != nil {
			standings[i] = p.table.Standing(key.Name)
		} else {
			standings[i].Doubt = hint.Void
		}
	}
	defer r.resolveUnsure(c, &standings)
	if others != nil {
		passed, unsure := unshared(*others, c, key.Hash)
		for i := range c.N {
			if passed.Has(i) {
				standings[i] = hint.Standing{Doubt: hint.Void}
			} else if unsure.Has(i) {
				standings[i] = hint.Standing{Doubt: max(standings[i].Doubt, hint.Missed)}
			}
		}
	}
	return standings
}

func (r *roster) resolveUnsure(c *layout.Copies, standings *[layout.MaxCopies]hint.Standing) {
	var unsure, trusted, voting layout.Mask
	for i := range c.N {
		if standings[i].Doubt == hint.Unsure {
			unsure |= 1 << i
		} else if standings[i].Doubt == hint.None {
			trusted |= 1 << i
		}
	}
	if unsure == 0 {
		return
	}
	for i, m := range c.All() {
		if p := r.peer(m.Server); p != nil && m.Usable() && m.Tier != layout.Never && !p.lacksKeys.Load() {
			voting |= 1 << i
		}
	}
	for i := range c.N {
		switch {
		case !unsure.Has(i):
		case voting&trusted != 0 || voting&unsure == c.Every():
			standings[i].Doubt = hint.Missed
		default:
			standings[i] = hint.Standing{Vague: true}
		}
	}
}

// Unjudged reports whether any of the copies is doubted only until its next review.
func (h *Handoff) Unjudged(c *layout.Copies) bool {
	r := h.roster.Load()
	return slices.ContainsFunc(c.All(), func(m *layout.Member) bool {
		p := r.peer(m.Server)
		return p != nil && p.unjudged.Load()
	})
}

// Vouch notes that a write which began at the given instant left the right value
// on a server, with this CAS. This client then believes it despite a hint.
func (h *Handoff) Vouch(s *server.Server, key keys.Key, cas uint64, began time.Duration) {
	if h.budget.Unused() {
		return
	}
	if p := h.roster.Load().peer(s); p != nil {
		p.table.Vouch(key.Name, cas, began)
	}
}

// BeforeWrite returns the layout for a write of a user's. The first with each list
// announces it, and gives the servers their records, which takes a few round trips.
func (h *Handoff) BeforeWrite() (*layout.Layout, error) {
	l, err := h.Current()
	if err != nil || h.env.ReadOnly {
		return l, err
	}
	r := h.roster.Load()
	if h.noteWrite(); !r.written.Load() {
		r = h.lists.noteWritten(h)
	}
	if !r.prepared.Load() {
		if r.preparing <- struct{}{}; !r.prepared.Load() {
			h.review(r, r.peers, nil)
			r.prepared.Store(true)
		}
		<-r.preparing
		return h.BeforeWrite()
	}
	return r.Layout, nil
}

// noteWrite keeps the time to the second, which spares most writes a shared store.
func (h *Handoff) noteWrite() {
	if now := int64(clock.Now()); now-h.wroteAt.Load() > int64(time.Second) {
		h.wroteAt.Store(now)
	}
}

// Moved implements server.Watcher. What this client wrote went to the old
// process, so the new one may be wrong about any key.
func (h *Handoff) Moved(s *server.Server, found *pipe.Info) {
	const slack = 5 * time.Second // StartedBy is late by up to three, and wroteAt early by one
	p := h.roster.Load().peer(s)
	if p == nil || int64(found.StartedBy-slack) > h.wroteAt.Load() {
		return
	}
	p.raise(hint.Void)
	h.monitor.hurry()
	h.env.Post(func() {
		h.env.Logger().Warn("server's name leads to another process, which will be cleaned", "server", s.ID().String())
	})
}

// Vitals returns the health of every server.
func (h *Handoff) Vitals() []model.Status {
	r := h.roster.Load()
	all, others := make([]model.Status, len(r.peers)), h.describeOthers(r)
	for i, p := range r.peers {
		v := &all[i]
		*v = p.Vitals()
		v.PendingHints = p.table.Keys()
		v.NeedsCleaning = p.table.Summary().Coarse || h.narrowed(p.Server)
		v.OtherLists = others
		if cause := p.settling.failure.Load(); cause != nil && v.NeedsCleaning {
			v.CleaningFailed = *cause
		}
		if v.Refilling = p.unfilled(); v.Refilling {
			v.Refilled, v.RefillFailed = float64(p.refilling.walked.Load())/status.Slices, deref(p.refilling.failure.Load())
		}
	}
	return all
}

// Later runs the end of a write in the background. A closing client gives it a moment.
func (h *Handoff) Later(task func()) { h.chores.start(task) }

// Finish gives background work that others would have to repeat a moment to end. It comes before Close.
func (h *Handoff) Finish() {
	if h.reviewer.due.Load() {
		h.chores.start(func() {
			r := h.roster.Load()
			h.review(r, r.peers, nil)
		})
	}
	h.chores.finish()
}
