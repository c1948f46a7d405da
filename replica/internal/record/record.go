// Package record stores hints: that a server has missed a write of a key.
//
// A hint goes in the journals of the servers that took the write (outbox.go), or past their
// limit in a backlog (spill.go). Those servers' statuses then get a mark for each of the
// journals, which outlives them. Hints that no journal has are recorded again.
package record

import (
	"cmp"
	"errors"
	"slices"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

var errNoHolder = errors.New("no server could store the hint")

// Recorder is safe for concurrent use.
type Recorder struct {
	fleet    *peers.Fleet
	marked   func()
	outboxes peers.Local[outbox]
}

// New returns a recorder that calls marked when it has made a mark, which a review must pass on.
func New(fleet *peers.Fleet, marked func()) *Recorder { return &Recorder{fleet: fleet, marked: marked} }

// A Miss is a server that does not get a write.
type Miss struct {
	Server *server.Server
	Doubt  hint.Doubt
}

// Record stores hints that some servers are wrong about key, on the holders, and
// returns each holder's error. With no holders, it uses every server that is up.
// This client obeys the hints even if none can store them.
func (rc *Recorder) Record(key keys.Key, missed []Miss, holders []*server.Server) []error {
	r := rc.fleet.Roster()
	var to []*peers.Peer
	for _, s := range holders {
		to = append(to, r.Peer(s))
	}
	if len(holders) == 0 {
		to = r.Usable()
	}
	var sent []publication
	for _, miss := range missed {
		for _, subject := range r.Peers {
			if subject.Server == miss.Server || subject.SameProcess(miss.Server) {
				subject.MissedAt.Store(int64(clock.Now()))
				sent = append(sent, rc.publish(to, subject, hint.Record{Key: key.Name, Writer: miss.Doubt.Writer(rc.fleet.Writer)}))
			}
		}
	}
	rc.wait(sent)
	failures := make([]error, len(to))
	for _, p := range sent {
		for i, b := range p.batches {
			failures[i] = cmp.Or(failures[i], b.err)
		}
	}
	return failures
}

// RecordEveryKey stores a hint that a server is wrong about every key, on every server that is up.
func (rc *Recorder) RecordEveryKey(subject *peers.Peer) error {
	sent := rc.publish(rc.fleet.Roster().Usable(), subject, hint.Record{Key: hint.EveryKey, Writer: hint.Void.Writer(rc.fleet.Writer)})
	if rc.wait([]publication{sent}) {
		return nil
	}
	err := errNoHolder
	for _, b := range sent.batches {
		err = multierr.Append(err, b.err)
	}
	return err
}

// Restore records again the hints about a server that no journal has any more.
func (rc *Recorder) Restore(r *peers.Roster, subject *peers.Peer) {
	if !subject.Table.Summary().Unstored || len(r.Usable()) == 0 {
		return
	}
	if records := subject.Table.Restore(); len(records) > 0 {
		rc.fleet.Tasks.Start(func() {
			rc.RecordOnCopies(r, subject, records)
			subject.Table.Forget(hint.Restoring)
		})
	}
}

// RecordOnCopies stores each key's hint on its copies, where its readers look. It reports whether all are stored.
func (rc *Recorder) RecordOnCopies(r *peers.Roster, subject *peers.Peer, records []hint.Record) (stored bool) {
	byHolders := map[layout.Copies][]hint.Record{}
	var order []layout.Copies
	for _, record := range records {
		var copies layout.Copies
		if key, ok := rc.fleet.Keys.FromName(record.Key); ok && record.Key != hint.EveryKey {
			copies = r.Locate(key.Hash)
		}
		if copies.Usable() == 0 {
			copies = layout.Copies{}
		}
		if byHolders[copies] == nil {
			order = append(order, copies)
		}
		record.Writer = record.Doubt().Writer(rc.fleet.Writer)
		byHolders[copies] = append(byHolders[copies], record)
	}
	var sent []publication
	for _, copies := range order {
		to := r.Where(func(p *peers.Peer) bool { return p.Usable() && (copies.N == 0 || copies.Index(p.Server) >= 0) })
		sent = append(sent, rc.publish(to, subject, byHolders[copies]...))
	}
	return rc.wait(sent)
}

// A publication is hints about one server on their way to some journals.
type publication struct {
	subject *peers.Peer
	records []hint.Record
	batches []*batch
}

// publish sends hints to the holders. One that is nil has left the list.
func (rc *Recorder) publish(holders []*peers.Peer, subject *peers.Peer, records ...hint.Record) publication {
	now, copies := clock.Now(), rc.weigh(subject, holders)
	for i := range records {
		records[i].Server, records[i].Posted, records[i].Copies = subject.Hash, now, copies
	}
	p := publication{subject: subject, records: records}
	for _, holder := range holders {
		p.batches = append(p.batches, rc.post(holder, records))
	}
	return p
}

// wait returns when some publications are stored and marked, and reports whether each is in a journal.
func (rc *Recorder) wait(sent []publication) (stored bool) {
	var (
		told  []*peers.Peer
		marks []status.Mark
	)
	stored = true
	for _, p := range sent {
		var holders []*peers.Peer
		first := len(marks)
		for _, b := range p.batches {
			<-b.done
			if b.err == nil {
				holders, marks = append(holders, b.holder), append(marks, status.Mark{Subject: p.subject.Name, Holder: b.holder.Name, Epoch: b.epoch})
			}
		}
		for i, copies := first, rc.weigh(p.subject, holders); i < len(marks); i++ {
			marks[i].Copies = copies
		}
		if len(holders) == 0 {
			stored = false
			p.subject.Table.Add(hint.Unstored, p.records...)
		}
		told = append(told, slices.DeleteFunc(holders, func(holder *peers.Peer) bool { return slices.Contains(told, holder) })...)
	}
	rc.mark(told, marks)
	return stored
}

// mark gives each holder the marks of all, so that any one of them can show that the hints are lost.
func (rc *Recorder) mark(holders []*peers.Peer, marks []status.Mark) {
	lacking := slices.DeleteFunc(holders, func(p *peers.Peer) bool {
		return !slices.ContainsFunc(marks, func(m status.Mark) bool { return !p.Status().HasMark(m) })
	})
	if len(lacking) == 0 {
		return
	}
	env.Each(rc.fleet.Env, lacking, func(p *peers.Peer) {
		_ = p.EditStatus(func(s *status.Status) { s.AddMarks(marks...) }) // or the review does
	})
	rc.marked()
}

// weigh returns the count of a mark for hints that some holders have.
func (rc *Recorder) weigh(subject *peers.Peer, holders []*peers.Peer) uint8 {
	var near, far int
	r := rc.fleet.Roster()
	own := r.Named(subject.Hash)
	for _, holder := range holders {
		if holder == nil || holder == subject {
			continue
		} else if m := r.Named(holder.Hash); m != nil && own != nil && m.Side == own.Side {
			near++
		} else {
			far++
		}
	}
	return status.Weigh(near, far, slices.Contains(holders, subject))
}
