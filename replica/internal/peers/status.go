package peers

import (
	"cmp"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// StatusVersion asks a server whether its status has changed.
var StatusVersion = meta.Request{Key: keys.Status, Want: meta.WantCAS}

var statusContent = meta.Request{Key: keys.Status, Want: meta.WantCAS | meta.WantValue}

// StoredStatus is a server's status as it was last read.
type StoredStatus struct {
	*status.Status // nil if there is none, or it is damaged
	CAS            uint64
	// ReadAt is zero if the journal has been lost since.
	ReadAt time.Duration

	boot uint64
	run  uint16
}

// FollowStatus reads the status if it has changed. The journal had the given CAS before.
func (p *Peer) FollowStatus(g *pipe.Group, journalCAS uint64) error {
	asked, known := clock.Now(), p.Records().Status
	var version *pipe.Call
	if known.CAS != 0 {
		version = p.Ask(g, &StatusVersion)
	}
	return p.followStatus(g, journalCAS, known, version, asked)
}

// followStatus goes on from the answer to StatusVersion, or nil, and from what was known when that was asked.
func (p *Peer) followStatus(g *pipe.Group, journalCAS uint64, known StoredStatus, call *pipe.Call, asked time.Duration) error {
	unchanged := func(call *pipe.Call) bool { return call.OK() && call.CAS == known.CAS && call.Boot == known.boot }
	if call == nil || call.OK() && !unchanged(call) {
		call = p.Ask(g, &statusContent)
	}
	if call.Err != nil {
		return call.Err
	}
	if call.Boot != p.Records().Journal.boot { // the two must be of one process
		if _, _, err := p.ReadJournal(); err != nil {
			return err
		}
	}
	news := false
	p.update(func(rec *Records) {
		old := rec.Status
		if old.CAS != known.CAS && old.boot == call.Boot && (old.CAS > call.CAS && call.OK() || old.ReadAt >= asked && !call.OK()) {
			return // something later has come meanwhile
		}
		rec.statusAt, rec.Status.ReadAt = journalCAS, asked
		if !unchanged(call) {
			news = call.CAS != old.CAS || old.ReadAt == 0
			if !call.OK() && rec.SeenToGo == 0 { // the server may end before it has another
				rec.noteGone(clock.Now())
			}
			rec.Status = StoredStatus{Status: p.parseStatus(rec, call), CAS: call.CAS, ReadAt: asked, boot: call.Boot, run: rec.Run}
			rec.Empty = rec.Empty && !call.OK()
		}
	})
	if news {
		p.fleet.ReviewDue.Store(true)
	}
	return nil
}

// parseStatus also makes good the loss of the status before it.
func (p *Peer) parseStatus(rec *Records, call *pipe.Call) *status.Status {
	if call.OK() {
		s, damage := status.Parse(call.Value)
		if damage != nil {
			p.Trust.Raise(hint.Void)
		}
		return s
	}
	old := rec.Status
	if evicted := old.Status != nil && old.boot == call.Boot && old.run == rec.Run; evicted && clock.Now()-rec.SyncedAt <= 2*timing.InReach {
		p.Trust.Raise(old.Doubt)
		p.Trust.OweLists(old.Lists...)
	}
	return nil
}

// PutStatus replaces a status that has not changed since it was read.
func (p *Peer) PutStatus(g *pipe.Group, old StoredStatus, next *status.Status) error {
	stored := *next
	if stored.ID == 0 {
		stored.ID = random.Uint32() | 1
	}
	req := meta.Request{Op: meta.Set, Key: keys.Status, Value: stored.Encode(), CAS: old.CAS, Want: meta.WantCAS, Spare: p.NeverEvicts()}
	if old.CAS == 0 {
		req.Op = meta.Add
	}
	asked, call := clock.Now(), p.Link.SendTo(old.boot, g, &req)
	g.Wait()
	if call = p.PadUntilItFits(g, call, req); call.Err != nil {
		return call.Err
	} else if !call.OK() {
		return cmp.Or(p.FollowStatus(g, 0), errs.ErrConflict)
	}
	p.update(func(rec *Records) {
		if rec.Status.boot == call.Boot && (rec.Status.CAS < call.CAS || rec.Status.CAS == old.CAS) {
			rec.Status, rec.Empty = StoredStatus{&stored, call.CAS, asked, call.Boot, rec.Run}, false
		}
	})
	if p.Records().Journal.Epoch != 0 && stored.IsNews(old.Status, p.Name) {
		p.signal(g)
	}
	return nil
}

// signal changes the journal's CAS and nothing else, which sends its pollers to the status.
// If it fails, they get there within timing.Status.
func (p *Peer) signal(g *pipe.Group) {
	if p.NeverEvicts() || !p.Ask(g, &meta.Request{Op: meta.Append, Key: keys.Journal}).OK() {
		_, _ = p.RewriteJournal(func(*hint.Journal, uint32) bool { return true })
	}
}

// EditStatus changes a copy of the server's status, and stores that. It returns ErrMiss if there is none.
func (p *Peer) EditStatus(edit func(*status.Status)) (err error) {
	const attempts = 8
	g := p.fleet.Groups.Group()
	defer g.Release()
	p.editing.Lock()
	defer p.editing.Unlock()
	defer p.fleet.ReviewDue.Store(true)
	for range attempts {
		old := p.Records().Status
		if old.Status == nil {
			return errs.ErrMiss
		}
		next := *old.Status
		edit(&next)
		if next.Equal(old.Status) {
			return nil
		} else if !p.Wanted() {
			return p.DownError()
		}
		if err = p.PutStatus(g, old, &next); !errors.Is(err, errs.ErrConflict) {
			break
		}
	}
	return err
}
