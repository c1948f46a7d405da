package handoff

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

const (
	// reviewPasses is enough to give a new fleet its records, have them name each other, and note that they do.
	reviewPasses = 4
	// reviewAgain is the pause after a review that could not store all that it found.
	reviewAgain = 2 * time.Second
)

// reviewer runs one review at a time.
type reviewer struct {
	turn chan struct{} // a mutex would stop virtual time
	due  atomic.Bool   // something has changed that may call for new statuses

	// These need the turn.
	retryAt time.Duration
	passive bool
	judge   status.Judge
}

// take waits for the turn, and reports false if ctx ends first.
func (v *reviewer) take(ctx context.Context) bool {
	select {
	case v.turn <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (v *reviewer) release() { <-v.turn }

// startReview returns a channel that closes once calls can go ahead. The storing goes on after that.
func (h *Handoff) startReview(r *roster, needed []*peer) <-chan struct{} {
	judged := make(chan struct{})
	review := func() {
		server.FindAliases(r.Servers)
		h.review(r, needed, func() { close(judged) })
	}
	if !h.chores.start(review) {
		review()
	}
	return judged
}

// review works out which servers can be trusted, acts on it, and stores it for
// the other clients. Before it believes that anything is amiss, it asks every
// server again, since what it knows of them is from different instants.
// Only those in needed can hold it up. It calls judged, if that is not nil, once
// this client acts on the result.
func (h *Handoff) review(r *roster, needed []*peer, judged func()) {
	v := &h.reviewer
	if judged == nil {
		judged = func() {}
	}
	judged = sync.OnceFunc(judged)
	defer judged()
	if !v.take(h.env.Ctx) {
		return
	}
	findings := h.judge(r, nil)
	passive := h.passive(r, findings)
	due, pending := h.reviewDue(r, passive), (*finding).unstored
	if passive {
		pending = (*finding).doubtful
	}
	for pass := 0; due && pass < reviewPasses && slices.ContainsFunc(findings, pending); pass++ {
		if findings = h.judgeAfresh(r, needed, findings); h.roster.Load() != r {
			v.due.Store(true)
			break
		} else if passive {
			break
		}
		h.adopt(r, findings)
		judged()
		h.storeFindings(r, findings)
		// Calls that are waiting for a review get theirs between two passes.
		if v.release(); !v.take(h.env.Ctx) {
			return
		}
		if h.roster.Load() != r { // and has perhaps been reviewed already
			v.release()
			return
		}
		findings = h.judge(r, nil)
	}
	defer v.release()
	h.adopt(r, findings)
	if !slices.ContainsFunc(findings, pending) || passive {
		v.retryAt = 0
	} else if due || v.retryAt == 0 {
		v.retryAt = clock.Now() + reviewAgain
	}
}

// passive reports whether this client should store nothing of what it finds.
func (h *Handoff) passive(r *roster, findings []*finding) bool {
	if h.env.ReadOnly || h.guest(r) {
		return true
	}
	// Until something is written, a fleet with no records needs none.
	return !r.written.Load() && !slices.ContainsFunc(findings, func(f *finding) bool { return f.record.cas != 0 || f.doubtful() || f.owes })
}

// reviewDue reports whether anything has happened since the last review that is
// worth asking the servers again for. It needs the turn.
func (h *Handoff) reviewDue(r *roster, passive bool) bool {
	v := &h.reviewer
	changed := h.roster.Load() == r && v.due.Swap(false)
	retry := v.retryAt != 0 && clock.Now() >= v.retryAt
	firstWrite := r.written.Load() && !r.prepared.Load()
	activated := v.passive && !passive
	v.passive = passive
	return changed || retry || firstWrite || activated
}

// judgeAfresh polls every server before it judges. A status that has changed
// meanwhile may name a journal that is newer than this client's look at it, and
// would then seem lost. So doubt on such grounds takes another poll.
func (h *Handoff) judgeAfresh(r *roster, needed []*peer, findings []*finding) []*finding {
	const looks = 3
	for range looks {
		known, earlier := map[*peer]bool{}, findings
		for _, f := range earlier {
			known[f.peer] = f.record.Status != nil && f.record.Known
		}
		h.pollAll(needed, slices.DeleteFunc(slices.Clone(r.peers), func(p *peer) bool { return slices.Contains(needed, p) }), thorough, 0)
		h.reviewer.due.Store(false)
		findings = h.judge(r, known)
		if !slices.ContainsFunc(findings, (*finding).doubtful) || slices.EqualFunc(earlier, findings, func(was, is *finding) bool { return was.record.cas == is.record.cas }) {
			break
		}
	}
	return findings
}

// guest reports whether this client only reads, with a list that the fleet has not
// heard of. It then stores nothing: a list that nobody writes with costs no keys.
// It announces the list once that has lasted, if it is part of a deploy.
func (h *Handoff) guest(r *roster) bool {
	if r.written.Load() || h.lists.changed() && clock.Now()-r.since >= time.Second {
		return false
	}
	risky := func(other otherList) bool { return other.List == nil || !r.list.SharesACluster(other.List) }
	if h.Busy(clock.Now()-time.Second) && !slices.ContainsFunc(deref(h.others.Load()), risky) {
		return false
	}
	var term uint32
	named := true
	for _, p := range r.peers {
		p.mu.Lock()
		if s := p.record.Status; s != nil && s.Term >= term {
			term, named = s.Term, (named || s.Term > term) && s.HasList(r.list.Fingerprint)
		}
		p.mu.Unlock()
	}
	return !named
}
