// Package settle puts a server right, and fills it again.
//
// Each is a round, which one client in the fleet works on at a time, under a lease and at a limited rate.
// Its progress is stored on the server, so that another can carry on (turn.go). A round of settling
// covers the hints up to a position in each journal, and nothing that comes later. It compares the
// hinted keys (hints.go), those in backlogs (backlogs.go), and as a last resort all of the server's
// (walk.go). A round of refilling lists other servers (refill.go). They share one loop (compare.go).
package settle

import (
	"context"
	"slices"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/lists"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/record"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/watch"
)

// Copies does a round's work on users' keys.
type Copies interface {
	// Settle removes the items that a server is wrong about. It returns the keys that it cannot judge,
	// because their other copies are doubted or out of reach. With impatient set, it judges those too.
	Settle(ctx context.Context, s *server.Server, doubted []Doubted, impatient bool) (waiting []string, err error)
	// Fill copies to a server those of some keys that it lacks.
	Fill(*server.Server, []Doubted) error
}

// Doubted is a key that a server may be wrong about.
type Doubted struct {
	Key   keys.Key
	Doubt hint.Doubt
}

// Settler is one client's part in the rounds. It is safe for concurrent use.
type Settler struct {
	fleet    *peers.Fleet
	lists    *lists.Lists
	watcher  *watch.Watcher
	recorder *record.Recorder
	copies   Copies
	limiter  *rate.Limiter // of the keys that are compared or refilled
	work     peers.Local[work]
}

// work is what this client is doing for one server.
type work struct {
	settling, refilling turns
	tidying             atomic.Bool // its journal is being rid of servers that have left
}

// New returns a settler with no work in hand.
func New(fleet *peers.Fleet, ls *lists.Lists, w *watch.Watcher, rc *record.Recorder, copies Copies) *Settler {
	limiter := rate.NewLimiter(rate.Limit(max(fleet.UpkeepRate, 1)), max(fleet.UpkeepRate/10, 1))
	return &Settler{fleet: fleet, lists: ls, watcher: w, recorder: rc, copies: copies, limiter: limiter}
}

// Step takes each server's rounds a step further, in the background. It reports whether there is work that this client can do.
func (s *Settler) Step(r *peers.Roster) (busy bool) {
	works := !s.fleet.ReadOnly && s.fleet.UpkeepRate > 0
	if works {
		s.dropDeparted(r)
	}
	works = works && !s.watcher.Guest(r)
	for _, p := range r.Peers {
		w := s.work.Of(p)
		if !s.unsettled(r, p) {
			w.settling.failure.Store(nil)
		} else if works && p.Wanted() {
			s.startSettling(r, p, &w.settling)
			busy = busy || w.settling.failure.Load() == nil
		}
		if !p.Trust.Unfilled() {
			w.refilling.failure.Store(nil)
			w.refilling.walked.Store(0)
		} else {
			s.startRefilling(r, p, &w.refilling, works && s.trusted(p))
			busy = busy || works && s.trusted(p) && p.Usable() && w.refilling.failure.Load() == nil
		}
	}
	return busy
}

// unsettled reports whether the records say that a server may be wrong about something.
func (s *Settler) unsettled(r *peers.Roster, p *peers.Peer) bool {
	stored := p.Status()
	return stored != nil && stored.Doubt != hint.None || p.Table.Summary().Journaled || len(s.lists.Others().Retired(stored, r.List)) > 0
}

// trusted reports whether a server can be read, and repaired, for most keys.
func (s *Settler) trusted(p *peers.Peer) bool {
	return !p.Table.Summary().Coarse && !s.lists.Others().Narrow(p.Server)
}

// Describe adds the state of a server's rounds to its vitals.
func (s *Settler) Describe(p *peers.Peer, v *model.Status) {
	w := s.work.Of(p)
	v.PendingHints, v.NeedsCleaning, v.Refilling = p.Table.Keys(), !s.trusted(p), p.Trust.Unfilled()
	if v.NeedsCleaning {
		v.CleaningFailed = w.settling.cause()
	}
	if v.Refilling {
		v.Refilled, v.RefillFailed = float64(w.refilling.walked.Load())/status.Slices, w.refilling.cause()
	}
}

// pace waits until this client may examine some more keys.
func (s *Settler) pace(ctx context.Context, keys int) error {
	for ; keys > 0; keys -= s.limiter.Burst() {
		if err := s.limiter.WaitN(ctx, min(keys, s.limiter.Burst())); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// dropDeparted removes the hints about servers that are in no list any more. If one of those
// returns, its status is from before the list was dropped, so it is doubted anyway.
func (s *Settler) dropDeparted(r *peers.Roster) {
	departed := func(server uint64) bool { return server != 0 && r.Named(server) == nil }
	for _, holder := range r.Usable() {
		rec := holder.Records()
		alone := rec.Status.Status != nil && rec.Status.Dropped == rec.Status.Term && slices.Equal(rec.Status.Lists, []uint64{r.List.Fingerprint})
		if !alone || s.lists.Others() != nil || !slices.ContainsFunc(rec.Journal.Subjects, departed) {
			continue
		}
		if tidying := &s.work.Of(holder).tidying; tidying.CompareAndSwap(false, true) {
			s.fleet.Tasks.Start(func() {
				defer tidying.Store(false)
				s.rewrite(holder, func(j *hint.Journal, _ uint32) bool {
					return j.Trim(func(record *hint.Record) bool { return departed(record.Server) })
				})
			})
		}
	}
}
