package handoff

import (
	"bytes"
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
	// untallied is its size less its subjects' tallies, if tallied is set.
	untallied uint64
	tallied   bool
	// behind is set if hints have been added since, which this client did not need.
	behind bool
}

func (j *journalView) names() (names []status.Name) {
	for _, hash := range j.subjects {
		names = append(names, status.Name(hash))
	}
	return names
}

// needs reports whether the journal has hints about a server that this client may read.
func (r *roster) needs(j *journalView) bool {
	return slices.ContainsFunc(j.subjects, func(hash uint64) bool {
		m := r.Named(hash)
		return m != nil && r.peers[m.Index].wanted()
	})
}

// current reports whether the view has all that this client needs of the journal that gave an answer.
func (r *roster) current(j *journalView, answer *pipe.Call) bool {
	return j.complete && j.boot == answer.Boot && j.cas == answer.CAS && (!j.behind || !r.needs(j))
}

// followJournal learns any hints that are new, given the answer to JournalVersion.
func (h *Handoff) followJournal(p *peer, g *pipe.Group, answer *pipe.Call, asked time.Duration) error {
	if answer.Err != nil {
		return answer.Err
	}
	r := h.roster.Load()
	p.mu.Lock()
	current, fetches := r.current(&p.journal, answer), p.fetches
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
	current = r.current(&known, answer) || p.fetches > fetches+1 && known.complete && (!known.behind || !r.needs(&known))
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
	unneeded := known.complete && known.tallied && known.boot == answer.Boot && known.epoch == answer.Flags && !r.needs(&known)
	if unneeded && h.passOver(p, g, &known) {
		return nil
	}
	_, err := h.fetchJournal(p, g)
	return err
}

// passOver reports whether all that a journal has gained is hints about servers
// that this client cannot reach. Writers tally the bytes that they add about
// each server, so that an outage does not make every client fetch every journal.
// A client of the first release tallies nothing, and its hints show as a difference.
func (h *Handoff) passOver(p *peer, g *pipe.Group, known *journalView) bool {
	for range 3 { // a hint that is being added is in the tally first
		asked := clock.Now()
		version, tallies := p.Link.Send(g, &JournalVersion), askTallies(p, g, known.subjects)
		g.Wait()
		total, ok := sum(tallies)
		if !ok || !version.OK() || version.Boot != known.boot || version.Flags != known.epoch {
			return false
		}
		if uint64(version.Size)-total == known.untallied {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.journal.cas, p.journal.askedAt, p.journal.behind = version.CAS, asked, true
			p.fetches++
			return true
		}
	}
	return false
}

func askTallies(p *peer, g *pipe.Group, subjects []uint64) (calls []*pipe.Call) {
	for _, hash := range subjects {
		calls = append(calls, p.Link.Send(g, &meta.Request{Key: keys.Tally(hash), Want: meta.WantValue}))
	}
	return calls
}

func sum(tallies []*pipe.Call) (total uint64, ok bool) {
	for _, call := range tallies {
		n, err := strconv.ParseUint(string(bytes.TrimSpace(call.Value)), 10, 64)
		if call.Err != nil || call.OK() && err != nil {
			return 0, false
		}
		total += n
	}
	return total, true
}

// maxTallied is the most servers whose tallies are worth asking for.
const maxTallied = 32

// fetchJournal reads and learns the whole journal. It needs p.reading.
func (h *Handoff) fetchJournal(p *peer, g *pipe.Group) (hint.Journal, error) {
	asked := clock.Now()
	call := p.Ask(g, &journalContent)
	if call.Err != nil {
		return hint.Journal{}, call.Err
	}
	content, damage := hint.Parse(call.Value)
	view := h.learn(p, call, content, asked)
	if call.OK() && damage != nil {
		h.noteDamage(p)
	}
	if len(view.subjects) == 0 || len(view.subjects) > maxTallied || h.roster.Load().needs(&view) {
		return content, nil
	}
	// The tallies fit the content only if the journal has not changed meanwhile.
	tallies, after := askTallies(p, g, view.subjects), p.Link.Send(g, &JournalVersion)
	g.Wait()
	total, ok := sum(tallies)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.journal.untallied, p.journal.tallied = uint64(call.Size)-total, ok && after.OK() && after.CAS == call.CAS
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
func (h *Handoff) learn(p *peer, call *pipe.Call, content hint.Journal, asked time.Duration) journalView {
	r := h.roster.Load()
	view := journalView{epoch: call.Flags, boot: call.Boot, cas: call.CAS, askedAt: asked, complete: true, last: content.Last}
	if call.OK() && view.epoch == 0 {
		view.epoch = 1 // other software has overwritten it
	}
	records := map[uint64][]hint.Record{}
	for _, record := range content.Records {
		records[record.Server] = append(records[record.Server], record)
	}
	view.subjects = content.Subjects()
	h.noticeEmptying(p, &view)

	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.journal
	if view.epoch != old.epoch || !slices.Equal(view.subjects, old.subjects) {
		h.reviewer.due.Store(true)
	}
	if view.epoch != old.epoch {
		old.last = 0
		if old.epoch != 0 {
			p.outdated.Store(true)
		}
	}
	for _, subject := range r.peers {
		if p.stored != view.epoch && p.stored != 0 {
			subject.table.Lose(p.source(), subject.wanted())
		}
		reading := hint.Reading{Records: records[subject.Hash], Asked: asked, Known: old.last, Writer: h.writer}
		view.complete = subject.table.Replace(p.source(), reading) && view.complete
	}
	view.statusAt, p.stored = old.statusAt, view.epoch
	p.journal = view
	p.fetches++
	return view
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
	case old.epoch != next.epoch && old.epoch != 0:
		if n, err := strconv.ParseInt(p.Stats()["cmd_flush"], 10, 64); err == nil && !info.Proxy {
			empty, flushes = n > flushes && !info.NoFlush, n
		}
	default:
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if old.boot != 0 && old.boot != next.boot {
		const lateBy = time.Second
		p.noteGone(h.roster.Load(), min(clock.Now(), cmp.Or(info.StartedBy, math.MaxInt64)-lateBy))
	} else if old.epoch != 0 && p.record.Status != nil {
		p.last, p.seenToGo, p.gone = p.record.WithHints(old.names()...), false, true
	}
	if p.flushes, p.empty, p.record.readAt = flushes, empty, 0; empty {
		p.justEmptied, p.emptiedAt = true, clock.Now()
	}
}
