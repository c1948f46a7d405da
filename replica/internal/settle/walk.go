package settle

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
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// errWalkFailed ends a round all the same. Its cause outlasts the round, and the next begins after a pause.
var errWalkFailed = errors.New("the walk has failed")

// A walk lists a server's keys, and compares those that it doubts.
type walk struct {
	*settling
	all     hint.Doubt
	retired []*status.List // that may have passed the server by
}

// walkIfDue settles the doubt that names no key. A walk would be wasted
// on doubt that has been raised again since the round began, which waits for the next.
func (s *settling) walkIfDue() error {
	p := s.subject
	if s.watcher.Poll(p, peers.Thorough) != nil {
		return errWalkFailed
	}
	stored := cmp.Or(p.Status(), new(status.Status))
	if stored.Doubt != hint.None && (stored.ID != s.began.StatusID || stored.Raised != s.began.Raised) {
		return nil
	}
	// The client that began the round may not have seen the last one drop a list.
	retired := slices.DeleteFunc(s.stillRetired(), func(list uint64) bool { return stored.ID == s.began.StatusID && !stored.HasList(list) })
	w := s.planWalk(stored.Doubt, retired)
	onlyHints := stored.Doubt == hint.None && len(retired) == 0
	var err error
	switch {
	case w.all == hint.None && len(w.retired) == 0 && onlyHints && !s.whole:
		return nil
	case w.all == hint.None && len(w.retired) == 0:
		err = s.save(func(r *status.Round) { r.Failures, r.Cause = 0, "" })
	case s.began.MayWalk(p.Clock(), onlyHints && s.everyKey == hint.Missed):
		err = w.run()
	case s.began.Failures > 0 && s.began.Cause == errWaiting.Error(): // the wait for missing copies goes on between two walks
		return errWaiting
	default:
		return nil
	}
	if errors.Is(err, errWaiting) {
		return err
	} else if err != nil {
		return errWalkFailed
	}
	s.trim(func(r *hint.Record) bool { return r.Key == hint.EveryKey && r.Backlog().ID == 0 })
	s.progress = true
	s.clearStatus(stored, retired)
	return nil
}

func (s *settling) planWalk(stored hint.Doubt, retired []uint64) *walk {
	w := &walk{settling: s, all: max(stored, s.everyKey)}
	for _, fingerprint := range retired {
		list, usedAt := s.lists.Content(fingerprint)
		// One that cannot be walked has no other way to be rid of a list.
		emptiedSince := server.WhyUnlisted(s.subject.Info()) != nil && s.subject.Records().EmptiedAt > usedAt
		if list == nil {
			w.all = max(w.all, hint.Missed)
		} else if s.roster.List.MayGain(s.subject.Hash, list) && !emptiedSince {
			w.retired = append(w.retired, list)
		}
	}
	return w
}

// stillRetired returns the round's lists that nobody has used since it began.
func (s *settling) stillRetired() []uint64 {
	age := time.Duration(s.subject.Clock()-s.began.Began) * time.Millisecond
	return slices.DeleteFunc(slices.Clone(s.began.Lists), func(fingerprint uint64) bool {
		_, usedAt := s.lists.Content(fingerprint)
		return fingerprint == s.roster.List.Fingerprint || clock.Now()-usedAt < max(age, 0)+timing.ListInUse/2
	})
}

// run also tells the other clients how the walk ended, and that the server may now lack keys.
func (w *walk) run() error {
	err := server.WhyUnlisted(w.subject.Info())
	if err == nil {
		err = w.listAndCompare()
	}
	if err = w.noteWalk(err); err == nil {
		_, _, err = w.markUnfilled(0)
	}
	return err
}

func (w *walk) listAndCompare() error {
	listed, err := w.subject.List(w.ctx)
	if err != nil {
		return err
	}
	defer listed.Close()
	digest := binary.BigEndian.AppendUint64([]byte{byte(w.all)}, w.roster.List.Fingerprint)
	for _, list := range w.retired {
		digest = binary.BigEndian.AppendUint64(digest, list.Fingerprint)
	}
	pass := comparison{turn: w.turn, listed: listed, doubt: w.doubt, digest: xxhash.Sum64(digest), settle: w.compare}
	return pass.run()
}

func (w *walk) doubt(key keys.Key) hint.Doubt {
	for _, list := range w.retired {
		if ours, theirs := w.roster.Locate(key.Hash), list.Place(key.Hash); ours.Index(w.subject.Server) >= 0 && !slices.Contains(theirs[:], w.subject.Hash) {
			return hint.Void
		}
	}
	return w.all
}

// clearStatus takes what the walk has settled out of the server's status. If that fails, the walk is made again.
func (s *settling) clearStatus(walked *status.Status, retired []uint64) {
	stillRetired := s.stillRetired()
	if s.fleet.Roster() != s.roster {
		return
	}
	_ = s.subject.EditStatus(func(next *status.Status) {
		if next.ID != walked.ID {
			return
		}
		if next.Raised == walked.Raised {
			next.Doubt = hint.None
		}
		left := slices.DeleteFunc(slices.Clone(next.Lists), func(list uint64) bool {
			return slices.Contains(retired, list) && slices.Contains(stillRetired, list)
		})
		if len(left) < len(next.Lists) {
			next.Lists, next.Dropped = left, next.Term
		}
	})
}

func cleaningFailed(p *peers.Peer) func(error) (string, error) {
	return func(cause error) (string, error) {
		cause = cmp.Or(server.WhyUnlisted(p.Info()), cause)
		return "server cannot be cleaned", fmt.Errorf("%w; the server stays out of reads for the keys it may be wrong about until %s", cause, remedy(cause))
	}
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
