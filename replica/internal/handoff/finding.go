package handoff

import (
	"cmp"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// A finding is what a review makes of one server.
type finding struct {
	*peer
	next    *status.Status // nil if it is out of reach
	record  statusView     // what next would replace
	journal journalView
	raises  int
	verdict status.Verdict
	memos   []hint.Memo
	synced  int64
	owes    bool
}

// unstored reports whether the server's records need changing.
func (f *finding) unstored() bool {
	return f.next != nil && (!f.next.Equal(f.record.Status) || f.journal.epoch == 0 || f.journal.damaged)
}

// doubtful reports whether the finding doubts more than the server's status does.
func (f *finding) doubtful() bool {
	return f.next != nil && f.next.Raised != cmp.Or(f.record.Status, new(status.Status)).Raised
}

// recognize takes back the doubt about a server's new address, if the other servers already know that process.
func (r *roster) recognize(p *peer) {
	p.mu.Lock()
	moved, has := p.moved && p.record.readAt != 0, p.record.Status
	p.moved = p.moved && !moved
	p.mu.Unlock()
	known := moved && slices.ContainsFunc(r.peers, func(other *peer) bool {
		other.mu.Lock()
		defer other.mu.Unlock()
		return other != p && other.record.Knows(p.name, has)
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	if known && p.raises == 1 {
		p.raised = hint.None
	}
}

// judge reviews what is known now. known has the servers whose status said
// that they were known to the others before those were last asked.
func (h *Handoff) judge(r *roster, known map[*peer]bool) []*finding {
	now := clock.Now()
	fleet := h.lists.snapshot(r, now)
	findings := make([]*finding, len(r.peers))
	for i, p := range r.peers {
		r.recognize(p)
		memos := p.table.Memos()
		if h.env.ReadOnly {
			for i := range memos {
				memos[i].Known = false
			}
		}
		fleet.Now = max(fleet.Now, uint32(p.Clock()/1000))
		p.mu.Lock()
		findings[i] = &finding{peer: p, record: p.record, journal: p.journal, raises: p.raises, memos: memos, owes: len(p.owed) > 0, synced: p.syncedAt.Load()}
		seen := status.Seen{
			Name: p.name, Side: r.Members[i].Side, InReach: p.inReach(now) && p.record.readAt != 0,
			Run: p.run(), Epoch: p.journal.epoch, Hints: p.journal.names(), Status: p.record.Status,
			Known: known[p], Empty: p.empty, Unlisted: server.WhyUnlisted(p.Info()) != nil,
			SeenToGo: p.seenToGo, Memos: memos, Raise: p.raised, Owed: p.owed,
		}
		if p.journal.epoch == 0 && p.Link.Silence(now) >= pollPatience { // it may have been given one since
			seen.InReach = false
		}
		if p.journal.damaged {
			seen.Epoch = 0
		}
		p.mu.Unlock()
		fleet.Servers = append(fleet.Servers, seen)
	}
	fleet.At = now
	for i, verdict := range h.reviewer.judge.Review(fleet) {
		findings[i].next, findings[i].verdict = verdict.Next, verdict
	}
	return findings
}

// adopt makes this client act on its findings.
func (h *Handoff) adopt(r *roster, findings []*finding) {
	late := !h.lists.leaving() && !slices.ContainsFunc(findings, func(f *finding) bool { return f.journal.damaged })
	for _, f := range findings {
		if f.next == nil {
			if f.leaveUnjudged(); f.unjudged.Load() {
				h.keepPolling()
			}
			continue
		}
		r.noteEmptying(f.peer)
		f.mu.Lock()
		if f.record.Status != nil && f.record.readAt > r.since { // another client may have stored them first
			f.owed = slices.DeleteFunc(slices.Clone(f.owed), f.record.HasList)
		}
		if f.peer.verdict != nil && !slices.Equal(f.peer.verdict.Lists, f.next.Lists) {
			h.listsChangedAt.Store(int64(clock.Now())) // again, since a slow server can hold up the review
		}
		f.peer.verdict, f.withheld = f.next, f.verdict.Withheld
		if f.unjudged.Store(false); f.journal.epoch == f.peer.journal.epoch && f.record.cas == f.peer.record.cas {
			f.journalLost.Store(false)
			f.relisted.Store(false)
		}
		if h.env.ReadOnly {
			f.leaveToWriters(r, late)
		}
		f.applyDoubt()
		f.mu.Unlock()
	}
	h.lists.publish(h)
	for _, f := range findings {
		for _, memo := range f.memos {
			h.loseIfMissing(f, memo.Source, findings)
		}
		if len(f.verdict.Over) > 0 {
			f.table.Forget(f.verdict.Over...)
		}
	}
}

func (h *Handoff) loseIfMissing(subject *finding, source hint.Source, findings []*finding) {
	if i := slices.IndexFunc(findings, func(f *finding) bool { return uint32(f.name) == source.Holder() }); i >= 0 {
		holder := findings[i]
		holder.mu.Lock()
		defer holder.mu.Unlock()
		away := holder.next == nil && !holder.wanted() && holder.synced == holder.syncedAt.Load()
		replaced := holder.next != nil && holder.journal.epoch != source.Epoch()
		if !away && !replaced {
			return
		}
		if away || holder.peer.journal.epoch == source.Epoch() {
			holder.peer.journal.complete = false
		}
	}
	subject.table.Lose(source, !h.env.ReadOnly && (subject.next != nil || subject.wanted()))
}

// leaveUnjudged keeps calls off a server that is up, but too slow to have been reviewed.
func (p *peer) leaveUnjudged() {
	p.mu.Lock()
	defer p.mu.Unlock()
	overdue := p.Usable() && p.polling && p.Link.Silence(clock.Now()) >= pollPatience
	p.unjudged.Store(overdue || p.unjudged.Load() && p.wanted())
	p.applyDoubt()
}

// noteEmptying notes that the hints from before a server was emptied need no walk.
func (r *roster) noteEmptying(p *peer) {
	p.mu.Lock()
	// A status shows that other clients have used it since, and may have missed it.
	emptied := p.justEmptied && p.record.cas == 0 && clock.Now()-p.emptiedAt < freshFor
	p.justEmptied = false
	p.mu.Unlock()
	if !emptied {
		return
	}
	positions := r.positions(p)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.moot = positions
}

// leaveToWriters lets a client that cannot write drop what it could not store,
// once writers with the same list have had time to. It needs p.mu.
func (p *peer) leaveToWriters(r *roster, late bool) {
	if late && p.record.HasList(r.list.Fingerprint) {
		p.owed, p.raised = nil, hint.None
	}
}
