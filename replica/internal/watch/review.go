package watch

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

const (
	// reviewPasses is enough to give a new fleet its records, have them name each other, and note that they do.
	reviewPasses = 4
	// reviewAgain is the pause after a review that could not store all that it found.
	reviewAgain = 2 * time.Second
)

// reviewer runs one review at a time.
type reviewer struct {
	turn      env.Gate
	ownMarks  atomic.Bool
	withholds atomic.Bool // some server is not being read, because hints about it are out of reach

	// These need the turn.
	judge   status.Judge
	retryAt time.Duration
	marksAt time.Duration
	passive bool
}

// Review returns when every server has been reviewed, and the result is stored.
func (w *Watcher) Review(r *peers.Roster) { w.review(r, r.Peers, func() {}) }

// startReview returns a channel that closes once calls can go ahead. The storing goes on after that.
func (w *Watcher) startReview(r *peers.Roster, needed []*peers.Peer) <-chan struct{} {
	judged := make(chan struct{})
	review := func() {
		server.FindAliases(r.Servers)
		w.review(r, needed, sync.OnceFunc(func() { close(judged) }))
	}
	if !w.fleet.Tasks.Start(review) {
		review()
	}
	return judged
}

// review works out which servers can be trusted, acts on it, and stores it for
// the other clients. Before it believes that anything is amiss, it asks every
// server again, since what it knows of them is from different instants.
// Only those in needed can hold it up. It calls judged whenever this client has acted on a result.
func (w *Watcher) review(r *peers.Roster, needed []*peers.Peer, judged func()) {
	v := &w.reviewer
	defer judged()
	if !v.turn.LockUnless(w.fleet.Ctx) {
		return
	}
	findings := w.judge(r, nil)
	passive := w.passive(r, findings)
	due, pending := w.reviewDue(r, passive), (*finding).unstored
	switch {
	case passive:
		pending = (*finding).doubtful
	case v.marksDue(findings):
		due = true
	default:
		pending = (*finding).unstoredBesideMarks
	}
	for pass := 0; due && pass < reviewPasses && slices.ContainsFunc(findings, pending); pass++ {
		findings = w.judgeAfresh(r, needed, findings)
		if w.fleet.Roster() != r {
			w.fleet.ReviewDue.Store(true)
			break
		} else if passive {
			break
		}
		w.adopt(r, findings)
		judged()
		w.store(r, findings)
		v.turn.Unlock() // calls that are waiting for a review get theirs between two passes
		if !v.turn.LockUnless(w.fleet.Ctx) {
			return
		}
		if w.fleet.Roster() != r { // and has perhaps been reviewed already
			v.turn.Unlock()
			return
		}
		findings = w.judge(r, nil)
	}
	defer v.turn.Unlock()
	w.adopt(r, findings)
	if passive || !slices.ContainsFunc(findings, pending) {
		v.retryAt = 0
	} else if due || v.retryAt == 0 {
		v.retryAt = clock.Now() + reviewAgain
	}
}

// marksDue reports whether this client should store marks. The client that has made or settled some does so at
// once. The rest would all race it, so each waits for a random time, in case that client has gone. It needs the turn.
func (v *reviewer) marksDue(findings []*finding) bool {
	now, own := clock.Now(), v.ownMarks.Swap(false)
	switch {
	case own:
	case !slices.ContainsFunc(findings, (*finding).unstored):
		v.marksAt = 0
		return false
	case v.marksAt == 0:
		v.marksAt = now + timing.Poll/2 + random.N(3*timing.Poll)
		return false
	case now < v.marksAt:
		return false
	}
	v.marksAt = 0
	return true
}

// SpreadMarks says that this client has made or settled hints, and should bring every status's marks up to date.
func (w *Watcher) SpreadMarks() {
	w.reviewer.ownMarks.Store(true)
	w.fleet.ReviewDue.Store(true)
	w.Hurry()
	w.KeepPolling()
}

// reviewDue reports whether anything has happened since the last review that is
// worth asking the servers again for. It needs the turn.
func (w *Watcher) reviewDue(r *peers.Roster, passive bool) bool {
	v := &w.reviewer
	changed := w.fleet.Roster() == r && w.fleet.ReviewDue.Swap(false)
	retry := v.retryAt != 0 && clock.Now() >= v.retryAt
	firstWrite := r.Written.Load() && !r.Prepared.Load()
	activated := v.passive && !passive
	v.passive = passive
	return changed || retry || firstWrite || activated
}

// judgeAfresh polls every server before it judges. A status that has changed
// meanwhile may name a journal that is newer than this client's look at it, and
// would then seem lost. So doubt on such grounds takes another poll.
func (w *Watcher) judgeAfresh(r *peers.Roster, needed []*peers.Peer, findings []*finding) []*finding {
	const looks = 3
	rest := r.Where(func(p *peers.Peer) bool { return !slices.Contains(needed, p) })
	for range looks {
		earlier := findings
		w.pollAll(needed, rest, peers.Thorough, 0)
		w.fleet.ReviewDue.Store(false)
		findings = w.judge(r, earlier)
		if !slices.ContainsFunc(findings, (*finding).doubtful) ||
			slices.EqualFunc(earlier, findings, func(was, is *finding) bool { return was.records.Status.CAS == is.records.Status.CAS }) {
			break
		}
	}
	return findings
}

// passive reports whether this client should store nothing of what it finds.
func (w *Watcher) passive(r *peers.Roster, findings []*finding) bool {
	if w.fleet.ReadOnly || w.Guest(r) {
		return true
	}
	// Until something is written, a fleet with no records needs none.
	return !r.Written.Load() && !slices.ContainsFunc(findings, func(f *finding) bool {
		return f.records.Status.CAS != 0 || f.doubtful() || len(f.owed.Lists) > 0
	})
}

// Guest reports whether this client only reads, with a list that the fleet has not
// heard of. It then stores nothing: a list that nobody writes with costs no keys.
// It announces the list once that has lasted, if it is part of a deploy.
func (w *Watcher) Guest(r *peers.Roster) bool {
	now := clock.Now()
	if r.Written.Load() || w.lists.LeftAt() != 0 && now-r.Since >= time.Second {
		return false
	}
	if w.Busy(now-time.Second) && w.lists.Others().AllShareACluster(r.List) {
		return false
	}
	var term uint32
	named := true
	for _, p := range r.Peers {
		if s := p.Status(); s != nil && s.Term >= term {
			term, named = s.Term, (named || s.Term > term) && s.HasList(r.List.Fingerprint)
		}
	}
	return !named
}

// Empty runs flush, which returns the servers that it has emptied, and then drops this client's doubts about those.
// Nothing is reviewed meanwhile: with some servers flushed and some not, that would put the old doubts back.
func (w *Watcher) Empty(flush func() []*server.Server) {
	if w.reviewer.turn.LockUnless(w.fleet.Ctx) {
		defer w.reviewer.turn.Unlock()
	}
	r, owed := w.fleet.Roster(), map[*peers.Peer]peers.Owed{}
	for _, p := range r.Peers {
		owed[p] = p.Trust.Owed()
	}
	emptied := flush()
	if w.EverUsed() {
		w.pollAll(r.Peers, nil, peers.Thorough, 0)
	}
	for _, s := range emptied {
		if p := r.Peer(s); p != nil {
			p.Trust.Paid(owed[p])
			p.Table.Forget(hint.Unstored)
			for _, memo := range p.Table.Memos() {
				if !slices.ContainsFunc(r.Peers, func(holder *peers.Peer) bool { return holder.Source() == memo.Source }) {
					p.Table.Forget(memo.Source)
				}
			}
		}
	}
}
