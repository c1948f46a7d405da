package record

import (
	"cmp"
	"errors"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// keyLimit is the most bytes of single keys in the journal. Readers fetch every journal
// that has changed, so it is a share of what they may download at each poll.
func (d *delivery) keyLimit() int {
	const all, least, most = 72 << 10, 2 << 10, 24 << 10
	return min(max(all/max(len(d.fleet.Roster().Peers)-1, 1), least), most, d.holder.JournalLimit()/2)
}

// overdue reports whether a group's keys are waiting for a server that stays down.
// They then move to a backlog, so that the journals hold still while it is dead.
func (d *delivery) overdue(g hint.Group) bool {
	const fewBytes = 1 << 10
	part, subject := d.outline()[g], d.fleet.Roster().Named(g.Server)
	return part.KeyBytes > fewBytes && clock.Now()-part.OldestSince > timing.Overdue && (subject == nil || !subject.Usable())
}

func (d *delivery) outline() hint.Outline { return d.holder.Records().Journal.Outline }

// tail returns the end of a group's backlog.
func (d *delivery) tail(g hint.Group, id hint.BacklogID) *backlog.Tail {
	if t := d.tails[g]; t == nil || t.ID != id {
		d.tails[g] = &backlog.Tail{Holder: d.holder.Server, ID: id, Limit: backlog.Limit(d.holder.Server, len(d.fleet.Roster().Peers))}
	}
	return d.tails[g]
}

// addToBacklogs stores the hints whose groups have a backlog open, and returns the rest.
func (d *delivery) addToBacklogs(records []hint.Record) (rest []hint.Record, err error) {
	outline, byGroup := d.outline(), map[hint.Group][]hint.Record{}
	var groups []hint.Group
	for _, r := range records {
		if r.Key == hint.EveryKey || outline[r.Group()].Open == 0 {
			rest = append(rest, r)
			continue
		} else if byGroup[r.Group()] == nil {
			groups = append(groups, r.Group())
		}
		byGroup[r.Group()] = append(byGroup[r.Group()], r)
	}
	for _, g := range groups {
		if err := d.addToBacklog(g, d.tail(g, outline[g].Open), byGroup[g]); timedOut(err) {
			return nil, err
		} else if err != nil {
			rest = append(rest, byGroup[g]...)
		}
	}
	return rest, nil
}

var errSealed = errors.New("the backlog has been sealed")

// addToBacklog counts the hints as stored only if the backlog is still open afterwards, under a recent ordinal.
func (d *delivery) addToBacklog(g hint.Group, tail *backlog.Tail, records []hint.Record) error {
	names := make([]string, len(records))
	for i := range records {
		names[i] = records[i].Key
	}
	var version *pipe.Call
	asked := clock.Now()
	if err := tail.Append(d.group, names, func() { version = d.holder.Link.Send(d.group, &peers.JournalVersion) }); err != nil {
		return err
	}
	if err := d.holder.FollowJournal(d.group, version, asked); err != nil {
		return err
	}
	if part := d.outline()[g]; part.Open == tail.ID && clock.Now()-part.RenewedAfter > timing.Renew {
		if _, err := d.spill(nil, func(j *hint.Journal) bool { return renew(j, g, part) }); err != nil {
			return err
		}
	}
	if subject := d.fleet.Roster().PeerNamed(g.Server); subject == nil || !subject.Table.IsOpen(d.holder.Source(), tail.ID) {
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

// shouldSpill reports whether the journal, which has just taken some hints and has this size, needs spill.
func (d *delivery) shouldSpill(size int, added []hint.Record) bool {
	return size-d.holder.Records().Journal.OtherBytes > d.keyLimit() || size > d.holder.JournalLimit() ||
		slices.ContainsFunc(added, func(record hint.Record) bool { return d.overdue(record.Group()) })
}

// spill rewrites the journal with some more records and an edit, either of which may be nil.
// It moves keys to backlogs as needed, reads the result, and returns the epoch.
func (d *delivery) spill(added []hint.Record, edit func(*hint.Journal) bool) (epoch uint32, err error) {
	s := spilling{delivery: d, opened: map[hint.Group]hint.BacklogID{}, moved: map[movedKey]bool{}}
	epoch, err = d.holder.RewriteJournal(func(j *hint.Journal, _ uint32) bool {
		j.Add(added)
		edited := edit != nil && edit(j)
		return s.shrink(j) || edited || len(added) > 0
	})
	if err != nil || edit == nil && len(s.moved) == 0 && len(added) > 0 {
		return epoch, err
	}
	content, _, err := d.holder.ReadJournal()
	for _, id := range s.opened {
		if err == nil && !slices.Contains(content.Backlogs(), id) { // another client's has come first
			backlog.Remove(d.group, d.holder.Server, id)
		}
	}
	return epoch, err
}

// spilling is what the attempts of one spill share, so that no key is moved twice.
type spilling struct {
	*delivery
	opened map[hint.Group]hint.BacklogID
	moved  map[movedKey]bool
}

type movedKey struct {
	to   hint.BacklogID
	name string
}

// shrink reports whether it has changed the journal.
func (s *spilling) shrink(j *hint.Journal) bool {
	before, limit := len(j.Records), s.keyLimit()
	if j.Outline().KeyBytes() > limit || len(j.Records) > limit/8 {
		j.Dedupe()
		limit = limit * 3 / 4 // with room to grow
	}
	changed, outline := len(j.Records) < before, j.Outline()
	for _, g := range outline.Spills(limit, s.overdue) {
		changed = s.move(j, g, outline[g].Open) || changed
	}
	return changed
}

// move puts a group's keys in its open backlog, or a new one. If that fails they stay.
func (s *spilling) move(j *hint.Journal, g hint.Group, open hint.BacklogID) bool {
	id := cmp.Or(open, s.opened[g])
	if id == 0 {
		id = hint.NewBacklogID(random.Uint64())
		s.opened[g] = id
		s.tail(g, id).Create(s.group)
	}
	shrunk := hint.Journal{Last: j.Last, Records: slices.Clone(j.Records)}
	names := slices.DeleteFunc(shrunk.TakeKeys(g), func(name string) bool { return s.moved[movedKey{id, name}] })
	if s.tail(g, id).Append(s.group, names, func() {}) != nil {
		return false
	}
	for _, name := range names {
		s.moved[movedKey{id, name}] = true
	}
	shrunk.Renew(g, hint.Backlog{ID: id})
	*j = shrunk
	return true
}
