// Package handoff keeps a client from believing a server that missed a write. It joins
// the parts that do so, and the rest of the engine asks it three things:
//
//   - Record: this server has missed a write of this key.
//   - Standings: may these copies of this key be believed?
//   - Ready: wait until the answer to that is less than a second old.
//
// It rests on three rules.
//
//  1. A missed write leaves evidence: a hint in the journals of the servers that took the
//     write, and a mark in every status (package record). Clients poll the journals (package watch).
//  2. If the evidence is lost, the whole server is doubted (package status).
//  3. Doubt is settled by comparing, by one client at a time (package settle). A doubted
//     item stays if it equals a trusted copy, and only goes if it differs.
package handoff

import (
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/lists"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/record"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/settle"
	"github.com/highread-go/memcache/replica/internal/watch"
)

// These are for callers, who need import none of the parts.
type (
	// A Miss is a server that does not get a write.
	Miss = record.Miss
	// Doubted is a key that a server may be wrong about.
	Doubted = settle.Doubted
)

// JournalVersion is the request whose answer CatchUp takes.
var JournalVersion = peers.JournalVersion

// Handoff is one client's knowledge of missed writes. It is safe for concurrent use.
type Handoff struct {
	*watch.Watcher
	*record.Recorder

	fleet   *peers.Fleet
	lists   *lists.Lists
	settler *settle.Settler

	flushing     atomic.Bool
	preparing    env.Gate // held by the first write with a list
	introduction introduction
}

// New returns the handoff of a fleet with no servers. It needs SettleWith before use.
func New(e *env.Env) *Handoff {
	h := &Handoff{fleet: peers.NewFleet(e), preparing: env.NewGate()}
	h.lists = lists.New(h.fleet)
	h.Watcher = watch.New(h.fleet, h.lists, h.afterPoll)
	h.Recorder = record.New(h.fleet, h.SpreadMarks)
	return h
}

// SettleWith says what compares and repairs users' keys.
func (h *Handoff) SettleWith(copies settle.Copies) {
	h.settler = settle.New(h.fleet, h.lists, h.Watcher, h.Recorder, copies)
}

func (h *Handoff) afterPoll(r *peers.Roster) (busy bool) {
	for _, p := range r.Peers {
		if !h.flushing.Load() {
			h.Restore(r, p)
		}
	}
	return h.settler.Step(r)
}

// Layout returns the servers that are in use.
func (h *Handoff) Layout() *layout.Layout { return h.fleet.Roster().Layout }

// Current returns the layout, if it can be used.
func (h *Handoff) Current() (*layout.Layout, error) { return h.fleet.Current() }

// Order puts a key's copies in the order in which every client lets them lead.
func (h *Handoff) Order(c *layout.Copies, key keys.Key) { h.lists.Others().Order(c, key.Hash) }

// ListsChangedAt returns when a key may last have been given another leader, or zero.
func (h *Handoff) ListsChangedAt() time.Duration { return h.fleet.ListsChangedAt() }

// Lists returns the lists of servers that clients have announced.
func (h *Handoff) Lists() []model.List { return h.lists.Describe() }

// Vitals returns the health of every server.
func (h *Handoff) Vitals() []model.Status {
	r := h.fleet.Roster()
	all, others := make([]model.Status, len(r.Peers)), h.lists.Others().Differences(r.List)
	for i, p := range r.Peers {
		all[i] = p.Vitals()
		all[i].OtherLists = others
		h.settler.Describe(p, &all[i])
	}
	return all
}

// SetLayout puts a new list into use. A server is not believed about the keys
// that it gains until they have been compared. Calls must not overlap.
func (h *Handoff) SetLayout(l *layout.Layout) {
	old, used := h.fleet.Roster(), h.EverUsed()
	next := make([]*peers.Peer, len(l.Members))
	for i, m := range l.Members {
		if next[i] = old.Peer(m.Server); next[i] != nil {
			continue
		}
		next[i] = h.fleet.NewPeer(m.Server)
		// Neither a new address for an old name, nor a wholly new fleet, shows in any status.
		if used && old.Named(m.Hash) != nil {
			next[i].Trust.Move()
		} else if h.lists.WroteElsewhere(l) {
			next[i].Trust.Raise(hint.Void)
		}
	}
	r := peers.NewRoster(l, next)
	h.lists.Change(r, used)
	for _, p := range old.Where(func(p *peers.Peer) bool { return !l.Has(p.Server) }) {
		h.retire(p)
		if used && l.Named(p.Hash) == nil && !h.fleet.ReadOnly {
			h.fleet.Tasks.Start(func() { h.hintRemoval(p, r) })
		}
	}
	h.Hurry()
	if used && len(l.Members) > 0 {
		h.Wake()
	}
}

// retire closes a server that has left the layout, once calls that still use it have had time to finish.
func (h *Handoff) retire(p *peers.Peer) {
	retiring := h.fleet.Spawn(func() {
		_ = clock.Sleep(h.fleet.Ctx, 2*h.fleet.Timeout)
		p.Retire()
	})
	if !retiring {
		p.Retire()
	}
}

// hintRemoval records that a server which r lacks misses every write from now on.
// That is for clients of format version 1, which know no lists.
func (h *Handoff) hintRemoval(p *peers.Peer, r *peers.Roster) {
	const moment = 100 * time.Millisecond // in which a list that was wrong may be put right
	_ = clock.Sleep(h.fleet.Ctx, moment)
	if r.Written.Load() || h.Layout().Named(p.Hash) == nil {
		_ = h.RecordEveryKey(p) // this release needs no such hint
	}
}

// RecordAll stores a hint that a server is wrong about every key, on every server that is up.
func (h *Handoff) RecordAll(s *server.Server) error {
	if p := h.fleet.Roster().Peer(s); p != nil {
		return h.RecordEveryKey(p)
	}
	return nil
}

// Empty runs flush, which returns the servers that it has emptied, and then drops this client's doubts about those.
func (h *Handoff) Empty(flush func() []*server.Server) {
	h.flushing.Store(true) // or hints would be restored to the servers that are done
	defer h.flushing.Store(false)
	h.Watcher.Empty(flush)
}

// Moved implements server.Watcher. What this client wrote went to the old
// process, so the new one may be wrong about any key.
func (h *Handoff) Moved(s *server.Server, found *pipe.Info) {
	const slack = 5 * time.Second // StartedBy is late by up to three, and WroteAt early by one
	p := h.fleet.Roster().Peer(s)
	if p == nil || found.StartedBy-slack > h.fleet.WroteAt() {
		return
	}
	p.Trust.Raise(hint.Void)
	h.Hurry()
	h.fleet.Post(func() {
		h.fleet.Logger().Warn("server's name leads to another process, which will be cleaned", "server", s.ID().String())
	})
}

// Later runs the end of a write in the background. A closing client gives it a moment.
func (h *Handoff) Later(task func()) { h.fleet.Tasks.Start(task) }

// Finish gives background work that others would have to repeat a moment to end. It comes before Close.
func (h *Handoff) Finish() {
	if h.fleet.ReviewDue.Load() {
		h.fleet.Tasks.Start(func() { h.Review(h.fleet.Roster()) })
	}
	h.fleet.Tasks.Finish()
}
