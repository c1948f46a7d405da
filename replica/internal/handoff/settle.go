package handoff

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

// settleBatch is how many hinted keys are settled between two trims.
const settleBatch = 2048

// settling is this client's part in putting one server right.
type settling struct {
	running atomic.Bool
	failure atomic.Pointer[error] // why its keys cannot be walked

	// These belong to whoever is running.
	roundID    uint32        // the round that this client has seen
	seenAt     time.Duration // since when
	leaveUntil time.Duration // others get their turn until then
}

// hasWork reports whether a server that this client can reach has something to be settled.
func (h *Handoff) hasWork(r *roster, p *peer) bool {
	if h.env.ReadOnly || !p.wanted() {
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
	if !p.Usable() || !p.settling.running.CompareAndSwap(false, true) {
		return
	}
	h.chores.start(func() {
		defer p.settling.running.Store(false)
		t := turn{Handoff: h, roster: r, subject: p, ctx: h.chores.ctx}
		if t.take() {
			h.monitor.hurry()
		}
	})
}

// A turn is one client's go at one server's round. If it fails, the next poll starts another.
type turn struct {
	*Handoff
	roster  *roster
	subject *peer
	ctx     context.Context

	mu        chan struct{} // guards the rest while the lease is renewed
	round     status.Round
	boot, cas uint64
}

// take begins a round if there is none, and works on one that is old enough and
// is nobody else's. It reports whether it has got anything done.
func (t *turn) take() bool {
	t.mu = make(chan struct{}, 1)
	state, now := &t.subject.settling, clock.Now()
	if t.load() != nil {
		return false
	}
	t.reportFailure(nil)
	if t.round.ID == 0 && t.begin() != nil {
		return false
	}
	if t.round.ID != state.roundID {
		state.roundID, state.seenAt = t.round.ID, now
	}
	// A write that timed out lands, if it ever does, soon after its server is answering again.
	steady := now-t.subject.LostAt() >= hint.Settle
	old := now-state.seenAt >= hint.Settle || t.round.Settled(t.subject.Clock())
	if !old || !steady || t.round.Leased(t.subject.Clock()) || now < state.leaveUntil {
		return false
	}
	release, err := t.lease()
	if err != nil {
		return false
	}
	t.noteWrite()
	progress, err := t.work()
	release()
	_ = t.save(func(r *status.Round) { // if it fails, the lease runs out
		if r.LeasedUntil = 0; err == nil {
			*r = r.Ended()
		}
	})
	if !progress {
		state.leaveUntil = clock.Now() + 2*hint.Settle
	}
	return progress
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

// begin stores a new round, for the work that is known now.
func (t *turn) begin() error {
	p := t.subject
	p.mu.Lock()
	record := cmp.Or(p.record.Status, new(status.Status))
	p.mu.Unlock()
	positions, retired := t.roster.positions(p), t.retired(t.roster, p)
	return t.save(func(r *status.Round) {
		r.ID, r.Began, r.Positions, r.Lists = random.Uint32()|1, p.Clock(), positions, retired
		r.StatusID, r.Raised = record.ID, record.Raised
	})
}

func (t *turn) load() error {
	g := t.env.Groups.Group()
	defer g.Release()
	call := t.subject.Ask(g, &meta.Request{Key: keys.Round(t.subject.Hash), Want: meta.WantValue | meta.WantCAS})
	t.round, t.boot, t.cas = status.ParseRound(call.Value), call.Boot, call.CAS
	return call.Err
}

// save stores an edit of the round, unless another client has changed it.
func (t *turn) save(edit func(*status.Round)) error {
	const lifetime = 24 * 60 * 60
	t.mu <- struct{}{}
	defer func() { <-t.mu }()
	edit(&t.round)
	g := t.env.Groups.Group()
	defer g.Release()
	req := meta.Request{
		Op: meta.Set, Key: keys.Round(t.subject.Hash), Value: t.round.Encode(), Expiry: lifetime,
		CAS: t.cas, Want: meta.WantCAS, Spare: t.subject.NeverEvicts(),
	}
	if t.cas == 0 {
		req.Op = meta.Add
	}
	call := t.subject.Link.SendTo(t.boot, g, &req)
	g.Wait()
	if call = t.subject.PadUntilItFits(g, call, req); call.OK() {
		t.cas = call.CAS
		return nil
	}
	return cmp.Or(call.Err, errs.ErrConflict)
}

// read returns the round while the lease is held.
func (t *turn) read() status.Round {
	t.mu <- struct{}{}
	defer func() { <-t.mu }()
	return t.round
}

// lease makes the round this client's until release. If the lease is lost, t.ctx ends.
func (t *turn) lease() (release func(), err error) {
	renew := func() error {
		return t.save(func(r *status.Round) { r.LeasedUntil = t.subject.Clock() + status.LeaseTerm.Milliseconds() })
	}
	if err := renew(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(t.ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for clock.Sleep(ctx, status.LeaseTerm/4) == nil {
			if renew() != nil {
				return
			}
		}
	}()
	t.ctx = ctx
	return func() {
		cancel()
		<-stopped
	}, nil
}

// work settles what the round covers. It reports whether any of it is done.
func (t *turn) work() (progress bool, err error) {
	round := t.read()
	due := t.gather(&round)
	impatient := round.WaitedEnough(t.subject.Clock())
	waiting := false
	for batch := range slices.Chunk(due.keys, settleBatch) {
		left, err := t.Settler.Settle(t.ctx, t.subject.Server, batch, impatient)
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
		if t.trim(&round, due.holders, func(r *hint.Record) bool { return r.Ranges == nil && done[r.Key] }); len(done) > 0 {
			t.refill(batch, done)
		}
	}
	if due.junk {
		t.trim(&round, due.holders, func(r *hint.Record) bool {
			_, ours := t.env.Keys.FromName(r.Key)
			return r.Ranges == nil && !ours
		})
	}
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

// refill has the settled keys repaired, once this client no longer doubts them.
func (t *turn) refill(batch []Doubted, done map[string]bool) {
	for _, d := range batch {
		if done[d.Key.Name] {
			t.Settler.Refill(d.Key)
		}
	}
}

// workload is the hints that a round covers.
type workload struct {
	holders []*peer
	keys    []Doubted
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

func (t *turn) readJournal(holder *peer) (content hint.Journal, epoch uint32, err error) {
	g := t.env.Groups.Group()
	defer g.Release()
	holder.reading <- struct{}{}
	defer func() { <-holder.reading }()
	content, err = t.fetchJournal(holder, g)
	holder.mu.Lock()
	defer holder.mu.Unlock()
	return content, holder.journal.epoch, err
}

// trim removes the round's hints that done accepts. Those that it cannot are settled again later.
func (t *turn) trim(round *status.Round, holders []*peer, done func(*hint.Record) bool) {
	each(t.env, holders, func(holder *peer) {
		_, _ = t.rewriteJournal(holder, 0, false, func(j *hint.Journal, epoch uint32) bool {
			before, covered := len(j.Records), round.Ordinal(holder.name, epoch)
			j.Trim(func(r *hint.Record) bool { return r.Server == t.subject.Hash && r.Ordinal <= covered && done(r) })
			return len(j.Records) < before
		})
		_, _, _ = t.readJournal(holder)
	})
}

// each calls do for all the elements at once, and waits. If the fleet is closed it may skip some.
func each[T any](e *env.Env, all []T, do func(T)) {
	var running sync.WaitGroup
	for _, one := range all {
		running.Add(1)
		started := e.Spawn(func() {
			defer running.Done()
			do(one)
		})
		if !started {
			running.Done()
		}
	}
	running.Wait()
}
