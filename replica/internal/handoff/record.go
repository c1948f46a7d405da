package handoff

import (
	"cmp"
	"errors"
	"slices"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

var (
	errNoHolder  = errors.New("no server could store the hint")
	errContended = errors.New("the hint journal keeps changing")
)

// A Miss is a server that does not get a write.
type Miss struct {
	Server *server.Server
	Doubt  hint.Doubt
}

// Record stores hints that some servers are wrong about key, on the holders, and
// returns each holder's error. With no holders, it uses every server that is up.
// This client obeys the hints even if none can store them.
func (h *Handoff) Record(key keys.Key, missed []Miss, holders []*server.Server) []error {
	r := h.roster.Load()
	var to []*peer
	for _, s := range holders {
		to = append(to, r.peer(s))
	}
	if len(holders) == 0 {
		to = r.usable()
	}
	var sent []publication
	for _, miss := range missed {
		for _, subject := range r.peers {
			if subject.Server == miss.Server || subject.SameProcess(miss.Server) {
				subject.missedAt.Store(int64(clock.Now()))
				sent = append(sent, h.publish(to, subject, hint.Record{Key: key.Name, Writer: miss.Doubt.Writer(h.writer)}))
			}
		}
	}
	failures := make([]error, len(to))
	for _, p := range sent {
		for i, err := range p.wait() {
			failures[i] = cmp.Or(failures[i], err)
		}
	}
	return failures
}

// RecordAll stores a hint that a server is wrong about every key, on every server that is up.
func (h *Handoff) RecordAll(s *server.Server) error {
	r := h.roster.Load()
	subject := r.peer(s)
	if subject == nil {
		return nil
	}
	failures := h.publish(r.usable(), subject, hint.Record{Ranges: hint.All, Writer: hint.Void.Writer(h.writer)}).wait()
	if slices.Contains(failures, nil) {
		return nil
	}
	return multierr.Append(errNoHolder, multierr.Combine(failures...))
}

// A publication is hints about one server on their way to some journals.
type publication struct {
	h       *Handoff
	holders []*peer
	subject *peer
	records []hint.Record
	batches []*batch
}

// publish sends hints to the holders. One that is nil has left the list.
func (h *Handoff) publish(holders []*peer, subject *peer, records ...hint.Record) publication {
	now, copies := clock.Now(), h.roster.Load().weigh(subject, holders)
	for i := range records {
		records[i].Server, records[i].Posted, records[i].Copies = subject.Hash, now, copies
	}
	p := publication{h: h, subject: subject, records: records, holders: holders}
	for _, holder := range holders {
		p.batches = append(p.batches, h.post(holder, records))
	}
	return p
}

// wait returns each holder's error.
func (p publication) wait() []error {
	failures := make([]error, len(p.batches))
	var (
		holders []*peer
		marks   []status.Mark
	)
	for i, b := range p.batches {
		<-b.done
		if failures[i] = b.err; b.err == nil {
			holders, marks = append(holders, p.holders[i]), append(marks, status.Mark{Subject: p.subject.name, Holder: p.holders[i].name, Epoch: b.epoch})
		}
	}
	if len(holders) == 0 {
		p.subject.table.Add(hint.Unstored, p.records...)
	}
	copies := p.h.roster.Load().weigh(p.subject, holders)
	for i := range marks {
		marks[i].Copies = copies
	}
	p.h.mark(holders, marks)
	return failures
}

func (r *roster) weigh(subject *peer, holders []*peer) uint8 {
	var near, far int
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

func (h *Handoff) mark(holders []*peer, marks []status.Mark) {
	lacking := slices.DeleteFunc(holders, func(p *peer) bool {
		s := p.storedStatus()
		return !slices.ContainsFunc(marks, func(m status.Mark) bool { return !s.HasMark(m) })
	})
	if len(lacking) == 0 {
		return
	}
	each(h.env, lacking, func(p *peer) {
		p.marking <- struct{}{}
		defer func() { <-p.marking }()
		g := h.env.Groups.Group()
		defer g.Release()
		if p.Usable() {
			_ = h.editStatus(p, g, func(s *status.Status) *status.Status { return s.WithMarks(marks...) })
		}
	})
	h.reviewer.due.Store(true)
	h.monitor.hurry()
	h.keepPolling()
}

// restore records again the hints about a server that no journal has any more.
func (h *Handoff) restore(r *roster, subject *peer) {
	if len(r.usable()) == 0 {
		return
	}
	records := subject.table.Restore()
	if len(records) == 0 {
		return
	}
	h.chores.start(func() {
		h.publishToCopies(r, subject, records)
		subject.table.Forget(hint.Restoring)
	})
}

// publishToCopies stores each key's hint on its copies, where its readers look. It reports whether all are stored.
func (h *Handoff) publishToCopies(r *roster, subject *peer, records []hint.Record) (stored bool) {
	byHolders := map[layout.Copies][]hint.Record{}
	var order []layout.Copies
	for _, record := range records {
		var copies layout.Copies
		if key, ok := h.env.Keys.FromName(record.Key); ok {
			copies = r.Locate(key.Hash)
		}
		if copies.Usable() == 0 {
			copies = layout.Copies{}
		}
		if record.Writer = record.Doubt().Writer(h.writer); byHolders[copies] == nil {
			order = append(order, copies)
		}
		byHolders[copies] = append(byHolders[copies], record)
	}
	var sent []publication
	for _, copies := range order {
		to := r.usable()
		if copies.N > 0 {
			to = slices.DeleteFunc(to, func(p *peer) bool { return copies.Index(p.Server) < 0 })
		}
		sent = append(sent, h.publish(to, subject, byHolders[copies]...))
	}
	stored = true
	for _, p := range sent {
		stored = slices.Contains(p.wait(), nil) && stored
	}
	return stored
}
