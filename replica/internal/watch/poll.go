package watch

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
)

// polling is the polls of one server, which run one at a time.
type polling struct {
	mu      sync.Mutex
	running bool
	next    chan struct{} // closed when the poll after the present one ends; nil if none is wanted
	care    peers.Care
}

// Poll brings what is known of a server's records up to date.
func (w *Watcher) Poll(p *peers.Peer, care peers.Care) error {
	g := w.fleet.Groups.Group()
	defer g.Release()
	began := clock.Now()
	if err := p.Read(g, care); err != nil {
		return err
	}
	if err := w.lists.Follow(p, g); err != nil {
		return err
	}
	p.NoteSynced(began)
	return nil
}

// pollAll polls the servers that are wanted. It returns when those in needed have
// answered, failed or been silent for too long, and the rest have had a moment.
// With a limit, a server that is merely slow gets no longer than that either.
func (w *Watcher) pollAll(needed, rest []*peers.Peer, care peers.Care, limit time.Duration) {
	const moment = 20 * time.Millisecond
	began, all := clock.Now(), slices.Concat(needed, rest)
	polls := make([]<-chan struct{}, len(all))
	for i, p := range all {
		if p.Wanted() {
			polls[i] = w.startPoll(p, care)
		} else {
			p.NoteGone()
		}
	}
	check := time.NewTicker(moment)
	defer check.Stop()
	for i, p := range all {
		if i == len(needed) {
			limit = moment
		}
		for polls[i] != nil {
			select {
			case <-polls[i]:
				polls[i] = nil
			case <-check.C:
			case <-w.fleet.Ctx.Done():
				return
			}
			if p.Silent() || limit > 0 && clock.Now()-began >= limit {
				break
			}
		}
	}
}

// startPoll returns a channel that closes when the server has been polled. If a
// poll is in progress, one more follows it, which callers share.
func (w *Watcher) startPoll(p *peers.Peer, care peers.Care) <-chan struct{} {
	state := w.polls.Of(p)
	state.mu.Lock()
	defer state.mu.Unlock()
	if state.next == nil {
		state.next = make(chan struct{})
	}
	state.care = max(state.care, care)
	if !state.running {
		state.running = w.fleet.Spawn(func() { w.runPolls(p, state) })
	}
	return state.next
}

func (w *Watcher) runPolls(p *peers.Peer, state *polling) {
	for {
		state.mu.Lock()
		done, care := state.next, state.care
		state.next, state.care, state.running = nil, peers.Quick, done != nil
		state.mu.Unlock()
		if done == nil {
			return
		}
		if p.Wanted() {
			awaitRecheck := p.Recheck(w.fleet.Roster().Servers)
			_ = w.Poll(p, care) // the link has reported any failure
			awaitRecheck()
		}
		close(done)
	}
}

// overdue reports whether a server that is up is keeping a poll waiting.
func (w *Watcher) overdue(p *peers.Peer) bool {
	state := w.polls.Of(p)
	state.mu.Lock()
	defer state.mu.Unlock()
	return p.Usable() && state.running && p.Silent()
}

// CatchUp learns of any hints and lists that are new or lost, given a server's answer to JournalVersion.
// A write that is halfway leaves new lists for later: the other clients pause only briefly for it to end.
func (w *Watcher) CatchUp(s *server.Server, answer *pipe.Call, asked time.Duration, halfway bool) error {
	r := w.fleet.Roster()
	p := r.Peer(s)
	if p == nil {
		return answer.Err
	} else if answer.Err == nil && !s.Usable() { // or every write in flight would dial it, one after another
		return s.DownError()
	}
	g := w.fleet.Groups.Group()
	defer g.Release()
	if err := p.FollowJournal(g, answer, asked); err != nil || halfway && !p.Trust.Changes(p.Records()).JournalLost {
		return err
	}
	if p.Records().Signalled(answer) {
		if err := p.FollowStatus(g, answer.CAS); err != nil {
			return err
		}
	}
	changes := p.Trust.Changes(p.Records())
	if changes.JournalLost || changes.Relisted {
		<-w.startReview(r, []*peers.Peer{p})
		changes = p.Trust.Changes(p.Records())
	}
	if !changes.OtherLists {
		return nil
	}
	defer w.lists.Publish()
	return w.lists.Follow(p, g)
}

var errFailedAgain = errors.New("it answered a probe, and then failed again")

// Admit implements server.Watcher. The test is to read the server's records, and
// the hints about it, so that it is never up and wrongly trusted.
func (w *Watcher) Admit(s *server.Server) error {
	r := w.fleet.Roster()
	p := r.Peer(s)
	if p == nil {
		return errs.ErrClosed
	}
	p.SetAdmitting(false)
	if err := w.Poll(p, peers.Thorough); err != nil {
		return err
	}
	p.SetAdmitting(true)
	w.pollAll(r.Peers, nil, peers.Quick, 0)
	w.fleet.ReviewDue.Store(true)
	<-w.startReview(r, r.Peers)
	if !p.Wanted() {
		return errFailedAgain
	}
	if p.Table.Active() || w.lists.Others() != nil { // there may be work
		w.KeepPolling()
	}
	return nil
}
