package settle

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/status"
)

// settleBatch is how many hinted keys are settled between two trims.
const settleBatch = 2048

func (s *Settler) startSettling(r *peers.Roster, p *peers.Peer, state *turns) {
	t := &turn{Settler: s, roster: r, subject: p, state: state, item: keys.Round(p.Hash), failed: cleaningFailed(p)}
	t.start(func() bool { return t.take(t.noteWork, t.settle) })
}

// noteWork gives a new round the work that is known now.
func (t *turn) noteWork(round *status.Round) {
	t.seal()
	stored := cmp.Or(t.subject.Status(), new(status.Status))
	round.Positions, round.Lists = t.roster.Positions(t.subject), t.lists.Others().Retired(stored, t.roster.List)
	round.StatusID, round.Raised = stored.ID, stored.Raised
}

// A settling is a turn that has the lease, with the hints that its round covers.
type settling struct {
	*turn
	began     status.Round
	impatient bool // keys have waited long enough for their other copies

	holders  []*peers.Peer
	keys     map[string]hint.Doubt
	backlogs []heldBacklog
	// whole is set if there are hints about every key. Those that are not outdated have the doubt everyKey.
	whole    bool
	everyKey hint.Doubt

	progress bool
}

// settle reports whether it has done any of what the round covers.
func (t *turn) settle() (progress bool, err error) {
	s := settling{turn: t, began: t.read(), keys: map[string]hint.Doubt{}}
	s.impatient = s.began.WaitedEnough(t.subject.Clock())
	s.gather()
	defer func() {
		if s.progress {
			t.watcher.SpreadMarks()
		}
	}()
	s.narrowOthers()
	waiting := false
	for _, step := range []func() error{s.settleKeys, s.settleBacklogs, s.walkIfDue} {
		if err := step(); errors.Is(err, errWaiting) {
			waiting = true
		} else if err != nil && !errors.Is(err, errWalkFailed) || t.ctx.Err() != nil {
			return s.progress, cmp.Or(t.ctx.Err(), err)
		}
	}
	return s.progress, t.save(func(r *status.Round) {
		if !waiting {
			r.WaitingSince = 0
		} else if r.WaitingSince == 0 {
			r.WaitingSince = t.subject.Clock()
		}
	})
}

// gather reads the round's hints from the journals that can be reached.
func (s *settling) gather() {
	outdated := s.subject.Records().Outdated
	for _, holder := range s.roster.Usable() {
		if !slices.ContainsFunc(s.began.Positions, func(p status.Position) bool { return p.Holder == holder.Name }) {
			continue
		}
		content, epoch, err := holder.ReadJournal()
		if err != nil {
			continue
		}
		s.holders = append(s.holders, holder)
		for i := range content.Records {
			switch r := &content.Records[i]; {
			case !s.covers(holder, epoch, r):
			case r.Key != hint.EveryKey:
				s.keys[r.Key] = max(s.keys[r.Key], r.Doubt())
			case r.Backlog().Sealed:
				s.backlogs = append(s.backlogs, heldBacklog{holder, r.Backlog().ID, r.Doubt()})
			case r.Backlog().ID != 0:
			case r.Ordinal <= status.OrdinalIn(outdated, holder.Name, epoch):
				s.whole = true
			default:
				s.whole, s.everyKey = true, max(s.everyKey, r.Doubt())
			}
		}
	}
}

// covers reports whether a hint is part of the round.
func (s *settling) covers(holder *peers.Peer, epoch uint32, r *hint.Record) bool {
	return r.Server == s.subject.Hash && r.Ordinal <= status.OrdinalIn(s.began.Positions, holder.Name, epoch)
}

// settleKeys compares the keys that the journals name.
func (s *settling) settleKeys() (waiting error) {
	for names := range slices.Chunk(slices.Sorted(maps.Keys(s.keys)), settleBatch) {
		var batch []Doubted
		done := map[string]bool{}
		for _, name := range names {
			done[name] = true
			if key, ours := s.fleet.Keys.FromName(name); ours { // or else it is about a lease, and is only trimmed
				batch = append(batch, Doubted{key, s.keys[name]})
			}
		}
		left, err := s.compare(s.ctx, batch)
		if err != nil {
			return err
		}
		for _, name := range left {
			delete(done, name)
			waiting = errWaiting
		}
		s.progress = s.progress || len(done) > 0
		s.trim(func(r *hint.Record) bool { return done[r.Key] })
		_ = s.fill(s.ctx, slices.DeleteFunc(batch, func(d Doubted) bool { return !done[d.Key.Name] })) // or a read does
	}
	return waiting
}

// compare settles a batch of the server's keys, at the rate of upkeep.
func (s *settling) compare(ctx context.Context, batch []Doubted) (waiting []string, err error) {
	if err := s.pace(ctx, len(batch)); err != nil {
		return nil, err
	}
	return s.copies.Settle(ctx, s.subject.Server, batch, s.impatient)
}

// trim removes the round's hints that done accepts.
func (s *settling) trim(done func(*hint.Record) bool) {
	env.Each(s.fleet.Env, s.holders, func(holder *peers.Peer) {
		s.rewrite(holder, func(j *hint.Journal, epoch uint32) bool {
			return j.Trim(func(r *hint.Record) bool { return s.covers(holder, epoch, r) && done(r) })
		})
	})
}

// rewrite edits a journal, reads the result, and frees the backlogs that have left it. If that fails, a later round tries again.
func (s *Settler) rewrite(holder *peers.Peer, edit func(*hint.Journal, uint32) bool) {
	var had []hint.BacklogID
	_, _ = holder.RewriteJournal(func(j *hint.Journal, epoch uint32) bool {
		had = j.Backlogs()
		return edit(j, epoch)
	})
	content, _, err := holder.ReadJournal()
	g := s.fleet.Groups.Group()
	defer g.Release()
	for _, id := range had {
		if err == nil && !slices.Contains(content.Backlogs(), id) {
			backlog.Remove(g, holder.Server, id)
		}
	}
}
