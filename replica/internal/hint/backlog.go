package hint

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// BacklogID names a backlog: the keys that have left a journal to keep it small. It is never zero.
type BacklogID uint64

// A Backlog stands in a journal as a hint about every key, whose writer is
// backlogTag, the ID, whether it is sealed, and the doubt. Older releases obey that as it is.
type Backlog struct {
	ID BacklogID
	// Sealed is set once no writer may add to it.
	Sealed bool
}

const (
	backlogTag = 0x4233 // "B3". A client's own number has the top bit set.
	idBits     = 46
)

// NewBacklogID makes an ID of a random number.
func NewBacklogID(random uint64) BacklogID { return BacklogID(random%(1<<idBits-1) + 1) }

// Backlog returns the backlog that the record stands for. Its ID is zero if there is none.
func (r *Record) Backlog() Backlog {
	if r.Writer>>(idBits+2) != backlogTag || r.Key != EveryKey {
		return Backlog{}
	}
	return Backlog{ID: BacklogID(r.Writer >> 2 % (1 << idBits)), Sealed: r.Writer&2 != 0}
}

func (b Backlog) record(g Group) Record {
	writer := backlogTag<<(idBits+2) | uint64(b.ID)<<2
	if b.Sealed {
		writer |= 2
	}
	return Record{Server: g.Server, Writer: g.Doubt.Writer(writer)}
}

// Renew gives a backlog's record the next ordinal, or adds it. No round that has begun then covers it.
func (j *Journal) Renew(g Group, b Backlog) {
	j.Trim(func(r *Record) bool { return r.Backlog().ID == b.ID })
	j.Add([]Record{b.record(g)})
}

// Seal closes the backlogs about a server, and reports whether any was open.
func (j *Journal) Seal(server uint64) (changed bool) {
	for _, r := range slices.Clone(j.Records) {
		if b := r.Backlog(); b.ID != 0 && !b.Sealed && r.Server == server {
			j.Renew(r.Group(), Backlog{ID: b.ID, Sealed: true})
			changed = true
		}
	}
	return changed
}

// Backlogs returns those that the journal names.
func (j *Journal) Backlogs() (ids []BacklogID) {
	for i := range j.Records {
		if id := j.Records[i].Backlog().ID; id != 0 {
			ids = append(ids, id)
		}
	}
	return ids
}

// Abandon makes a backlog's record a plain hint about every key, and reports whether there was one.
func (j *Journal) Abandon(id BacklogID) bool {
	i := slices.IndexFunc(j.Records, func(r Record) bool { return r.Backlog().ID == id })
	if i >= 0 {
		j.Records[i].Writer = j.Records[i].Doubt().Writer(several)
		j.Dedupe()
	}
	return i >= 0
}

// TakeKeys removes a group's hints about single keys, and returns the keys.
func (j *Journal) TakeKeys(g Group) (names []string) {
	j.Trim(func(r *Record) bool {
		taken := r.Key != EveryKey && r.Group() == g
		if taken {
			names = append(names, r.Key)
		}
		return taken
	})
	return names
}

// An Outline is what a writer needs to know of a journal, to keep it small.
type Outline map[Group]Part

// A Part is the outline of one group.
type Part struct {
	// KeyBytes is the size of its hints about single keys. Oldest is the first of their ordinals,
	// and has been since OldestSince.
	KeyBytes    int
	Oldest      uint64
	OldestSince time.Duration

	// Open is the backlog that takes its keys, or zero. Its record got this Ordinal after RenewedAfter.
	Open         BacklogID
	Ordinal      uint64
	RenewedAfter time.Duration
}

// Outline returns the journal's, with no instants.
func (j *Journal) Outline() Outline {
	o := Outline{}
	var scratch []byte
	for i := range j.Records {
		r := &j.Records[i]
		part := o[r.Group()]
		if b := r.Backlog(); b.ID != 0 && !b.Sealed {
			part.Open, part.Ordinal = b.ID, r.Ordinal
		} else if r.Key != EveryKey && r.Server != 0 {
			scratch = r.AppendTo(scratch[:0])
			part.KeyBytes, part.Oldest = part.KeyBytes+len(scratch), min(r.Ordinal, cmp.Or(part.Oldest, r.Ordinal))
		}
		o[r.Group()] = part
	}
	return o
}

// Date fills in the instants, given the outline that the journal still had at an earlier one.
func (o Outline) Date(before Outline, then, now time.Duration) {
	for g, part := range o {
		was := before[g]
		part.OldestSince, part.RenewedAfter = now, then
		if part.Oldest == was.Oldest && part.Oldest != 0 {
			part.OldestSince = was.OldestSince
		}
		if part.Open == was.Open && part.Ordinal == was.Ordinal {
			part.RenewedAfter = was.RenewedAfter
		}
		o[g] = part
	}
}

// HasOpen reports whether some backlog about a server is open.
func (o Outline) HasOpen(server uint64) bool {
	return o[Group{server, Missed}].Open != 0 || o[Group{server, Void}].Open != 0
}

// KeyBytes returns the size of all the hints about single keys.
func (o Outline) KeyBytes() (total int) {
	for _, part := range o {
		total += part.KeyBytes
	}
	return total
}

// Spills returns the groups whose keys should move to backlogs: those that have one open or
// are overdue, and the largest of the rest until what is left is at most limit.
func (o Outline) Spills(limit int, overdue func(Group) bool) (groups []Group) {
	smallestFirst := slices.SortedFunc(maps.Keys(o), func(a, b Group) int { return cmp.Or(o[a].KeyBytes-o[b].KeyBytes, a.compare(b)) })
	for _, g := range smallestFirst {
		switch part := o[g]; {
		case part.KeyBytes == 0:
		case part.Open != 0 || overdue(g) || part.KeyBytes > limit:
			groups = append(groups, g)
		default:
			limit -= part.KeyBytes
		}
	}
	return groups
}
