package peers

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/replica/internal/status"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// Process is what is known of the memcached behind a peer.
type Process struct {
	// Run changes whenever it loses all its items at once. It is zero if it keeps them across a restart.
	Run uint16
	// SeenToGo is the ID of its status, if this client was polling it when it went away.
	SeenToGo uint32
	// Empty is set from when it is found to have no items, at EmptiedAt, until it has a status or the polls pause.
	Empty     bool
	EmptiedAt time.Duration
	// Outdated are the hints from before that, which need no walk.
	Outdated []status.Position

	flushes int64
}

// identify finds out whether a server with a new journal has restarted, has been flushed, or has only evicted
// the old one. It may ask the server, so it returns the change to make.
func (p *Peer) identify(next *Journal) func(*Records) {
	rec, info := p.Records(), p.Info()
	old, flushes := &rec.Journal, rec.flushes
	if old.boot != next.boot {
		flushes = info.Flushes
	} else if old.Epoch != next.Epoch { // a flush from before the journal was seen cannot be what removed it
		if n, err := strconv.ParseInt(p.Stats()["cmd_flush"], 10, 64); err == nil && !info.Proxy {
			flushes = n
		}
	}
	return func(rec *Records) {
		switch {
		case old.boot != next.boot:
			const lateBy = time.Second
			rec.noteGone(min(clock.Now(), cmp.Or(info.StartedBy, math.MaxInt64)-lateBy))
			restarted := old.boot != 0 && !info.Persistent && info.StartedBy > rec.SyncedAt
			rec.noteEmpty(info.Empty && clock.Now()-info.At < timing.InReach || restarted && info.NoDump)
		case old.Epoch != next.Epoch && old.Epoch != 0:
			flushed := flushes > rec.flushes && !info.NoFlush
			if flushed {
				rec.noteGone(clock.Now())
			}
			rec.noteEmpty(flushed && info.NoDump)
		}
		rec.flushes, rec.Run = flushes, uint16(xxhash.Sum64(fmt.Append(nil, next.boot, flushes)))|1
		if info.Persistent {
			rec.Run = 0
		}
	}
}

// noteEmpty follows the loss of the journal. A restart or a flush counts as leaving
// a server empty only if it cannot be walked, and so has no other way out of doubt.
func (r *Records) noteEmpty(empty bool) {
	r.Empty, r.Status.ReadAt = empty, 0
	if empty {
		r.EmptiedAt, r.Outdated = clock.Now(), nil
	}
}

// NoteGone says that the server has stopped answering.
func (p *Peer) NoteGone() {
	before := p.Records().SeenToGo
	p.update(func(rec *Records) { rec.noteGone(clock.Now()) })
	if p.Records().SeenToGo != before {
		p.fleet.ReviewDue.Store(true)
	}
}

func (r *Records) noteGone(by time.Duration) {
	if r.Status.Status != nil && by-r.SyncedAt <= timing.Watched {
		r.SeenToGo = r.Status.ID
	}
}

// NoteOutdated comes after a poll of every server. If the server has just been found empty, the hints so far are
// about items that it no longer has. A status would show that other clients have used it since, and may have missed it.
func (p *Peer) NoteOutdated(r *Roster) {
	if rec := p.Records(); rec.Empty && rec.Outdated == nil && clock.Now()-rec.EmptiedAt < timing.Fresh {
		positions := r.Positions(p)
		p.update(func(rec *Records) { rec.Outdated = positions })
	}
}
