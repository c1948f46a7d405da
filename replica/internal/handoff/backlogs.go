package handoff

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
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

// A heldBacklog is a sealed backlog that a round covers.
type heldBacklog struct {
	holder *peer
	id     hint.BacklogID
	doubt  hint.Doubt
}

// seal closes the backlogs about the turn's server, so that a round can cover them.
func (t *turn) seal() {
	about := func(server uint64) bool { return server == t.subject.Hash }
	holders := slices.DeleteFunc(t.roster.usable(), func(holder *peer) bool {
		outline := holder.outline()
		return outline[hint.Group{Server: t.subject.Hash, Doubt: hint.Missed}].Open == 0 && outline[hint.Group{Server: t.subject.Hash, Doubt: hint.Void}].Open == 0
	})
	each(t.env, holders, func(holder *peer) {
		_, _ = t.rewriteJournal(holder, func(j *hint.Journal, _ uint32) bool { return j.Seal(about) }) // or the next round does
		_, _, _ = t.readJournal(holder)
	})
}

func (t *turn) readBacklog(holder *peer, id hint.BacklogID, add func([]meta.Entry) error) error {
	g := t.env.Groups.Group()
	defer g.Release()
	return backlog.Read(t.ctx, g, holder.Server, id, add)
}

// narrowOthers learns which keys the other servers have missed. They can then be witnesses for the rest.
func (t *turn) narrowOthers() {
	usable := t.roster.usable()
	for _, other := range usable {
		if other == t.subject || !other.table.Summary().Coarse {
			continue
		}
		for _, holder := range usable {
			for _, id := range other.table.Unread(holder.source()) {
				contents := hint.NewContents(id)
				err := t.readBacklog(holder, id, func(entries []meta.Entry) error {
					for _, e := range entries {
						contents.Add(e.Key)
					}
					return nil
				})
				if err == nil {
					other.table.Narrow(contents)
				}
			}
		}
	}
}

// settleBacklogs compares the keys of the round's backlogs, and reports whether it has settled any.
// One that is lost becomes a hint about every key, which is added to due.
func (t *turn) settleBacklogs(round *status.Round, due *workload, impatient bool) (done bool, err error) {
	var (
		whole  []heldBacklog
		doubt  hint.Doubt
		digest []byte
	)
	listed := new(spool.Spool)
	defer listed.Close()
	for _, b := range due.backlogs {
		switch err := t.readBacklog(b.holder, b.id, listed.Add); {
		case err == nil:
			whole, doubt, digest = append(whole, b), max(doubt, b.doubt), binary.BigEndian.AppendUint64(digest, uint64(b.id))
		case errors.Is(err, spool.ErrStorage):
			return false, err
		case errors.Is(err, backlog.ErrLost):
			t.abandon(b)
			due.coarse, due.ranges[b.doubt] = true, hint.All
		}
	}
	if len(whole) == 0 {
		return false, nil
	}
	compared := new(spool.Spool)
	pass := comparison{
		turn: t, listed: listed, digest: xxhash.Sum64(digest), settle: t.settler(impatient),
		doubt: func(keys.Key) hint.Doubt { return doubt }, distinct: compared,
	}
	resumed := t.read().Sweep == pass.digest
	var unfilled status.Status
	var alone bool
	if err = pass.run(); err == nil {
		unfilled, alone, err = t.markUnfilled(t.timeToFill(compared.Len()))
	}
	if err != nil {
		compared.Close()
		return false, err
	}
	t.trim(round, due.holders, func(r *hint.Record) bool {
		return slices.ContainsFunc(whole, func(b heldBacklog) bool { return b.id == r.Backlog().ID })
	})
	for _, b := range whole {
		t.removeIfTrimmed(b)
	}
	if !alone || resumed || !t.env.Spawn(func() { t.fillSettled(compared, &unfilled) }) {
		compared.Close()
	}
	due.coarse = true
	return true, nil
}

func (t *turn) abandon(b heldBacklog) {
	_, _ = t.rewriteJournal(b.holder, func(j *hint.Journal, _ uint32) bool { return j.Abandon(b.id) }) // or the next round does
	t.removeIfTrimmed(b)
}

// removeIfTrimmed frees a backlog's items, once its journal has let it go.
func (t *turn) removeIfTrimmed(b heldBacklog) {
	if content, _, err := t.readJournal(b.holder); err == nil {
		t.removeUnlessNamed(b.holder, b.id, &content)
	}
}

func (h *Handoff) removeUnlessNamed(holder *peer, id hint.BacklogID, content *hint.Journal) {
	if !slices.ContainsFunc(content.Records, func(r hint.Record) bool { return r.Backlog().ID == id }) {
		g := h.env.Groups.Group()
		defer g.Release()
		backlog.Remove(g, holder.Server, id)
	}
}

// timeToFill is how long the others leave a server to the client that has settled its backlogs.
// It is also longer than the gap between two rounds, so no refilling begins while a link stays bad.
func (t *turn) timeToFill(keys int) time.Duration {
	return 10*time.Second + time.Duration(keys*(1+copyCost)/t.env.UpkeepRate)*time.Second
}

// fillSettled gives the server the keys that it had missed, and closes their spool. That spares
// a listing of the other servers. If it fails, the status still calls for refilling.
func (t *turn) fillSettled(settled *spool.Spool, marked *status.Status) {
	defer settled.Close()
	err := settled.Replay(func(entries []meta.Entry) error {
		var batch []Doubted
		for _, e := range entries {
			if key, ours := t.env.Keys.FromName(e.Key); ours {
				batch = append(batch, Doubted{Key: key})
			}
		}
		return t.fill(t.env.Ctx, t.subject, batch)
	})
	if err == nil {
		_ = t.markFilled(marked)
	}
}
