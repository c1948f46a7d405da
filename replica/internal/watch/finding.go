package watch

import (
	"cmp"
	"slices"
	"time"

	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// A finding is the verdict on one server, with what it rests on.
type finding struct {
	*peers.Peer
	status.Verdict
	records *peers.Records
	owed    peers.Owed
	memos   []hint.Memo
}

// unstored reports whether the server's records need changing.
func (f *finding) unstored() bool {
	return f.Next != nil && (!f.Next.Equal(f.records.Status.Status) || f.needsJournal())
}

// unstoredBesideMarks is unstored for all but the marks.
func (f *finding) unstoredBesideMarks() bool {
	stored := f.records.Status.Status
	if f.Next == nil || stored == nil {
		return f.Next != nil
	}
	next := *f.Next
	next.Marks, next.Hinted, next.Marked = stored.Marks, stored.Hinted, stored.Marked
	return !next.Equal(stored) || f.needsJournal()
}

func (f *finding) needsJournal() bool {
	return f.records.Journal.Epoch == 0 || f.records.Journal.Damaged
}

// doubtful reports whether the finding doubts more than the server's status does.
func (f *finding) doubtful() bool {
	return f.Next != nil && f.Next.Raised != cmp.Or(f.records.Status.Status, new(status.Status)).Raised
}

// judge reviews what is known now. If every server has just been polled, earlier is the findings from before that.
func (w *Watcher) judge(r *peers.Roster, earlier []*finding) []*finding {
	fleet, findings := w.lists.Snapshot(r), make([]*finding, len(r.Peers))
	for i, p := range r.Peers {
		if rec := p.Records(); rec.Status.ReadAt != 0 {
			p.Trust.Identify(func() bool {
				return slices.ContainsFunc(r.Peers, func(other *peers.Peer) bool { return other != p && other.Status().Knows(p.Name, rec.Status.Status) })
			})
		}
		// Memos come first. One that is newer than the records of its holder would look lost.
		findings[i] = &finding{Peer: p, memos: p.Table.Memos()}
	}
	for i, f := range findings {
		f.records, f.owed = f.Records(), f.Trust.Owed()
		seen := f.describe(fleet.At)
		seen.Side = r.Members[i].Side
		seen.WasKnown = earlier != nil && earlier[i].records.Status.Status != nil && earlier[i].records.Status.Known
		fleet.Servers, fleet.Now = append(fleet.Servers, seen), max(fleet.Now, uint32(f.Clock()/1000))
	}
	fleet.ReadOnly = w.fleet.ReadOnly
	for i, verdict := range w.reviewer.judge.Review(fleet) {
		findings[i].Verdict = verdict
	}
	return findings
}

func (f *finding) describe(now time.Duration) status.Seen {
	rec := f.records
	seen := status.Seen{
		Name: f.Name, InReach: f.Wanted() && now-rec.SyncedAt < timing.InReach && rec.Status.ReadAt != 0,
		Away: !f.Wanted() || f.Silent(), Run: rec.Run, Epoch: rec.Journal.Epoch, Status: rec.Status.Status, Empty: rec.Empty, Unlisted: server.WhyUnlisted(f.Info()) != nil,
		SeenToGo: rec.SeenToGo, Unfilled: f.Trust.Unfilled(), Memos: f.memos, Raise: f.owed.Doubt, Owed: f.owed.Lists,
	}
	for _, subject := range rec.Journal.Subjects {
		seen.Hints = append(seen.Hints, status.Name(subject))
	}
	if rec.Journal.Epoch == 0 && f.Silent() { // it may have been given a journal since
		seen.InReach = false
	}
	if rec.Journal.Damaged {
		seen.Epoch = 0
	}
	return seen
}

// adopt makes this client act on its findings.
func (w *Watcher) adopt(r *peers.Roster, findings []*finding) {
	// A client that cannot write drops what it owes, once writers with the same list have had time to store it.
	leftToWriters := w.fleet.ReadOnly && !w.lists.Leaving() && !slices.ContainsFunc(findings, func(f *finding) bool { return f.records.Journal.Damaged })
	for _, f := range findings {
		if f.Next == nil {
			f.Trust.SetUnjudged(w.overdue(f.Peer) || f.Trust.Unjudged() && f.Wanted())
			if f.Trust.Unjudged() {
				w.KeepPolling()
			}
			continue
		}
		f.NoteOutdated(r)
		f.Trust.Adopt(f.Verdict, f.records)
		if stored := f.records.Status; leftToWriters && stored.HasList(r.List.Fingerprint) {
			f.Trust.Paid(f.owed)
		} else if stored.Status != nil && stored.ReadAt > r.Since { // another client may have stored them first
			f.Trust.Paid(peers.Owed{Lists: slices.DeleteFunc(slices.Clone(f.owed.Lists), func(list uint64) bool { return !stored.HasList(list) })})
		}
	}
	w.lists.Publish()
	w.reviewer.withholds.Store(slices.ContainsFunc(findings, func(f *finding) bool { return f.Withheld }))
	if w.fleet.Roster() == r {
		w.loseHints(findings)
	}
}

// loseHints gives up the hints of journals that are gone or out of reach. The verdicts now stand for them.
func (w *Watcher) loseHints(findings []*finding) {
	holders := map[uint32]*finding{}
	for _, f := range findings {
		holders[uint32(f.Name)] = f
	}
	for _, subject := range findings {
		if subject.Next == nil && subject.Wanted() { // it has no verdict, and may be read
			continue
		}
		// Every client would otherwise record all the hints about a server that is down.
		others := !w.fleet.ReadOnly && subject.Next != nil
		for _, memo := range subject.memos {
			if holder := holders[memo.Source.Holder()]; holder == nil {
				subject.Table.Lose(memo.Source, others)
			} else if holder.Next == nil && !holder.Wanted() || holder.Next != nil && holder.records.Journal.Epoch != memo.Source.Epoch() {
				holder.LoseHints(subject.Peer, memo.Source, holder.records, others)
			}
		}
		subject.Table.ForgetLost(subject.Over)
	}
}

// store changes each server's records, unless another client has come first.
func (w *Watcher) store(r *peers.Roster, findings []*finding) {
	due := slices.DeleteFunc(slices.Clone(findings), func(f *finding) bool { return !f.unstored() || f.Silent() })
	env.Each(w.fleet.Env, due, func(f *finding) {
		g := w.fleet.Groups.Group()
		defer g.Release()
		if !f.records.Status.HasList(r.List.Fingerprint) {
			w.lists.Store(r, f.Peer, g)
		}
		// The status comes first, so that a server with neither is still empty.
		if !f.Next.Equal(f.records.Status.Status) && f.PutStatus(g, f.records.Status, f.Next) == nil {
			f.Trust.Paid(f.owed)
			f.Table.ForgetLost(f.OverOnceStored)
		}
		if f.needsJournal() {
			_, _ = f.RewriteJournal(func(*hint.Journal, uint32) bool { return false }) // the poll shows how it went
			_ = w.Poll(f.Peer, peers.Thorough)
		}
	})
}
