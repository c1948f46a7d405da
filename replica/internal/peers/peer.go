package peers

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// A Peer is one server: as the subject of hints, and as the holder of a journal and a status.
type Peer struct {
	*server.Server
	Name status.Name
	// Table is what it is wrong about.
	Table *hint.Table
	Trust Trust
	// MissedAt is when this client last hinted it.
	MissedAt atomic.Int64

	fleet      *Fleet
	admittedAt atomic.Int64 // when it answered a probe, until it is up
	retired    atomic.Bool
	fetching   env.Gate // of its journal
	editing    env.Gate // of its status, so that a client's edits do not compete

	mu      sync.Mutex // orders the changes of records
	records atomic.Pointer[Records]
}

// Records is what a server held when it was last read. It is never changed.
type Records struct {
	Journal Journal
	Status  StoredStatus
	// SyncedAt is when the last complete poll began.
	SyncedAt time.Duration
	Process

	statusAt uint64 // the CAS that the journal had when the status was last read
}

// NewPeer returns a peer of which nothing is known.
func (f *Fleet) NewPeer(s *server.Server) *Peer {
	p := &Peer{Server: s, Name: status.Name(s.Hash), Table: hint.NewTable(&f.Budget), fleet: f, fetching: env.NewGate(), editing: env.NewGate()}
	p.Trust.peer = p
	p.records.Store(new(Records))
	return p
}

// Records returns the latest.
func (p *Peer) Records() *Records { return p.records.Load() }

// Status returns the server's status as it was last read, or nil.
func (p *Peer) Status() *status.Status { return p.Records().Status.Status }

// Source is how the tables know the server's present journal.
func (p *Peer) Source() hint.Source { return hint.SourceOf(uint32(p.Name), p.Records().Journal.Epoch) }

// update publishes a changed copy of the records. The doubt in a new status holds at once.
func (p *Peer) update(change func(*Records)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.Records()
	next := *old
	change(&next)
	p.fleet.noteLists(old.Status.Status, next.Status.Status)
	if next.Status.Status != old.Status.Status {
		p.Trust.change(func(t *Trust) { t.stored = next.Status.Status })
	}
	p.records.Store(&next)
}

// Wanted reports whether this client may read the server, and so needs its hints.
func (p *Peer) Wanted() bool {
	admitted := time.Duration(p.admittedAt.Load())
	return p.Usable() || admitted != 0 && p.LostAt() <= admitted
}

// SetAdmitting says whether the server has just answered a probe. It is then wanted before it is up.
func (p *Peer) SetAdmitting(admitting bool) {
	if admitting {
		p.admittedAt.Store(int64(clock.Now()))
	} else {
		p.admittedAt.Store(0)
	}
}

// Silent reports whether the server has kept a request waiting for longer than a poll does.
func (p *Peer) Silent() bool { return p.Link.Silence(clock.Now()) >= timing.Silence }

// Retire closes a server that has left the list.
func (p *Peer) Retire() {
	p.Close()
	p.Table.Clear()
	p.retired.Store(true)
}

// Care is how much a poll takes on trust.
type Care uint8

// The degrees of care.
const (
	Quick    Care = iota // the status is unchanged if the journal is
	Routine              // likewise, for timing.Status
	Thorough             // it reads the status in any case
)

// Read brings the records up to date.
func (p *Peer) Read(g *pipe.Group, care Care) error {
	asked := clock.Now()
	if p.Records().Journal.restless(asked) {
		if err := p.readBoth(g); !errors.Is(err, pipe.ErrBroken) || !p.Usable() {
			return err
		}
	}
	version := p.Ask(g, &JournalVersion)
	if err := p.FollowJournal(g, version, asked); err != nil {
		return err
	}
	rec := p.Records()
	// With no journal, nothing would say that the status has changed.
	old := (care == Routine || version.Status != meta.OK) && asked-rec.Status.ReadAt >= timing.Status
	if rec.Signalled(version) || rec.Status.ReadAt == 0 || care == Thorough || old {
		return p.FollowStatus(g, version.CAS)
	}
	return nil
}

// readBoth is Read for a journal that has most likely changed. It takes one exchange in place of three.
func (p *Peer) readBoth(g *pipe.Group) error {
	p.fetching.Lock()
	asked, known := clock.Now(), p.Records().Status
	content, version := p.Link.Send(g, &journalContent), p.Link.Send(g, &StatusVersion)
	g.Wait()
	_, err := p.takeJournal(content, asked)
	p.fetching.Unlock()
	if err != nil {
		return err
	}
	return p.followStatus(g, content.CAS, known, version, asked)
}

// Signalled reports whether an answer to JournalVersion says that the status may have changed.
func (r *Records) Signalled(version *pipe.Call) bool { return r.statusAt != version.CAS }

// NoteSynced says that a poll which began at an instant is complete.
func (p *Peer) NoteSynced(began time.Duration) {
	p.update(func(rec *Records) {
		rec.Empty = rec.Empty && began-max(rec.SyncedAt, rec.EmptiedAt) < timing.InReach
		rec.SyncedAt = max(rec.SyncedAt, began)
		if rec.Status.Status != nil && rec.Status.ID == rec.SeenToGo {
			rec.SeenToGo = 0
		}
	})
	p.Heard(began)
}
