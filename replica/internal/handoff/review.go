package handoff

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

const (
	// reviewPasses is enough to give a new fleet its records, have them name each other, and note that they do.
	reviewPasses = 4
	// reviewAgain is the pause after a review that could not store all that it found.
	reviewAgain = 2 * time.Second
)

// reviewer runs one review at a time.
type reviewer struct {
	turn chan struct{} // a mutex would stop virtual time
	due  atomic.Bool   // something has changed that may call for new statuses

	// These need the turn.
	retryAt time.Duration
	passive bool
}

// A finding is what a review makes of one server.
type finding struct {
	*peer
	next    *status.Status // nil if it is out of reach
	record  statusView     // what next would replace
	journal journalView
	raises  int
}

// unstored reports whether the server's records need changing.
func (f *finding) unstored() bool {
	return f.next != nil && (!f.next.Equal(f.record.Status) || f.journal.epoch == 0 || f.journal.damaged)
}

// doubtful reports whether the finding doubts more than the server's status does.
func (f *finding) doubtful() bool {
	return f.next != nil && f.next.Raised != cmp.Or(f.record.Status, new(status.Status)).Raised
}

// startReview returns a channel that closes once calls can go ahead. The storing goes on after that.
func (h *Handoff) startReview(r *roster, needed []*peer) <-chan struct{} {
	judged := make(chan struct{})
	review := func() {
		server.FindAliases(r.Servers)
		h.review(r, needed, func() { close(judged) })
	}
	if !h.chores.start(review) {
		review()
	}
	return judged
}

// review works out which servers can be trusted, acts on it, and stores it for
// the other clients. Before it believes that anything is amiss, it asks every
// server again, since what it knows of them is from different instants.
// Only those in needed can hold it up. It calls judged, if that is not nil, once
// this client acts on the result.
func (h *Handoff) review(r *roster, needed []*peer, judged func()) {
	v := &h.reviewer
	if judged == nil {
		judged = func() {}
	}
	judged = sync.OnceFunc(judged)
	defer judged()
	select {
	case v.turn <- struct{}{}:
		defer func() { <-v.turn }()
	case <-h.env.Ctx.Done():
		return
	}
	due := h.roster.Load() == r && v.due.Swap(false) || v.retryAt != 0 && clock.Now() >= v.retryAt || r.written.Load() && !r.prepared.Load()
	findings := h.judge(r, nil)
	// Until something is written, a fleet with no records needs none.
	passive := h.env.ReadOnly || h.guest(r) ||
		!r.written.Load() && !slices.ContainsFunc(findings, func(f *finding) bool { return f.record.cas != 0 || f.doubtful() })
	due, v.passive = due || v.passive && !passive, passive
	pending := (*finding).unstored
	if passive {
		pending = (*finding).doubtful
	}
	for pass := 0; due && pass < reviewPasses && slices.ContainsFunc(findings, pending); pass++ {
		known := map[*peer]bool{}
		for _, f := range findings {
			known[f.peer] = f.record.Status != nil && f.record.Known
		}
		h.pollAll(needed, slices.DeleteFunc(slices.Clone(r.peers), func(p *peer) bool { return slices.Contains(needed, p) }), thorough, 0)
		v.due.Store(false)
		if findings = h.judge(r, known); h.roster.Load() != r {
			v.due.Store(true)
			break
		} else if passive {
			break
		}
		h.adopt(r, findings)
		judged()
		h.storeFindings(r, findings)
		findings = h.judge(r, nil)
	}
	h.adopt(r, findings)
	if !slices.ContainsFunc(findings, pending) || passive {
		v.retryAt = 0
	} else if due || v.retryAt == 0 {
		v.retryAt = clock.Now() + reviewAgain
	}
}

// guest reports whether this client only reads, with a list that the fleet has not
// heard of. It then stores nothing: a list that nobody writes with costs no keys.
// It announces the list once that has lasted, if it is part of a deploy.
func (h *Handoff) guest(r *roster) bool {
	if r.written.Load() || h.lists.changed() && clock.Now()-r.since >= time.Second {
		return false
	}
	risky := func(other otherList) bool { return other.List == nil || !r.list.SharesACluster(other.List) }
	if h.Busy(clock.Now()-time.Second) && !slices.ContainsFunc(deref(h.others.Load()), risky) {
		return false
	}
	var term uint32
	named := true
	for _, p := range r.peers {
		p.mu.Lock()
		if s := p.record.Status; s != nil && s.Term >= term {
			term, named = s.Term, (named || s.Term > term) && s.HasList(r.list.Fingerprint)
		}
		p.mu.Unlock()
	}
	return !named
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
		summary := p.table.Summary()
		fleet.Now = max(fleet.Now, uint32(p.Clock()/1000))
		p.mu.Lock()
		findings[i] = &finding{peer: p, record: p.record, journal: p.journal, raises: p.raises}
		seen := status.Seen{
			Name: p.name, Side: r.Members[i].Side, InReach: p.inReach(now) && p.record.readAt != 0,
			Run: p.run(), Epoch: p.journal.epoch, Hints: p.journal.names(), Status: p.record.Status,
			Known: known[p], Empty: p.empty, Unlisted: server.WhyUnlisted(p.Info()) != nil,
			Last: p.last, SeenToGo: p.seenToGo && (p.gone || p.record.Status == nil || p.record.ID != p.last.ID),
			Hinted: summary.Journaled || summary.Unstored, Unstored: summary.Unstored, Kept: p.kept, Raise: p.raised, Owed: p.owed,
		}
		if p.journal.damaged {
			seen.Epoch = 0
		}
		p.mu.Unlock()
		fleet.Servers = append(fleet.Servers, seen)
	}
	for i, next := range status.Review(fleet) {
		findings[i].next = next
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
		old := cmp.Or(f.verdict, new(status.Status))
		if f.verdict = f.next; old.Doubt != f.next.Doubt || old.Raised != f.next.Raised || f.raised != hint.None || f.verdictOwn {
			f.table.Doubt(max(f.next.Doubt, f.raised))
			f.verdictOwn = f.raised != hint.None
		}
		f.unjudged.Store(false)
		if h.env.ReadOnly {
			f.leaveToWriters(r, late)
		}
		f.mu.Unlock()
	}
	h.lists.publish(h)
}

// leaveUnjudged keeps calls off a server that is up, but too slow to have been reviewed.
func (p *peer) leaveUnjudged() {
	p.mu.Lock()
	defer p.mu.Unlock()
	overdue := p.Usable() && p.polling && p.Link.Silence(clock.Now()) >= pollPatience
	doubt := max(p.raised, cmp.Or(p.verdict, new(status.Status)).Doubt)
	if p.unjudged.Store(overdue || p.unjudged.Load() && p.wanted()); overdue {
		p.table.Doubt(max(doubt, hint.Missed))
		p.verdictOwn = true
	} else if p.verdictOwn && !p.wanted() { // it is reviewed before it is up again
		p.table.Doubt(doubt)
		p.verdictOwn = p.raised != hint.None
	}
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
	p.table.Emptied()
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

// storeFindings changes each server's records, unless another client has come first.
func (h *Handoff) storeFindings(r *roster, findings []*finding) {
	each(h.env, slices.DeleteFunc(slices.Clone(findings), func(f *finding) bool {
		return !f.unstored() || f.Link.Silence(clock.Now()) >= pollPatience
	}), func(f *finding) { h.storeFinding(r, f) })
}

func (h *Handoff) storeFinding(r *roster, f *finding) {
	g := h.env.Groups.Group()
	defer g.Release()
	if !f.record.HasList(r.list.Fingerprint) {
		h.lists.store(h, r, f.peer, g)
	}
	// The status comes first, so that a server with neither is still empty.
	if !f.next.Equal(f.record.Status) && h.putStatus(f.peer, g, f.record, f.next) == nil {
		f.mu.Lock()
		f.owed = slices.DeleteFunc(slices.Clone(f.owed), f.next.HasList)
		if f.peer.raises == f.raises {
			f.raised = hint.None
		}
		f.mu.Unlock()
	}
	if f.journal.epoch == 0 || f.journal.damaged {
		_, _ = h.rewriteJournal(f.peer, 0, false, func(*hint.Journal, uint32) bool { return false }) // the poll shows how it went
		_ = h.poll(f.peer, thorough)
	}
}

// putStatus replaces a status that has not changed since it was read.
func (h *Handoff) putStatus(p *peer, g *pipe.Group, old statusView, next *status.Status) error {
	stored := *next
	if stored.ID == 0 {
		stored.ID = random.Uint32() | 1
	}
	req := meta.Request{Op: meta.Set, Key: keys.Status, Value: stored.Encode(), CAS: old.cas, Want: meta.WantCAS, Spare: p.NeverEvicts()}
	if old.cas == 0 {
		req.Op = meta.Add
	}
	asked, call := clock.Now(), p.Link.SendTo(old.boot, g, &req)
	g.Wait()
	if call = p.PadUntilItFits(g, call, req); call.Err != nil {
		return call.Err
	} else if !call.OK() {
		return cmp.Or(h.followStatus(p, g, 0), errs.ErrConflict)
	}
	p.mu.Lock()
	if p.record.boot == call.Boot && (p.record.cas < call.CAS || p.record.cas == old.cas) {
		p.record, p.empty = statusView{&stored, call.Boot, call.CAS, asked}, false
	}
	hasJournal := p.journal.epoch != 0
	p.mu.Unlock()
	if hasJournal && (old.Status == nil || !stored.SameVerdict(old.Status) || !stored.SameRuns(old.Status)) {
		h.ring(p, g)
	}
	return nil
}

// ring changes a journal's CAS and nothing else, which sends its pollers to the status.
// If it fails, they get there within statusEvery.
func (h *Handoff) ring(p *peer, g *pipe.Group) {
	if p.NeverEvicts() || !p.Ask(g, &meta.Request{Op: meta.Append, Key: keys.Journal}).OK() {
		_, _ = h.rewriteJournal(p, 0, false, func(*hint.Journal, uint32) bool { return true })
	}
}

// editStatus changes a server's status, if it has one.
func (h *Handoff) editStatus(p *peer, g *pipe.Group, edit func(*status.Status) *status.Status) (err error) {
	const attempts = 8
	for range attempts {
		p.mu.Lock()
		old := p.record
		p.mu.Unlock()
		if old.Status == nil {
			return errs.ErrMiss
		}
		next := edit(old.Status)
		if next.Equal(old.Status) {
			return nil
		}
		if err = h.putStatus(p, g, old, next); !errors.Is(err, errs.ErrConflict) {
			break
		}
	}
	return err
}
