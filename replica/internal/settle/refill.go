package settle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// fillBatch is how many keys are copied at a time. Callers' requests wait behind theirs.
const fillBatch = 64

var (
	errDoubted       = errors.New("it must be cleaned first")
	errPaused        = errors.New("the last attempt was a moment ago")
	errSourceDown    = errors.New("it is down, and may have keys that no other server has")
	errSourceDoubted = errors.New("it is doubted, and may have keys that no other server has")
	errNoSource      = errors.New("no other server is up")
)

// A refilling is a turn at a server's refilling, with the servers that this client would list.
type refilling struct {
	*turn
	called  *status.Status // that calls for it
	sources []*peers.Peer  // unless the turn is blocked, they have all its keys
}

// startRefilling takes a server's refilling a step further, or only looks how far it has come.
func (s *Settler) startRefilling(r *peers.Roster, p *peers.Peer, state *turns, works bool) {
	t := refilling{turn: &turn{Settler: s, roster: r, subject: p, state: state, item: keys.Refill(p.Hash), failed: refillFailed}, called: p.Status()}
	t.chooseSources()
	t.start(func() bool {
		// A client that can add nothing leaves the round to those that reach more servers.
		spent := t.blocked != nil && (len(t.sources) == 0 || t.round.Sweep == t.digest() && t.round.Walked == status.Slices)
		return works && t.due() && !spent && t.take(func(*status.Round) {}, t.refill)
	})
}

// digest is the same for clients that would copy the same keys.
func (t *refilling) digest() uint64 {
	called := cmp.Or(t.called, new(status.Status))
	digest := uint64(called.ID)<<32 + uint64(called.Unfilled) + t.roster.List.Fingerprint
	for _, source := range t.sources {
		digest += source.Hash
	}
	return digest
}

// markUnfilled has the server's status call for refilling, after a delay unless that is due already.
// It returns the new status, and whether nothing else had called for it.
func (t *turn) markUnfilled(delay time.Duration) (marked status.Status, alone bool, err error) {
	err = t.subject.EditStatus(func(s *status.Status) {
		from := uint32(t.subject.Clock() / 1000)
		alone = s.Unfilled == 0
		if alone || s.Unfilled > from+1 {
			from += uint32(delay.Seconds())
		}
		s.Unfilled = max(s.Unfilled+1, from)
		marked = *s
	})
	if errors.Is(err, errs.ErrMiss) { // it has lost its status, and the next review decides
		return marked, false, nil
	}
	return marked, alone, err
}

// markFilled ends the refilling that a status called for, unless more has been called for since.
func (t *turn) markFilled(called *status.Status) error {
	return t.subject.EditStatus(func(s *status.Status) {
		if s.ID == called.ID && s.Unfilled == called.Unfilled {
			s.Unfilled = 0
		}
	})
}

// due reports whether the time in the server's status has come. One that is hours ahead is from another clock.
func (t *refilling) due() bool {
	const slack, longest = 2, 3600 // seconds
	if t.called == nil || t.called.Unfilled == 0 {
		return false
	}
	ahead := int64(t.called.Unfilled) - t.subject.Clock()/1000
	return ahead <= slack || ahead > longest
}

func refillFailed(cause error) (message string, err error) {
	return "server cannot be refilled", fmt.Errorf("%w; until then, a key returns to the server when it is read or written", cause)
}

// chooseSources picks the servers to list. Each key is on two servers of a cluster, so the sound ones of any cluster that
// has at most one other are enough. Failing that it takes all that are trusted, and says which might have more keys.
func (t *refilling) chooseSources() {
	var (
		sound   [2][]*peers.Peer
		unsound [2]int
		cause   = errNoSource
	)
	for i, p := range t.roster.Peers {
		side, unlisted := t.roster.Members[i].Side, server.WhyUnlisted(p.Info())
		switch {
		case p == t.subject:
		case !p.Usable():
			t.blocked = p.Blame(errSourceDown)
		case unlisted != nil:
			cause = p.Blame(unlisted)
		// One that has not been judged since the subject lost its journal may have had hints there.
		case !t.trusted(p) || !p.Status().Knows(t.subject.Name, t.called):
			t.blocked = p.Blame(errSourceDoubted)
		case p.Trust.Unfilled():
			t.sources = append(t.sources, p)
		default:
			t.sources, sound[side] = append(t.sources, p), append(sound[side], p)
			continue
		}
		unsound[side]++
	}
	near := t.roster.Named(t.subject.Hash).Side
	for _, side := range []int{near, 1 - near} {
		if unsound[side] <= 1 && len(sound[side]) > 0 {
			t.sources, t.blocked = sound[side], nil
			return
		}
	}
	if len(t.sources) == 0 {
		t.blocked = cmp.Or(t.blocked, cause)
	}
}

// refill gives the server the keys that it lacks, and then says so in its status.
func (t *refilling) refill() (progress bool, err error) {
	if round := t.read(); !round.MayWalk(t.subject.Clock(), true) {
		return false, errPaused
	}
	err = t.copyMissing()
	if errors.Is(err, errDoubted) { // no failure, but it counts towards the pause between walks
		return false, cmp.Or(t.noteWalk(nil), err)
	}
	if err = cmp.Or(t.noteWalk(err), t.blocked); err != nil || t.fleet.Roster() != t.roster {
		return false, err
	}
	_ = t.save(func(r *status.Round) { r.Walks = 0 }) // only walks that are wasted call for a pause
	return true, t.markFilled(t.called)
}

func (t *refilling) copyMissing() error {
	// This client knows nothing of a longer namespace's hints, and so must not copy its keys.
	wanted, longer := new(spool.Spool), keys.Longer{}
	defer wanted.Close()
	for _, source := range t.sources {
		if err := t.listWanted(source, wanted, longer); err != nil {
			return source.Blame(err)
		}
	}
	pass := comparison{turn: t.turn, listed: wanted, digest: t.digest()}
	pass.doubt = func(key keys.Key) hint.Doubt {
		if longer.Has(key.Name) {
			return hint.None
		}
		return hint.Missed
	}
	pass.settle = func(ctx context.Context, batch []Doubted) ([]string, error) {
		return nil, t.fill(ctx, batch)
	}
	return pass.run()
}

// listWanted adds the keys on a source that the turn's server should have too.
func (t *turn) listWanted(source *peers.Peer, wanted *spool.Spool, longer keys.Longer) error {
	listed, err := source.List(t.ctx)
	if err != nil {
		return err
	}
	defer listed.Close()
	return listed.Replay(func(entries []meta.Entry) error {
		return cmp.Or(t.ctx.Err(), wanted.Add(slices.DeleteFunc(entries, func(e meta.Entry) bool {
			longer.Note(e.Key)
			key, ours := t.fleet.Keys.FromName(e.Key)
			copies := t.roster.Locate(key.Hash)
			return !ours || copies.Index(t.subject.Server) < 0
		})))
	})
}

// fill copies to the server those of some keys that it lacks, at the rate of upkeep.
func (t *turn) fill(ctx context.Context, batch []Doubted) error {
	for some := range slices.Chunk(batch, fillBatch) {
		if err := t.pace(ctx, len(some)); err != nil {
			return err
		}
		if err := t.copies.Fill(t.subject.Server, some); err != nil {
			return err
		}
	}
	if !t.trusted(t.subject) { // so some may have been passed over
		return errDoubted
	}
	return nil
}
