package handoff

import (
	"errors"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// statusEvery is how often a status is read when nothing says that it has
// changed. That also keeps it from being evicted.
const statusEvery = 10 * time.Second

// longestGap is the most time between two polls of a server that has been watched without a break.
const longestGap = 2500 * time.Millisecond

// JournalVersion asks a server whether its journal has changed. Whoever changes
// a status in a way that others must know of changes the journal too, so this is
// all that a poll of a quiet fleet sends.
var JournalVersion = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS | meta.WantSize}

var (
	statusVersion = meta.Request{Key: keys.Status, Want: meta.WantCAS}
	statusContent = meta.Request{Key: keys.Status, Want: meta.WantCAS | meta.WantValue}
)

// pollMode is how much a poll takes on trust.
type pollMode uint8

const (
	quick    pollMode = iota // the status is unchanged if the journal is
	routine                  // likewise, for statusEvery
	thorough                 // it reads the status in any case
)

// poll brings what is known of a server's records up to date.
func (h *Handoff) poll(p *peer, mode pollMode) error {
	g := h.env.Groups.Group()
	defer g.Release()
	asked := clock.Now()
	version := p.Ask(g, &JournalVersion)
	if err := h.followJournal(p, g, version, asked); err != nil {
		return err
	}
	p.mu.Lock()
	rung, age := p.journal.statusAt != version.CAS || p.record.readAt == 0, asked-p.record.readAt
	p.mu.Unlock()
	// With no journal, nothing would say that the status has changed.
	if rung || mode == thorough || (mode == routine || !version.OK()) && age >= statusEvery {
		if err := h.followStatus(p, g, version.CAS); err != nil {
			return err
		}
	}
	if err := h.lists.follow(h, p, g); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.record.Status != nil && p.record.ID == p.seenToGo {
		p.seenToGo = 0
	}
	p.syncedAt.Store(max(int64(asked), p.syncedAt.Load()))
	p.Heard(asked)
	return nil
}

// CatchUp learns of any hints and lists that are new or lost, given a server's answer to JournalVersion.
// A write that is halfway leaves new lists for later: the other clients pause only briefly for it to end.
func (h *Handoff) CatchUp(s *server.Server, answer *pipe.Call, asked time.Duration, halfway bool) error {
	r := h.roster.Load()
	p := r.peer(s)
	if p == nil {
		return answer.Err
	} else if answer.Err == nil && !s.Usable() { // or every write in flight would dial it, one after another
		return s.DownError()
	}
	g := h.env.Groups.Group()
	defer g.Release()
	if err := h.followJournal(p, g, answer, asked); err != nil || halfway && !p.journalLost.Load() {
		return err
	}
	p.mu.Lock()
	rung := p.journal.statusAt != answer.CAS
	p.mu.Unlock()
	if rung {
		if err := h.followStatus(p, g, answer.CAS); err != nil {
			return err
		}
	}
	if p.journalLost.Load() || p.relisted.Load() {
		<-h.startReview(r, []*peer{p})
	}
	p.mu.Lock()
	judged := p.record.Status == nil || p.verdict != nil && slices.Equal(p.verdict.Lists, p.record.Lists) ||
		slices.Equal(p.record.Lists, []uint64{r.list.Fingerprint})
	p.mu.Unlock()
	if judged {
		return nil
	}
	defer h.lists.publish(h)
	return h.lists.follow(h, p, g)
}

// followStatus reads the status if it has changed. The journal had the given CAS before.
func (h *Handoff) followStatus(p *peer, g *pipe.Group, journalCAS uint64) error {
	asked := clock.Now()
	p.mu.Lock()
	known := p.record
	p.mu.Unlock()
	var call *pipe.Call
	if known.cas != 0 {
		call = p.Ask(g, &statusVersion)
	}
	if call == nil || call.OK() && (call.CAS != known.cas || call.Boot != known.boot) {
		call = p.Ask(g, &statusContent)
	}
	if call.Err != nil {
		return call.Err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.record.cas != known.cas && p.record.boot == call.Boot && (p.record.cas > call.CAS && call.OK() || p.record.readAt >= asked && !call.OK()) {
		return nil // something later has come meanwhile
	}
	p.journal.statusAt = journalCAS
	if call.OK() && call.CAS == known.cas && call.Boot == known.boot {
		p.record.readAt = asked
		return nil
	}
	found := statusView{boot: call.Boot, cas: call.CAS, readAt: asked}
	if call.OK() {
		var damage error
		if found.Status, damage = status.Parse(call.Value); damage != nil {
			p.raiseLocked(hint.Void)
		}
		p.empty = false
	}
	justEvicted := !call.OK() && p.record.boot == call.Boot && !p.empty && asked-time.Duration(p.syncedAt.Load()) <= longestGap
	if old := p.record.Status; justEvicted && old != nil { // for its next status
		p.owed = slices.Concat(p.owed, old.Lists)
		if old.Doubt != hint.None {
			p.raiseLocked(old.Doubt)
		}
	}
	if found.cas != p.record.cas || p.record.readAt == 0 {
		h.reviewer.due.Store(true)
	}
	h.noteStatus(p, found)
	return nil
}

// noteStatus replaces what is known of a server's status. It needs p.mu.
func (h *Handoff) noteStatus(p *peer, next statusView) {
	if p.record.Status != nil && next.Status != nil && !slices.Equal(p.record.Lists, next.Lists) {
		h.listsChangedAt.Store(int64(clock.Now()))
		p.relisted.Store(true)
	}
	p.record = next
	p.applyDoubt()
}

// pollAll polls the servers that are wanted. It returns when those in needed have
// answered, failed or been silent for too long, and the rest have had a moment.
// With a limit, a server that is merely slow gets no longer than that either.
func (h *Handoff) pollAll(needed, rest []*peer, mode pollMode, limit time.Duration) {
	const moment = 20 * time.Millisecond
	began, r := clock.Now(), h.roster.Load()
	all := slices.Concat(needed, rest)
	polls := make([]<-chan struct{}, len(all))
	for i, p := range all {
		if p.wanted() {
			polls[i] = h.startPoll(r, p, mode)
		} else {
			p.mu.Lock()
			was := p.seenToGo
			if p.noteGone(began); p.seenToGo != was {
				h.reviewer.due.Store(true)
			}
			p.mu.Unlock()
		}
	}
	check := time.NewTicker(moment)
	defer check.Stop()
	for i, p := range all {
		if i == len(needed) {
			limit = moment
		}
		for polls[i] != nil {
			select {
			case <-polls[i]:
				polls[i] = nil
			case <-check.C:
			case <-h.env.Ctx.Done():
				return
			}
			if now := clock.Now(); p.Link.Silence(now) >= pollPatience || limit > 0 && now-began >= limit {
				break
			}
		}
	}
}

// startPoll returns a channel that closes when the server has been polled. If a
// poll is in progress, one more follows it, which callers share.
func (h *Handoff) startPoll(r *roster, p *peer, mode pollMode) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.nextPoll == nil {
		p.nextPoll = make(chan struct{})
	}
	done := p.nextPoll
	if p.nextMode = max(p.nextMode, mode); !p.polling {
		p.polling = h.env.Spawn(func() { h.runPolls(r, p) })
	}
	return done
}

func (h *Handoff) runPolls(r *roster, p *peer) {
	for {
		p.mu.Lock()
		done, mode := p.nextPoll, p.nextMode
		p.nextPoll, p.nextMode, p.polling = nil, quick, done != nil
		p.mu.Unlock()
		if done == nil {
			return
		}
		if p.wanted() {
			awaitRecheck := p.Recheck(r.Servers)
			_ = h.poll(p, mode) // the link has reported any failure
			awaitRecheck()
		}
		close(done)
	}
}

// Admit implements server.Watcher. The test is to read the server's records, and
// the hints about it, so that it is never up and wrongly trusted.
func (h *Handoff) Admit(s *server.Server) error {
	r := h.roster.Load()
	p := r.peer(s)
	if p == nil {
		return errs.ErrClosed
	}
	p.admitting.Store(false)
	if err := h.poll(p, thorough); err != nil {
		return err
	}
	p.admittedAt.Store(int64(clock.Now()))
	p.admitting.Store(true)
	h.pollAll(r.peers, nil, quick, 0)
	h.reviewer.due.Store(true)
	<-h.startReview(r, r.peers)
	if s.LostAt() > time.Duration(p.admittedAt.Load()) {
		p.admitting.Store(false)
		return errFailedAgain
	}
	if h.hasWork(r, p) {
		h.keepPolling()
	}
	return nil
}

var errFailedAgain = errors.New("it answered a probe, and then failed again")
