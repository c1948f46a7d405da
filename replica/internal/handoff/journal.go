package handoff

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

var journalContent = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS | meta.WantValue}

// journalView is a server's journal as it was last read. The item's flags are
// its epoch: a random number that lasts as long as the item. Hints that vanish
// within an epoch were settled. Hints that vanish with it were lost.
type journalView struct {
	epoch     uint32 // zero if there is no journal
	boot, cas uint64
	statusAt  uint64 // the CAS that it had when the status was last read
	askedAt   time.Duration
	damaged   bool

	// The rest is from the last time that its content was fetched.

	// complete is false if the content must be fetched again, changed or not.
	complete bool
	last     uint64 // its highest ordinal
	subjects []uint64
	outline  hint.Outline
	// otherBytes is its size less its hints about single keys.
	otherBytes int
}

func (j *journalView) names() (names []status.Name) {
	for _, hash := range j.subjects {
		names = append(names, status.Name(hash))
	}
	return names
}

// current reports whether the view is of the journal that gave an answer.
func (j *journalView) current(answer *pipe.Call) bool {
	return j.complete && j.boot == answer.Boot && j.cas == answer.CAS
}

// followJournal learns any hints that are new, given the answer to JournalVersion.
func (h *Handoff) followJournal(p *peer, g *pipe.Group, answer *pipe.Call, asked time.Duration) error {
	if answer.Err != nil {
		return answer.Err
	}
	p.mu.Lock()
	current, fetches := p.journal.current(answer), p.fetches
	if current {
		p.journal.askedAt = max(p.journal.askedAt, asked)
	}
	p.mu.Unlock()
	if current {
		return nil
	}

	wasUsable := p.Usable()
	p.reading <- struct{}{}
	defer func() { <-p.reading }()
	p.mu.Lock()
	known := p.journal
	// While we waited, another caller may have done the work.
	current = known.current(answer) || p.fetches > fetches+1 && known.complete
	p.mu.Unlock()
	switch {
	case current:
		return nil
	case wasUsable && !p.Usable():
		return p.DownError()
	case !answer.OK() && known.epoch == 0 && asked >= known.askedAt:
		h.learn(p, answer, hint.Journal{}, asked)
		return nil
	}
	_, err := h.fetchJournal(p, g)
	return err
}

// readJournal reads and learns the whole journal.
func (h *Handoff) readJournal(holder *peer) (content hint.Journal, epoch uint32, err error) {
	g := h.env.Groups.Group()
	defer g.Release()
	holder.reading <- struct{}{}
	defer func() { <-holder.reading }()
	content, err = h.fetchJournal(holder, g)
	holder.mu.Lock()
	defer holder.mu.Unlock()
	return content, holder.journal.epoch, err
}

// fetchJournal is readJournal for a caller that has p.reading.
func (h *Handoff) fetchJournal(p *peer, g *pipe.Group) (hint.Journal, error) {
	asked := clock.Now()
	call := p.Ask(g, &journalContent)
	if call.Err != nil {
		return hint.Journal{}, call.Err
	}
	content, damage := hint.Parse(call.Value)
	h.learn(p, call, content, asked)
	if call.OK() && damage != nil {
		h.noteDamage(p)
	}
	return content, nil
}

// noteDamage doubts every server, since there is no telling what else a damaged journal said.
func (h *Handoff) noteDamage(p *peer) {
	for _, subject := range h.roster.Load().peers {
		subject.raise(hint.Missed)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.journal.damaged = true
	h.reviewer.due.Store(true)
}

// learn takes in a journal's content, as it was at or after the instant asked. It needs p.reading.
func (h *Handoff) learn(p *peer, call *pipe.Call, content hint.Journal, asked time.Duration) {
	r := h.roster.Load()
	view := journalView{epoch: call.Flags, boot: call.Boot, cas: call.CAS, askedAt: asked, complete: true, last: content.Last}
	if call.OK() && view.epoch == 0 {
		view.epoch = 1 // other software has overwritten it
	}
	records := map[uint64][]hint.Record{}
	for _, record := range content.Records {
		records[record.Server] = append(records[record.Server], record)
	}
	view.subjects, view.outline = content.Subjects(), content.Outline()
	view.otherBytes = len(call.Value) - view.outline.KeyBytes()
	h.noticeEmptying(p, &view)

	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.journal
	if view.epoch != old.epoch || !slices.Equal(view.subjects, old.subjects) {
		h.reviewer.due.Store(true)
	}
	if view.epoch != old.epoch {
		old.last, old.outline = 0, nil
		if old.epoch != 0 {
			p.journalLost.Store(true)
		}
	}
	missed, source := content.MostMissed(), hint.SourceOf(uint32(p.name), view.epoch)
	keyCopies := min(r.Size(0), 2) + min(r.Size(1), 2)
	for _, subject := range r.peers {
		reading := hint.Reading{Records: records[subject.Hash], Asked: asked, Known: old.last, Writer: h.writer, Copies: uint8(max(keyCopies-missed[subject.Hash], 1))}
		view.complete = subject.table.Replace(source, reading) && view.complete
	}
	view.outline.Date(old.outline, old.askedAt, asked)
	view.statusAt = old.statusAt
	p.journal = view
	p.fetches++
}

// noticeEmptying finds out whether a server has restarted or been flushed, as
// opposed to having evicted its journal. It needs p.reading.
func (h *Handoff) noticeEmptying(p *peer, next *journalView) {
	p.mu.Lock()
	old, flushes := p.journal, p.flushes
	p.mu.Unlock()
	info, empty := p.Info(), false
	switch {
	case old.boot != next.boot:
		restarted := old.boot != 0 && !info.Persistent && info.StartedBy > old.askedAt
		empty, flushes = info.Empty || restarted && info.NoDump, info.Flushes
	case old.epoch != next.epoch: // a flush from before the journal was seen cannot be what removed it
		if n, err := strconv.ParseInt(p.Stats()["cmd_flush"], 10, 64); err == nil && !info.Proxy {
			empty, flushes = n > flushes && !info.NoFlush && old.epoch != 0, n
		}
	default:
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if old.boot != 0 && old.boot != next.boot {
		const lateBy = time.Second
		p.noteGone(min(clock.Now(), cmp.Or(info.StartedBy, math.MaxInt64)-lateBy))
	} else if empty {
		p.noteGone(clock.Now())
	}
	p.flushes = flushes
	if old.boot == next.boot && old.epoch == 0 { // it has been given a journal, and has lost nothing
		return
	}
	p.empty, p.record.readAt = empty, 0
	if empty {
		p.justEmptied, p.emptiedAt = true, clock.Now()
	}
}
