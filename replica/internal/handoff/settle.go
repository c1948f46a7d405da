package handoff

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

// settleBatch is how many hinted keys are settled between two trims.
const settleBatch = 2048

// hasWork reports whether a server that this client can reach has something to be settled.
func (h *Handoff) hasWork(r *roster, p *peer) bool {
	if !h.doesUpkeep() || !p.wanted() {
		return false
	}
	p.mu.Lock()
	doubted := p.record.Status != nil && p.record.Doubt != hint.None
	p.mu.Unlock()
	work := doubted || p.table.Summary().Journaled || len(h.retired(r, p)) > 0
	if !work {
		p.settling.failure.Store(nil)
	}
	return work && !h.guest(r)
}

// retired returns the lists that a server's status names, and that are out of use.
func (h *Handoff) retired(r *roster, p *peer) (retired []uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range deref(h.others.Load()) {
		if !other.inUse && other.fingerprint != r.list.Fingerprint && p.record.HasList(other.fingerprint) {
			retired = append(retired, other.fingerprint)
		}
	}
	return retired
}

// startSettling takes the server's round one step further, unless this client is doing so.
func (h *Handoff) startSettling(r *roster, p *peer) {
	h.startTurn(r, p, &p.settling, func(t *turn) bool {
		t.item, t.failed = keys.Round(p.Hash), p.cleaningFailed
		return t.take(t.noteWork, t.work)
	})
}

// noteWork gives a new round the work that is known now.
func (t *turn) noteWork(round *status.Round) {
	t.seal()
	p := t.subject
	record := cmp.Or(p.storedStatus(), new(status.Status))
	round.Positions, round.Lists = t.roster.positions(p), t.retired(t.roster, p)
	round.StatusID, round.Raised = record.ID, record.Raised
}

// dropDeparted removes a journal's hints about servers that are in no list any more. If one
// of those returns, its status is from before the list was dropped, so it is doubted anyway.
func (h *Handoff) dropDeparted(r *roster, holder *peer) {
	departed := func(server uint64) bool { return server != 0 && r.Named(server) == nil }
	holder.mu.Lock()
	s := holder.record.Status
	due := s != nil && s.Dropped == s.Term && slices.Equal(s.Lists, []uint64{r.list.Fingerprint}) && slices.ContainsFunc(holder.journal.subjects, departed)
	holder.mu.Unlock()
	if !due || !h.doesUpkeep() || h.others.Load() != nil || !holder.Usable() || !holder.tidying.CompareAndSwap(false, true) {
		return
	}
	h.chores.start(func() {
		defer holder.tidying.Store(false)
		_, _ = h.rewriteJournal(holder, func(j *hint.Journal, _ uint32) bool { // or after the next poll
			before := len(j.Records)
			j.Trim(func(record *hint.Record) bool { return departed(record.Server) })
			return len(j.Records) < before
		})
	})
}

// positions returns the ends of the journals that have hints about a server.
func (r *roster) positions(subject *peer) (positions []status.Position) {
	for _, holder := range r.usable() {
		holder.mu.Lock()
		if j := &holder.journal; slices.Contains(j.subjects, subject.Hash) {
			positions = append(positions, status.Position{Holder: holder.name, Epoch: j.epoch, Ordinal: j.last})
		}
		holder.mu.Unlock()
	}
	return positions
}

// work settles what the round covers. It reports whether any of it is done.
func (t *turn) work() (progress bool, err error) {
	round := t.read()
	due := t.gather(&round)
	impatient := round.WaitedEnough(t.subject.Clock())
	waiting := false
	t.narrowOthers()
	for batch := range slices.Chunk(due.keys, settleBatch) {
		left, err := t.settler(impatient)(t.ctx, batch)
		if err != nil {
			return progress, err
		}
		done := map[string]bool{}
		for _, d := range batch {
			done[d.Key.Name] = true
		}
		for _, name := range left {
			delete(done, name)
		}
		waiting, progress = waiting || len(left) > 0, progress || len(done) > 0
		t.trim(&round, due.holders, func(r *hint.Record) bool { return r.Ranges == nil && done[r.Key] })
		settled := slices.DeleteFunc(batch, func(d Doubted) bool { return !done[d.Key.Name] })
		_ = t.fill(t.ctx, t.subject, settled) // or a read does
	}
	if due.junk {
		t.trim(&round, due.holders, func(r *hint.Record) bool {
			_, ours := t.env.Keys.FromName(r.Key)
			return r.Ranges == nil && !ours
		})
	}
	drained, err := t.settleBacklogs(&round, &due, impatient)
	if err != nil && !errors.Is(err, errWaiting) {
		return progress, t.noteWalk(err)
	}
	waiting, progress = waiting || err != nil, progress || drained
	walked, err := t.walkIfDue(&round, &due, impatient)
	waiting = waiting || errors.Is(err, errWaiting)
	if t.ctx.Err() != nil {
		return progress, t.ctx.Err()
	}
	return progress || walked || due.junk, t.save(func(r *status.Round) {
		if !waiting {
			r.WaitingSince = 0
		} else if r.WaitingSince == 0 {
			r.WaitingSince = t.subject.Clock()
		}
	})
}

// settler returns what compares a batch of the server's keys, at the rate of upkeep.
func (t *turn) settler(impatient bool) func(context.Context, []Doubted) (waiting []string, err error) {
	return func(ctx context.Context, batch []Doubted) ([]string, error) {
		if err := t.pace(ctx, len(batch)); err != nil {
			return nil, err
		}
		return t.Settler.Settle(ctx, t.subject.Server, batch, impatient)
	}
}

// workload is the hints that a round covers.
type workload struct {
	holders  []*peer
	keys     []Doubted
	backlogs []heldBacklog
	// junk is set if some hints name no key, such as those about leases.
	junk   bool
	ranges [hint.Void + 1]*hint.Ranges
	// coarse is set if there are ranges, moot ones too, and growing if a writer is still adding to them.
	coarse, growing bool
}

// gather reads the round's hints from the journals that can be reached.
func (t *turn) gather(round *status.Round) (due workload) {
	doubts := map[string]hint.Doubt{}
	t.subject.mu.Lock()
	emptied := t.subject.moot
	t.subject.mu.Unlock()
	for _, holder := range t.roster.usable() {
		if !slices.ContainsFunc(round.Positions, func(p status.Position) bool { return p.Holder == holder.name }) {
			continue
		}
		content, epoch, err := t.readJournal(holder)
		if err != nil {
			continue
		}
		due.holders = append(due.holders, holder)
		covered, moot := round.Ordinal(holder.name, epoch), status.OrdinalIn(emptied, holder.name, epoch)
		for i := range content.Records {
			switch r := &content.Records[i]; {
			case r.Server != t.subject.Hash:
			case r.Backlog().ID != 0:
				if b := r.Backlog(); b.Sealed && r.Ordinal <= covered {
					due.backlogs = append(due.backlogs, heldBacklog{holder, b.ID, r.Doubt()})
				}
			case r.Ordinal > covered:
				due.growing = due.growing || r.Ranges != nil
			case r.Ranges == nil:
				doubts[r.Key] = max(doubts[r.Key], r.Doubt())
			case r.Ordinal <= moot:
				due.coarse = true
			default:
				due.coarse, due.ranges[r.Doubt()] = true, due.ranges[r.Doubt()].Union(r.Ranges)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(doubts)) {
		if key, ours := t.env.Keys.FromName(name); ours {
			due.keys = append(due.keys, Doubted{key, doubts[name]})
		} else {
			due.junk = true
		}
	}
	return due
}

// trim removes the round's hints that done accepts. Those that it cannot are settled again later.
func (t *turn) trim(round *status.Round, holders []*peer, done func(*hint.Record) bool) {
	each(t.env, holders, func(holder *peer) {
		_, _ = t.rewriteJournal(holder, func(j *hint.Journal, epoch uint32) bool {
			before, covered := len(j.Records), round.Ordinal(holder.name, epoch)
			j.Trim(func(r *hint.Record) bool { return r.Server == t.subject.Hash && r.Ordinal <= covered && done(r) })
			return len(j.Records) < before
		})
		_, _, _ = t.readJournal(holder)
	})
}
