package handoff

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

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
	marking     chan struct{}
	lacksKeys   atomic.Bool
	outbox      outbox
	settling    turns
	refilling   turns
	missedAt    atomic.Int64 // when this client last hinted it
	tidying     atomic.Bool  // its journal is being rid of servers that have left

	mu       sync.Mutex
	polling  bool
	nextPoll chan struct{} // closed when the poll after the present one ends; nil if none is wanted
	nextMode pollMode

	fetches int // the times that the journal has been read
	journal journalView
	record  statusView
	// listsRead are the lists whose items were last looked at, at listsAt.
	listsRead []uint64
	listsAt   time.Duration

	// seenToGo is the ID of its status, if this client was polling it when it went away.
	seenToGo uint32
	// empty is set while it has neither a status nor any item. The hints up to moot
	// are from before that, once the review that justEmptied waits for has noted them.
	empty, justEmptied bool
	emptiedAt          time.Duration
	moot               []status.Position
	flushes            int64

	owed     []uint64       // lists that are not in its status yet
	raised   hint.Doubt     // doubt that is not in its status yet
	raises   int            // the times that it was set
	moved    bool           // it was set for a new address, which has yet to answer
	verdict  *status.Status // what the last review made of it
	withheld bool
	applied  appliedDoubt
}

// statusView is a server's status as it was last read.
type statusView struct {
	*status.Status // nil if there is none, or it is damaged
	boot, cas      uint64
	readAt         time.Duration
}

func newPeer(h *Handoff, s *server.Server) *peer {
	return &peer{Server: s, name: status.Name(s.Hash), table: hint.NewTable(&h.budget), reading: make(chan struct{}, 1), marking: make(chan struct{}, 1)}
}

// storedStatus returns the server's status as it was last read, or nil.
func (p *peer) storedStatus() *status.Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.record.Status
}

// source is how the tables know the server's journal.
func (p *peer) source() hint.Source {
	p.mu.Lock()
	defer p.mu.Unlock()
	return hint.SourceOf(uint32(p.name), p.journal.epoch)
}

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
	p.raised, p.raises = max(p.raised, doubt), p.raises+1
	p.applyDoubt()
}

type appliedDoubt struct {
	doubt  hint.Doubt
	raised uint32
	raises int
}

// applyDoubt needs p.mu.
func (p *peer) applyDoubt() {
	next, unfilled := appliedDoubt{doubt: p.raised, raises: p.raises}, false
	for _, s := range []*status.Status{p.verdict, p.record.Status} {
		if s != nil {
			next.doubt, next.raised, unfilled = max(next.doubt, s.Doubt), max(next.raised, s.Raised), unfilled || s.Unfilled != 0
		}
	}
	if p.withheld || p.unjudged.Load() {
		next.doubt = max(next.doubt, hint.Missed)
	}
	p.lacksKeys.Store(unfilled)
	if next != p.applied {
		p.applied = next
		p.table.Doubt(next.doubt)
	}
}

// run changes whenever the server loses all its items at once. It needs p.mu.
func (p *peer) run() uint16 {
	if p.Info().Persistent {
		return 0
	}
	return uint16(xxhash.Sum64(fmt.Append(nil, p.journal.boot, p.flushes))) | 1
}

// noteGone is told when the server is found to have stopped answering, at or before an instant. It needs p.mu.
func (p *peer) noteGone(by time.Duration) {
	// A write may have been missed, and its hints lost, in any gap. This one is short.
	const watching = 1500 * time.Millisecond
	if p.record.Status != nil && by-time.Duration(p.syncedAt.Load()) <= watching {
		p.seenToGo = p.record.ID
	}
}
