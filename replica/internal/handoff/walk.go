package handoff

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// A sweep says which of a server's keys a walk must compare.
type sweep struct {
	all     hint.Doubt
	ranges  [hint.Void + 1]*hint.Ranges
	retired []*status.List // that may have passed the server by
}

func (s *sweep) empty() bool { return s.all == hint.None && !s.passedBy() }

// passedBy reports whether the server is known to have missed many writes, and so lacks keys.
func (s *sweep) passedBy() bool {
	return s.ranges != [hint.Void + 1]*hint.Ranges{} || len(s.retired) > 0
}

// digest is the same for clients that would compare the same keys.
func (s *sweep) digest(own *status.List) uint64 {
	b := binary.BigEndian.AppendUint64([]byte{s.all.Stored()}, own.Fingerprint)
	for _, ranges := range []*hint.Ranges{nil, s.ranges[hint.Missed], s.ranges[hint.Void]} {
		b = append(b, cmp.Or(ranges, new(hint.Ranges))[:]...)
	}
	for _, list := range s.retired {
		b = binary.BigEndian.AppendUint64(b, list.Fingerprint)
	}
	return xxhash.Sum64(b)
}

func (s *sweep) doubt(l *layout.Layout, subject *server.Server, key keys.Key) hint.Doubt {
	doubt := s.all
	for d, ranges := range s.ranges {
		if ranges.Has(key.Name) {
			doubt = max(doubt, hint.Doubt(d))
		}
	}
	for _, list := range s.retired {
		if ours, theirs := l.Locate(key.Hash), list.Place(key.Hash); ours.Index(subject) >= 0 && !slices.Contains(theirs[:], subject.Hash) {
			return hint.Void
		}
	}
	return doubt
}

// walkIfDue settles the doubt that names no key, and reports whether it has. A walk
// would be wasted on doubt that has grown since the round began, which waits for the next.
func (t *turn) walkIfDue(round *status.Round, due *workload, impatient bool) (done bool, err error) {
	p := t.subject
	if err := t.poll(p, thorough); err != nil {
		return false, err
	}
	record := cmp.Or(p.storedStatus(), new(status.Status))
	s := sweep{all: record.Doubt, ranges: due.ranges}
	// The client that began the round may not have seen the last one drop a list.
	retired := slices.DeleteFunc(t.stillRetired(round), func(list uint64) bool { return record.ID == round.StatusID && !record.HasList(list) })
	for _, fingerprint := range retired {
		if list := t.lists.content(fingerprint); list == nil {
			s.all = max(s.all, hint.Missed)
		} else if t.roster.list.MayGain(p.Hash, list) && !t.emptiedSince(fingerprint) {
			s.retired = append(s.retired, list)
		}
	}
	raisedAgain := record.Doubt != hint.None && (record.ID != round.StatusID || record.Raised != round.Raised)
	if s.empty() && !due.coarse && len(retired) == 0 || due.growing || raisedAgain {
		return false, nil
	}
	if !s.empty() && !round.MayWalk(p.Clock(), s.all == hint.None && len(s.retired) == 0 && s.ranges[hint.Missed] != nil) {
		return false, t.stillWaiting(round)
	}
	if err := t.walkAndNote(&s, impatient); err != nil {
		return false, err
	}
	if s.passedBy() {
		if _, _, err := t.markUnfilled(0); err != nil {
			return false, err
		}
	}
	t.trim(round, due.holders, func(r *hint.Record) bool { return r.Ranges != nil && r.Backlog().ID == 0 })
	return true, t.clearStatus(round, record, retired)
}

// emptiedSince reports whether a server that cannot be walked has been empty since a list was last in use.
func (t *turn) emptiedSince(list uint64) bool {
	p := t.subject
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	return server.WhyUnlisted(p.Info()) != nil && p.emptiedAt > t.lists.entry(list).usedAt
}

// stillWaiting keeps the round's clock for missing copies running between two walks.
func (t *turn) stillWaiting(round *status.Round) error {
	if round.Failures > 0 && round.Cause == errWaiting.Error() {
		return errWaiting
	}
	return nil
}

// stillRetired returns the round's lists that nobody has used since it began.
func (t *turn) stillRetired(round *status.Round) []uint64 {
	age := time.Duration(t.subject.Clock()-round.Began) * time.Millisecond
	t.lists.mu.Lock()
	defer t.lists.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(round.Lists), func(fingerprint uint64) bool {
		return fingerprint == t.roster.list.Fingerprint || clock.Now()-t.lists.entry(fingerprint).usedAt < max(age, 0)+inUseFor/2
	})
}

// walkAndNote also tells the other clients how the walk ended.
func (t *turn) walkAndNote(s *sweep, impatient bool) error {
	if s.empty() {
		return t.save(func(r *status.Round) { r.Failures, r.Cause = 0, "" })
	}
	err := server.WhyUnlisted(t.subject.Info())
	if err == nil {
		err = t.walk(s, impatient)
	}
	return t.noteWalk(err)
}

// walk lists the server's keys, and compares those that the sweep doubts.
func (t *turn) walk(s *sweep, impatient bool) error {
	listed, err := t.subject.List(t.ctx)
	if err != nil {
		return err
	}
	defer listed.Close()
	doubt := func(key keys.Key) hint.Doubt { return s.doubt(t.roster.Layout, t.subject.Server, key) }
	pass := comparison{turn: t, listed: listed, doubt: doubt, digest: s.digest(t.roster.list), settle: t.settler(impatient)}
	return pass.run()
}

// clearStatus takes what the walk has settled out of the server's status.
func (t *turn) clearStatus(round *status.Round, walked *status.Status, retired []uint64) error {
	g := t.env.Groups.Group()
	defer g.Release()
	stillRetired := t.stillRetired(round)
	if t.Handoff.roster.Load() != t.roster || walked.ID == 0 {
		return nil
	}
	t.reviewer.due.Store(true)
	return t.editStatus(t.subject, g, func(old *status.Status) *status.Status {
		next := *old
		if old.ID != walked.ID {
			return old
		}
		if old.Raised == walked.Raised {
			next.Doubt = hint.None
		}
		next.Lists = slices.DeleteFunc(slices.Clone(old.Lists), func(list uint64) bool {
			return slices.Contains(retired, list) && slices.Contains(stillRetired, list)
		})
		if len(next.Lists) < len(old.Lists) {
			next.Dropped = next.Term
		}
		return &next
	})
}

func (p *peer) cleaningFailed(cause error) (message string, err error) {
	cause = cmp.Or(server.WhyUnlisted(p.Info()), cause)
	return "server cannot be cleaned", fmt.Errorf("%w; the server stays out of reads for the keys it may be wrong about until %s", cause, remedy(cause))
}

func remedy(cause error) string {
	switch {
	case errors.Is(cause, meta.ErrDumpDisabled):
		return "it is restarted, empty or without -X"
	case errors.Is(cause, server.ErrProxy):
		return "the servers behind it are listed in its place"
	case errors.Is(cause, meta.ErrDumpRefused):
		return "it allows that, or is replaced by an empty one"
	case errors.Is(cause, spool.ErrStorage):
		return "this client can write to its temporary directory"
	}
	return "cleaning succeeds"
}
