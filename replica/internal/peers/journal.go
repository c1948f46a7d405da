package peers

import (
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// JournalVersion asks a server whether its journal has changed. Whoever changes
// a status in a way that others must know of changes the journal too, so this is
// all that a poll of a quiet fleet sends.
var JournalVersion = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS | meta.WantSize}

var journalContent = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS | meta.WantValue}

// Journal is what is kept of a server's journal, beside the hints in the tables.
type Journal struct {
	// Epoch is the item's flags: a random number that lasts as long as the item, or zero if there is none.
	// Hints that vanish within an epoch were settled. Hints that vanish with it were lost.
	Epoch   uint32
	Damaged bool
	// Subjects are the servers that it has hints about.
	Subjects []uint64
	Outline  hint.Outline
	// OtherBytes is its size less its hints about single keys.
	OtherBytes int

	boot, cas uint64
	last      uint64 // its highest ordinal
	fetches   int
	fetchedAt time.Duration
	changedAt time.Duration // when it was last found changed, with a backlog in it
	complete  bool          // if not, it must be fetched again, changed or not
}

// restless reports whether the journal keeps changing, as one does while keys are added to its backlog.
func (j *Journal) restless(now time.Duration) bool { return now-j.changedAt < timing.Renew+timing.Poll }

// current reports whether this is the journal that gave an answer.
func (j *Journal) current(answer *pipe.Call) bool {
	return j.complete && j.boot == answer.Boot && j.cas == answer.CAS
}

// FollowJournal learns any hints that are new, given the answer to JournalVersion.
func (p *Peer) FollowJournal(g *pipe.Group, answer *pipe.Call, asked time.Duration) error {
	before, wasUsable := &p.Records().Journal, p.Usable()
	if answer.Err != nil || before.current(answer) {
		return answer.Err
	}
	p.fetching.Lock()
	defer p.fetching.Unlock()
	switch known := &p.Records().Journal; {
	case known.current(answer) || known.fetches > before.fetches+1 && known.complete: // another caller has done the work
		return nil
	case wasUsable && !p.Usable():
		return p.DownError()
	case !answer.OK() && known.Epoch == 0 && asked >= known.fetchedAt:
		p.learn(answer, hint.Journal{}, false, asked)
		return nil
	}
	_, err := p.fetchJournal(g)
	return err
}

// ReadJournal reads and learns the whole journal.
func (p *Peer) ReadJournal() (content hint.Journal, epoch uint32, err error) {
	g := p.fleet.Groups.Group()
	defer g.Release()
	p.fetching.Lock()
	defer p.fetching.Unlock()
	content, err = p.fetchJournal(g)
	return content, p.Records().Journal.Epoch, err
}

// fetchJournal is ReadJournal for a caller that has p.fetching.
func (p *Peer) fetchJournal(g *pipe.Group) (hint.Journal, error) {
	asked := clock.Now()
	return p.takeJournal(p.Ask(g, &journalContent), asked)
}

// takeJournal learns the answer to journalContent. It needs p.fetching, from before that was asked.
func (p *Peer) takeJournal(call *pipe.Call, asked time.Duration) (hint.Journal, error) {
	if call.Err != nil {
		return hint.Journal{}, call.Err
	}
	content, damage := hint.Parse(call.Value)
	p.learn(call, content, call.OK() && damage != nil, asked)
	return content, nil
}

// learn takes in a journal's content, as it was at or after the instant asked. It needs p.fetching.
func (p *Peer) learn(call *pipe.Call, content hint.Journal, damaged bool, asked time.Duration) {
	next := Journal{
		Epoch: call.Flags, Damaged: damaged, Subjects: content.Subjects(), Outline: content.Outline(),
		boot: call.Boot, cas: call.CAS, last: content.Last, fetchedAt: asked, complete: true,
	}
	if call.OK() && next.Epoch == 0 {
		next.Epoch = 1 // other software has overwritten it
	}
	next.OtherBytes = len(call.Value) - next.Outline.KeyBytes()
	records, missed := map[uint64][]hint.Record{}, content.MostMissed()
	for _, record := range content.Records {
		records[record.Server] = append(records[record.Server], record)
	}
	identify, changed := p.identify(&next), damaged
	p.update(func(rec *Records) {
		r, old := p.fleet.Roster(), rec.Journal
		changed = changed || next.Epoch != old.Epoch || !slices.Equal(next.Subjects, old.Subjects)
		if next.Epoch != old.Epoch {
			old.last, old.Outline = 0, nil
		}
		source, copies := hint.SourceOf(uint32(p.Name), next.Epoch), min(r.Size(0), 2)+min(r.Size(1), 2)
		for _, subject := range r.Peers {
			reading := hint.Reading{
				Records: records[subject.Hash], Asked: asked, Before: old.last, Writer: p.fleet.Writer,
				Copies: uint8(max(copies-missed[subject.Hash], 1)),
			}
			next.complete = subject.Table.Replace(source, reading) && next.complete
			if damaged { // there is no telling what else it said
				subject.Trust.Raise(hint.Missed)
			}
		}
		next.Outline.Date(old.Outline, max(old.fetchedAt, min(rec.SyncedAt, asked)), asked)
		identify(rec)
		next.fetches, next.changedAt = old.fetches+1, old.changedAt
		if next.cas != old.cas && len(content.Backlogs()) > 0 {
			next.changedAt = asked
		}
		rec.Journal = next
	})
	if changed {
		p.fleet.ReviewDue.Store(true)
	}
}

// LoseHints gives up one server's hints from this one's journal, which a review has found
// gone or out of reach. It does nothing if this server has answered since, with that journal.
func (p *Peer) LoseHints(subject *Peer, source hint.Source, reviewed *Records, others bool) {
	p.update(func(rec *Records) {
		if rec.Journal.Epoch == source.Epoch() {
			if p.Wanted() || rec.SyncedAt != reviewed.SyncedAt || reviewed.Journal.Epoch != source.Epoch() {
				return
			}
			rec.Journal.complete = false
		}
		subject.Table.Lose(source, others)
	})
}
