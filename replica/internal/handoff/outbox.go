package handoff

import (
	"errors"
	"fmt"
	"sync"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
)

// outbox adds this client's hints to one journal, a batch at a time. Hints that
// come meanwhile share the next batch.
type outbox struct {
	mu      sync.Mutex
	next    *batch
	running bool

	tails map[hint.Group]*backlog.Tail // belong to whoever is running
}

type batch struct {
	records []hint.Record
	done    chan struct{}
	epoch   uint32
	err     error
}

// post queues records for a holder's journal.
func (h *Handoff) post(holder *peer, records []hint.Record) *batch {
	refused := func() *batch {
		b := &batch{done: make(chan struct{}), err: errs.ErrClosed}
		close(b.done)
		return b
	}
	if holder == nil {
		return refused()
	}
	o := &holder.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.running = o.running || h.env.Spawn(func() { h.drain(holder) }); !o.running {
		return refused()
	}
	if o.next == nil {
		o.next = &batch{done: make(chan struct{})}
	}
	o.next.records = append(o.next.records, records...)
	return o.next
}

func (h *Handoff) drain(holder *peer) {
	o := &holder.outbox
	for {
		o.mu.Lock()
		b := o.next
		o.next, o.running = nil, b != nil
		o.mu.Unlock()
		if b == nil {
			return
		}
		b.epoch, b.err = h.store(holder, b.records)
		close(b.done)
	}
}

// store puts records in a journal and in this client's tables, and returns the journal's epoch.
func (h *Handoff) store(holder *peer, records []hint.Record) (epoch uint32, err error) {
	if !holder.Usable() {
		return 0, holder.DownError()
	}
	g := h.env.Groups.Group()
	defer g.Release()
	rest, err := h.addToBacklogs(holder, g, records)
	if err != nil || len(rest) == 0 {
		return holder.source().Epoch(), err
	}
	if epoch, err = h.addToJournal(holder, g, rest); err != nil {
		return 0, err
	}
	r := h.roster.Load()
	for i := range rest {
		if m := r.Named(rest[i].Server); m != nil {
			r.peers[m.Index].table.Add(hint.SourceOf(uint32(holder.name), epoch), rest[i])
		}
	}
	return epoch, nil
}

// journalLimit is the size at which a server's journal is compacted.
func journalLimit(p *peer) int {
	if limit := p.Info().MaxItem; limit != 0 {
		return min(hint.Limit, limit/2)
	}
	return hint.Limit
}

// addToJournal returns the journal's epoch.
func (h *Handoff) addToJournal(p *peer, g *pipe.Group, records []hint.Record) (epoch uint32, err error) {
	var encoded []byte
	for i := range records {
		encoded = records[i].AppendTo(encoded)
	}
	// An append that finds no room would remove the journal.
	if len(encoded) > journalLimit(p)/2 || p.NeverEvicts() {
		return h.spill(p, records, nil)
	}
	appended := p.Link.Send(g, &meta.Request{Op: meta.Append, Key: keys.Journal, Value: encoded})
	after, record := p.Link.Send(g, &JournalVersion), p.Link.Send(g, &statusVersion)
	g.Wait()
	switch {
	case errors.Is(after.Err, pipe.ErrTimeout) && !errors.Is(after.Err, pipe.ErrBroken):
		return 0, after.Err
	case !appended.OK() || !after.OK():
		return h.spill(p, records, nil)
	case h.shouldSpill(p, after.Size, records):
		// Every client that sees it too large joins in and stops appending, so that
		// one of them can win the CAS. The hints are stored whether or not this works.
		_, _ = h.spill(p, nil, nil)
	}
	p.mu.Lock()
	outdated := record.CAS != p.record.cas
	p.mu.Unlock()
	if outdated {
		_ = h.followStatus(p, g, 0) // a failure shows in the next poll
	}
	return after.Flags, nil
}

// rewriteJournal applies an edit, which is given the epoch and reports whether it
// changed anything. It also creates, mends or compacts the journal as needed.
func (h *Handoff) rewriteJournal(p *peer, edit func(*hint.Journal, uint32) bool) (epoch uint32, err error) {
	const attempts = 32
	for range attempts {
		if !p.wanted() {
			return 0, p.DownError()
		}
		if epoch, err = h.tryRewrite(p, edit); !errors.Is(err, errContended) {
			break
		}
	}
	return epoch, err
}

func (h *Handoff) tryRewrite(p *peer, edit func(*hint.Journal, uint32) bool) (epoch uint32, err error) {
	g := h.env.Groups.Group()
	defer g.Release()
	old := p.Ask(g, &journalContent)
	if old.Err != nil {
		return 0, old.Err
	}
	content, damage := hint.Parse(old.Value)
	content.Unpad()
	subjects := content.Subjects()
	req := meta.Request{Op: meta.Set, Key: keys.Journal, Flags: old.Flags, CAS: old.CAS, Spare: p.NeverEvicts()}
	if changed := edit(&content, old.Flags); !changed && damage == nil && old.Size <= journalLimit(p) {
		return old.Flags, nil
	}
	if damage != nil {
		req.Flags = newEpoch()
	}
	if !old.OK() {
		req.Op = meta.Add
	}
	if req.Value = content.Encode(); len(req.Value) > journalLimit(p)*3/4 {
		content.Compact(journalLimit(p))
		req.Value = content.Encode()
	}
	if len(req.Value) < old.Size {
		spoilTallies(p, g, subjects)
	}
	stored := p.Link.SendTo(old.Boot, g, &req)
	g.Wait()
	for _, padding := range server.Paddings {
		if !errors.Is(stored.Err, meta.ErrNoMemory) {
			break
		}
		content.Pad(len(padding))
		req.Value = content.Encode()
		stored = p.Link.SendTo(old.Boot, g, &req)
		g.Wait()
	}
	if errors.Is(stored.Err, pipe.ErrBroken) || stored.Err == nil && !stored.OK() {
		return 0, errContended
	}
	return req.Flags, stored.Err
}

// spoilTallies comes before a journal shrinks. Clients of format version 2 judge by its size and
// these counters, and could take what has gone, and a new hint of the same size, for no change.
func spoilTallies(p *peer, g *pipe.Group, subjects []uint64) {
	const mostTallied, lifetime = 32, 3600
	for _, subject := range subjects[:min(len(subjects), mostTallied)] {
		p.Link.Send(g, &meta.Request{Op: meta.Set, Key: keys.Tally(subject), Value: fmt.Append(nil, random.Uint32()), Expiry: lifetime})
	}
}

// newEpoch returns flags that are neither zero nor a marker's.
func newEpoch() uint32 { return random.Uint32() | 1<<31 }
