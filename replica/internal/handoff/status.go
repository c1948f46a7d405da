package handoff

import (
	"cmp"
	"errors"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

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
		_, _ = h.rewriteJournal(f.peer, func(*hint.Journal, uint32) bool { return false }) // the poll shows how it went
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
		h.noteStatus(p, statusView{&stored, call.Boot, call.CAS, asked})
		p.empty = false
	}
	hasJournal := p.journal.epoch != 0
	p.mu.Unlock()
	if hasJournal && (old.Status == nil || !stored.SameVerdict(old.Status) || !stored.SameRuns(old.Status) || !slices.Equal(stored.MarksAbout(p.name), old.MarksAbout(p.name))) {
		h.ring(p, g)
	}
	return nil
}

// ring changes a journal's CAS and nothing else, which sends its pollers to the status.
// If it fails, they get there within statusEvery.
func (h *Handoff) ring(p *peer, g *pipe.Group) {
	if p.NeverEvicts() || !p.Ask(g, &meta.Request{Op: meta.Append, Key: keys.Journal}).OK() {
		_, _ = h.rewriteJournal(p, func(*hint.Journal, uint32) bool { return true })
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
