package handoff

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/hint"
)

const (
	// renewWithin is how long a backlog's record may keep its ordinal while keys are added.
	// Older releases trim it hint.Settle after that, and the last key's write takes hint.Lead.
	renewWithin = hint.Settle - hint.Lead

	// Keys that nobody has settled for overdueAfter move to a backlog once they take overdueBytes.
	// So the journals hold still while a server is dead.
	overdueAfter = 4 * time.Second
	overdueBytes = 1 << 10
)

// keyLimit is the most bytes of single keys in a journal. Readers fetch every journal
// that has changed, so it is a share of what they may download at each poll.
func (r *roster) keyLimit(holder *peer) int {
	const all, least, most = 72 << 10, 2 << 10, 24 << 10
	return min(max(all/max(len(r.peers)-1, 1), least), most, journalLimit(holder)/2)
}

// overdue reports whether a group's keys are waiting for a server that stays down.
func (r *roster) overdue(o hint.Outline, g hint.Group) bool {
	subject := r.Named(g.Server)
	return o[g].KeyBytes > overdueBytes && clock.Now()-o[g].OldestSince > overdueAfter && (subject == nil || !subject.Usable())
}

func (p *peer) outline() hint.Outline {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.journal.outline
}

// tail returns the end of a group's backlog. Only the outbox's goroutine may call it.
func (h *Handoff) tail(holder *peer, g hint.Group, id hint.BacklogID) *backlog.Tail {
	o := &holder.outbox
	if t := o.tails[g]; t == nil || t.ID != id {
		if o.tails == nil {
			o.tails = map[hint.Group]*backlog.Tail{}
		}
		o.tails[g] = &backlog.Tail{Holder: holder.Server, ID: id, Limit: backlog.Limit(holder.Server, len(h.roster.Load().peers))}
	}
	return o.tails[g]
}

// addToBacklogs stores the hints whose groups have a backlog open, and returns the rest.
func (h *Handoff) addToBacklogs(holder *peer, g *pipe.Group, records []hint.Record) (rest []hint.Record, err error) {
	outline, byGroup := holder.outline(), map[hint.Group][]hint.Record{}
	var groups []hint.Group
	for _, r := range records {
		if r.Ranges != nil || outline[r.Group()].Open == 0 {
			rest = append(rest, r)
			continue
		} else if byGroup[r.Group()] == nil {
			groups = append(groups, r.Group())
		}
		byGroup[r.Group()] = append(byGroup[r.Group()], r)
	}
	for _, group := range groups {
		err := h.addToBacklog(holder, g, h.tail(holder, group, outline[group].Open), byGroup[group])
		if errors.Is(err, pipe.ErrTimeout) && !errors.Is(err, pipe.ErrBroken) {
			return nil, err
		} else if err != nil {
			rest = append(rest, byGroup[group]...)
		}
	}
	return rest, nil
}

var errSealed = errors.New("the backlog has been sealed")

// addToBacklog counts the hints as stored only if the backlog is still open afterwards, under a recent ordinal.
func (h *Handoff) addToBacklog(holder *peer, g *pipe.Group, tail *backlog.Tail, records []hint.Record) error {
	names := make([]string, len(records))
	for i := range records {
		names[i] = records[i].Key
	}
	var version *pipe.Call
	asked, group := clock.Now(), records[0].Group()
	if err := tail.Append(g, names, func() { version = holder.Link.Send(g, &JournalVersion) }); err != nil {
		return err
	}
	if err := h.followJournal(holder, g, version, asked); err != nil {
		return err
	}
	if part := holder.outline()[group]; part.Open == tail.ID && clock.Now()-part.RenewedAfter > renewWithin {
		if _, err := h.spill(holder, nil, func(j *hint.Journal) bool { return renew(j, group, part) }); err != nil {
			return err
		}
	}
	r := h.roster.Load()
	if m := r.Named(group.Server); m == nil || !r.peers[m.Index].table.IsOpen(holder.source(), tail.ID) {
		return errSealed
	}
	return nil
}

// renew gives an open backlog a new ordinal, unless another client has just done so.
func renew(j *hint.Journal, g hint.Group, seen hint.Part) bool {
	if now := j.Outline()[g]; now.Open != seen.Open || now.Ordinal != seen.Ordinal {
		return false
	}
	j.Renew(g, hint.Backlog{ID: seen.Open})
	return true
}

// shouldSpill reports whether a journal that has just taken some hints, and has this size, needs spill.
func (h *Handoff) shouldSpill(holder *peer, size int, added []hint.Record) bool {
	r := h.roster.Load()
	holder.mu.Lock()
	outline, others := holder.journal.outline, holder.journal.otherBytes
	holder.mu.Unlock()
	return size-others > r.keyLimit(holder) || size > journalLimit(holder) ||
		slices.ContainsFunc(added, func(record hint.Record) bool { return r.overdue(outline, record.Group()) })
}

// spill rewrites a journal with some more records and an edit, either of which may be nil.
// It moves keys to backlogs as needed, reads the result, and returns the epoch.
func (h *Handoff) spill(holder *peer, added []hint.Record, edit func(*hint.Journal) bool) (epoch uint32, err error) {
	s := spilling{Handoff: h, holder: holder, opened: map[hint.Group]hint.BacklogID{}, moved: map[movedKey]bool{}}
	epoch, err = h.rewriteJournal(holder, func(j *hint.Journal, _ uint32) bool {
		j.Add(added)
		edited := edit != nil && edit(j)
		return s.shrink(j) || edited || len(added) > 0
	})
	if err != nil || edit == nil && len(s.moved) == 0 && len(added) > 0 {
		return epoch, err
	}
	content, _, err := h.readJournal(holder)
	for _, id := range s.opened {
		if err == nil { // another client's backlog may have come first
			h.removeUnlessNamed(holder, id, &content)
		}
	}
	return epoch, err
}

// spilling is what the attempts of one spill share, so that no key is moved twice.
type spilling struct {
	*Handoff
	holder *peer
	opened map[hint.Group]hint.BacklogID
	moved  map[movedKey]bool
}

type movedKey struct {
	to   hint.BacklogID
	name string
}

// shrink reports whether it has changed the journal.
func (s *spilling) shrink(j *hint.Journal) bool {
	r, known, before := s.roster.Load(), s.holder.outline(), len(j.Records)
	limit := r.keyLimit(s.holder)
	if j.Outline().KeyBytes() > limit || len(j.Records) > limit/8 {
		j.Dedupe()
		limit = limit * 3 / 4 // with room to grow
	}
	changed, outline := len(j.Records) < before, j.Outline()
	for _, g := range outline.Spills(limit, func(g hint.Group) bool { return r.overdue(known, g) }) {
		changed = s.move(j, g, outline[g].Open) || changed
	}
	return changed
}

// move puts a group's keys in its open backlog, or a new one. If that fails they stay.
func (s *spilling) move(j *hint.Journal, group hint.Group, open hint.BacklogID) bool {
	g := s.env.Groups.Group()
	defer g.Release()
	id := cmp.Or(open, s.opened[group])
	if id == 0 {
		id = hint.NewBacklogID(random.Uint64())
		s.opened[group] = id
		s.tail(s.holder, group, id).Create(g)
	}
	shrunk := hint.Journal{Last: j.Last, Records: slices.Clone(j.Records)}
	names := slices.DeleteFunc(shrunk.TakeKeys(group), func(name string) bool { return s.moved[movedKey{id, name}] })
	if s.tail(s.holder, group, id).Append(g, names, func() {}) != nil {
		return false
	}
	for _, name := range names {
		s.moved[movedKey{id, name}] = true
	}
	shrunk.Renew(group, hint.Backlog{ID: id})
	*j = shrunk
	return true
}
