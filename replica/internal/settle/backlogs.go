package settle

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/status"
)

// A heldBacklog is a sealed backlog that a round covers.
type heldBacklog struct {
	holder *peers.Peer
	id     hint.BacklogID
	doubt  hint.Doubt
}

// seal closes the backlogs about the turn's server, so that a round can cover them.
func (t *turn) seal() {
	holders := t.roster.Where(func(holder *peers.Peer) bool {
		return holder.Usable() && holder.Records().Journal.Outline.HasOpen(t.subject.Hash)
	})
	env.Each(t.fleet.Env, holders, func(holder *peers.Peer) {
		t.rewrite(holder, func(j *hint.Journal, _ uint32) bool { return j.Seal(t.subject.Hash) })
	})
}

func (t *turn) readBacklog(holder *peers.Peer, id hint.BacklogID, add func([]meta.Entry) error) error {
	g := t.fleet.Groups.Group()
	defer g.Release()
	return backlog.Read(t.ctx, g, holder.Server, id, add)
}

// narrowOthers learns which keys the other servers have missed. They can then be witnesses for the rest.
func (t *turn) narrowOthers() {
	usable := t.roster.Usable()
	for _, other := range usable {
		if other == t.subject || !other.Table.Summary().Coarse {
			continue
		}
		for _, holder := range usable {
			for _, id := range other.Table.Unread(holder.Source()) {
				contents := hint.NewContents(id)
				if t.readBacklog(holder, id, contents.Add) == nil {
					other.Table.Narrow(contents)
				}
			}
		}
	}
}

// settleBacklogs compares the keys of the round's backlogs. One that is lost becomes a hint about every key.
func (s *settling) settleBacklogs() error {
	var (
		whole  []hint.BacklogID
		doubt  hint.Doubt
		digest []byte
	)
	listed := new(spool.Spool)
	defer listed.Close()
	for _, b := range s.backlogs {
		switch err := s.readBacklog(b.holder, b.id, listed.Add); {
		case err == nil:
			whole, doubt, digest = append(whole, b.id), max(doubt, b.doubt), binary.BigEndian.AppendUint64(digest, uint64(b.id))
		case errors.Is(err, spool.ErrStorage):
			return s.noteWalk(err)
		case errors.Is(err, backlog.ErrLost):
			s.rewrite(b.holder, func(j *hint.Journal, _ uint32) bool { return j.Abandon(b.id) })
			s.whole, s.everyKey = true, max(s.everyKey, b.doubt)
		}
	}
	if len(whole) == 0 {
		return nil
	}
	pass := comparison{
		turn: s.turn, listed: listed, digest: xxhash.Sum64(digest), settle: s.compare,
		doubt: func(keys.Key) hint.Doubt { return doubt }, distinct: new(spool.Spool),
	}
	handedOver := false
	defer func() {
		if !handedOver {
			pass.distinct.Close()
		}
	}()
	resumed := s.read().Sweep == pass.digest
	if err := pass.run(); errors.Is(err, errWaiting) {
		return err
	} else if err != nil {
		return s.noteWalk(err)
	}
	marked, alone, err := s.markUnfilled(s.timeToFill(pass.distinct.Len()))
	if err != nil {
		return s.noteWalk(err)
	}
	s.trim(func(r *hint.Record) bool { return slices.Contains(whole, r.Backlog().ID) })
	handedOver = alone && !resumed && s.fleet.Spawn(func() { s.fillSettled(pass.distinct, &marked) })
	s.progress, s.whole = true, true
	return nil
}

// timeToFill is how long the others leave a server to the client that has settled its backlogs.
// It is also longer than the gap between two rounds, so no refilling begins while a link stays bad.
func (t *turn) timeToFill(keys int) time.Duration {
	return 10*time.Second + time.Duration(keys/t.fleet.UpkeepRate)*time.Second
}

// fillSettled gives the server the keys that it had missed, and closes their spool. That spares
// a listing of the other servers. If it fails, the status still calls for refilling.
func (t *turn) fillSettled(settled *spool.Spool, marked *status.Status) {
	defer settled.Close()
	err := settled.Replay(func(entries []meta.Entry) error {
		return t.fill(t.fleet.Ctx, t.doubted(nil, entries, func(keys.Key) hint.Doubt { return hint.Missed }))
	})
	if err == nil {
		_ = t.markFilled(marked)
	}
}
