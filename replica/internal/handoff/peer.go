package handoff

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

// peer is what a client knows of one server: as the subject of hints, and as
// the holder of a journal and a status.
type peer struct {
	*server.Server
	name  status.Name
	table *hint.Table // what it is wrong about

	admitting   atomic.Bool   // it has answered a probe, and is not up yet
	unjudged    atomic.Bool   // it is doubted only because it was too slow for the last review
	journalLost atomic.Bool   // since it was last reviewed
	relisted    atomic.Bool   // its lists have changed since then
	admittedAt  atomic.Int64  // when it last did
	syncedAt    atomic.Int64  // when its last complete poll began
	reading     chan struct{} // held while its records are read; a mutex would stop virtual time
	outbox      outbox
	settling    turns
	refilling   turns
	missedAt    atomic.Int64 // when this client last hinted it
	tidying     atomic.Bool  // its journal is being rid of servers that have left

	mu       sync.Mutex
	polling  bool
	nextPoll chan struct{} // closed when the poll after the present one ends; nil if none is wanted
	nextMode pollMode

	fetches int    // the times that the journal has been read
	stored  uint32 // the epoch of the journal that the tables' hints from it are in
	journal journalView
	record  statusView
	// listsRead are the lists whose items were last looked at, at listsAt.
	listsRead []uint64
	listsAt   time.Duration

	// last is the status that it has lost, with the hints that went with it.
	last *status.Status
	// seenToGo is set if this client was polling it when it stopped answering.
	seenToGo, gone bool
	// breaks counts the gaps in this client's polls, and reviewed is its value at the last review that changed nothing.
	breaks, reviewed int
	// kept are the servers whose hints this client then had from it.
	kept []status.Name
	// empty is set while it has neither a status nor any item. The hints up to moot
	// are from before that, once the review that justEmptied waits for has noted them.
	empty, justEmptied bool
	emptiedAt          time.Duration
	moot               []status.Position
	flushes            int64

	hintsEnded bool          // its status has said that there were hints about it, and no longer does
	unstoredAt time.Duration // since when hints about it have been in no journal

	owed       []uint64       // lists that are not in its status yet
	raised     hint.Doubt     // doubt that is not in its status yet
	raises     int            // the times that it was set
	moved      bool           // it was set for a new address, which has yet to answer
	verdictOwn bool           // the table's verdict has more doubt than the status
	verdict    *status.Status // what the last review made of it
}

// statusView is a server's status as it was last read.
type statusView struct {
	*status.Status // nil if there is none, or it is damaged
	boot, cas      uint64
	readAt         time.Duration
}

func newPeer(h *Handoff, s *server.Server) *peer {
	return &peer{Server: s, name: status.Name(s.Hash), table: hint.NewTable(&h.budget), reading: make(chan struct{}, 1)}
}

// storedStatus returns the server's status as it was last read, or nil.
func (p *peer) storedStatus() *status.Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.record.Status
}

// source is how the tables know the server's journal.
func (p *peer) source() hint.Source { return hint.Source(p.Hash) | 1<<63 }

// wanted reports whether this client may read the server, and so needs its hints.
func (p *peer) wanted() bool {
	return p.Usable() || p.admitting.Load() && int64(p.LostAt()) <= p.admittedAt.Load()
}

// inReach reports whether what is known of the server's records is current.
func (p *peer) inReach(now time.Duration) bool {
	return p.wanted() && now-time.Duration(p.syncedAt.Load()) < freshFor+pollPatience
}

// raise doubts every key of the server, at once for this client and soon for all.
func (p *peer) raise(doubt hint.Doubt) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.raiseLocked(doubt)
}

func (p *peer) raiseLocked(doubt hint.Doubt) {
	p.raised, p.raises, p.verdictOwn = max(p.raised, doubt), p.raises+1, true
	if p.verdict != nil {
		doubt = max(doubt, p.verdict.Doubt)
	}
	p.table.Doubt(max(doubt, p.raised))
}

// run changes whenever the server loses all its items at once. It needs p.mu.
func (p *peer) run() uint16 {
	if p.Info().Persistent {
		return 0
	}
	return uint16(xxhash.Sum64(fmt.Append(nil, p.journal.boot, p.flushes))) | 1
}

// noteGone is told when the server is found to have stopped answering, at or before an instant. It needs p.mu.
func (p *peer) noteGone(r *roster, by time.Duration) {
	// A write may have been missed, and its hints lost, in any gap. This one is short.
	const watching = 1500 * time.Millisecond
	if !p.gone && p.record.Status != nil {
		p.gone, p.seenToGo = true, by-time.Duration(p.syncedAt.Load()) <= watching
		p.last = p.record.WithHints(p.journal.names()...)
		p.kept = nil
		for _, subject := range r.peers {
			if subject.wanted() && !subject.table.HasBacklog(p.source()) {
				p.kept = append(p.kept, subject.name)
			}
		}
	}
}

// lose gives up on the journal of a server that cannot be reached. Its hints are
// recorded elsewhere; except those about itself, which nobody can read it without seeing.
func (h *Handoff) lose(holder *peer) {
	holder.mu.Lock()
	defer holder.mu.Unlock()
	r, now := h.roster.Load(), clock.Now()
	holder.noteGone(r, now)
	// A backlog can only be recorded again as a hint about every key, so its holder gets time to return.
	const patience = 5 * time.Second
	mayReturn := r.peer(holder.Server) != nil && now-holder.journal.askedAt < patience
	for _, subject := range r.peers {
		if subject != holder && subject.table.Active() && (!mayReturn || !subject.table.HasBacklog(holder.source())) {
			subject.table.Lose(holder.source(), subject.wanted())
			holder.journal.complete = false
		}
	}
}
