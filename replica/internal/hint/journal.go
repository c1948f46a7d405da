package hint

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/meta"
)

// Limit is the size in bytes past which a journal must be compacted. Only older releases let one grow so far.
const Limit = 128 << 10

const magic = "HRH1"

// The kinds of record.
const (
	kindKey    = 'K'
	kindBitmap = 'R' // only older releases write it
	kindAll    = 'A'
)

// EveryKey is the key of a hint about all of them.
const EveryKey = ""

// ErrCorrupt means that a journal has been overwritten or damaged.
var ErrCorrupt = errors.New("corrupt hint journal")

// Record says that a server is wrong about a key, or about every key.
type Record struct {
	// Server is the hash of the server's name.
	Server uint64
	// Writer is the client that wrote the record, and also gives its Doubt.
	Writer uint64
	// Ordinal orders the records of one journal, and survives its rewrites. A
	// record is appended with none, and takes the next.
	Ordinal uint64
	// Key is the stored key without the namespace, or EveryKey.
	Key string
	// Copies is how many journals this client has sent it to. It is not stored.
	Copies uint8
	// Restored is set on an old hint that is being recorded again. It is not stored.
	Restored bool
	// Posted is when this client sent it to the journals. It is not stored.
	Posted time.Duration
}

// AppendTo encodes r.
func (r *Record) AppendTo(b []byte) []byte {
	kind := len(b)
	b = binary.BigEndian.AppendUint64(append(b, kindKey), r.Server)
	b = binary.AppendUvarint(binary.BigEndian.AppendUint64(b, r.Writer), r.Ordinal)
	if r.Key != EveryKey {
		return append(append(b, byte(len(r.Key))), r.Key...)
	}
	b[kind] = kindAll
	return b
}

// merge makes r stand for other too, as far as who wrote it and when.
func (r *Record) merge(other *Record) {
	r.Ordinal = max(r.Ordinal, other.Ordinal)
	switch {
	case r.Writer == other.Writer:
	case max(r.Doubt(), other.Doubt()) == Missed:
		r.Writer = several
	default:
		r.Writer = 0
	}
}

// Journal is the hints that one server holds.
type Journal struct {
	// Last is the highest ordinal ever given out.
	Last    uint64
	Records []Record
}

// Parse decodes a journal. With ErrCorrupt it still returns the records before the damage.
func Parse(data []byte) (Journal, error) {
	var j Journal
	if len(data) < len(magic)+8 || string(data[:len(magic)]) != magic {
		return j, ErrCorrupt
	}
	j.Last = binary.BigEndian.Uint64(data[len(magic):])
	text := string(data) // one allocation for all the keys
	for at := len(magic) + 8; at < len(data); {
		r, n := parseRecord(data[at:], text[at:])
		if n == 0 {
			return j, ErrCorrupt
		}
		at += n
		if r.Ordinal == 0 {
			j.Last++
			r.Ordinal = j.Last
		}
		j.Last = max(j.Last, r.Ordinal) // which differ only after damage
		j.Records = append(j.Records, r)
	}
	return j, nil
}

// parseRecord returns the first record and its length, which is zero if it is damaged.
func parseRecord(b []byte, text string) (r Record, n int) {
	const fixed, bitmap = 1 + 8 + 8, 4096
	if len(b) <= fixed {
		return r, 0
	}
	r.Server, r.Writer = binary.BigEndian.Uint64(b[1:]), binary.BigEndian.Uint64(b[9:])
	if r.Ordinal, n = binary.Uvarint(b[fixed:]); n <= 0 {
		return r, 0
	}
	n += fixed
	switch rest := b[n:]; {
	case b[0] == kindAll:
		return r, n
	case b[0] == kindBitmap && len(rest) >= bitmap: // which doubts many keys, and is read as doubting all
		return r, n + bitmap
	case b[0] == kindKey && len(rest) > 0 && len(rest) > int(rest[0]):
		end := n + 1 + int(rest[0])
		if r.Key = text[n+1 : end]; meta.ValidKey(r.Key) {
			return r, end
		}
	}
	return r, 0
}

// Encode returns the stored form.
func (j *Journal) Encode() []byte {
	b := binary.BigEndian.AppendUint64([]byte(magic), j.Last)
	for i := range j.Records {
		b = j.Records[i].AppendTo(b)
	}
	return b
}

// Subjects returns the servers that the journal has hints about, in order.
func (j *Journal) Subjects() []uint64 {
	subjects := map[uint64]bool{}
	for i := range j.Records {
		subjects[j.Records[i].Server] = true
	}
	delete(subjects, 0) // padding
	return slices.Sorted(maps.Keys(subjects))
}

// MostMissed returns, for each server, the most copies that any write which it missed may have missed in all.
func (j *Journal) MostMissed() map[uint64]int {
	var coarse []uint64
	byKey, most := map[string][]uint64{}, map[uint64]int{}
	for i := range j.Records {
		if r := &j.Records[i]; r.Key == EveryKey && !slices.Contains(coarse, r.Server) {
			coarse = append(coarse, r.Server)
		}
	}
	for i := range j.Records {
		if r := &j.Records[i]; !slices.Contains(coarse, r.Server) && !slices.Contains(byKey[r.Key], r.Server) {
			byKey[r.Key] = append(byKey[r.Key], r.Server)
		}
	}
	worst := 0
	for _, servers := range byKey {
		worst = max(worst, len(servers))
		for _, server := range servers {
			most[server] = max(most[server], len(servers)+len(coarse))
		}
	}
	for _, server := range coarse {
		most[server] = worst + len(coarse)
	}
	return most
}

// Add numbers records and adds them.
func (j *Journal) Add(records []Record) {
	for _, r := range records {
		j.Last++
		r.Ordinal = j.Last
		j.Records = append(j.Records, r)
	}
}

// Pad makes the journal at least size bytes longer, with hints about no server.
func (j *Journal) Pad(size int) {
	filler := Record{Key: strings.Repeat("-", 45)}
	j.Add(slices.Repeat([]Record{filler}, size/len(filler.AppendTo(nil))+1))
}

// Unpad undoes Pad.
func (j *Journal) Unpad() {
	j.Records = slices.DeleteFunc(j.Records, func(r Record) bool { return r.Server == 0 })
}

// Trim removes the records that done accepts, and reports whether there were any.
func (j *Journal) Trim(done func(*Record) bool) (changed bool) {
	before := len(j.Records)
	j.Records = slices.DeleteFunc(j.Records, func(r Record) bool { return done(&r) })
	return len(j.Records) < before
}

// A Group is the hints about one server that have one degree of doubt.
type Group struct {
	Server uint64
	Doubt  Doubt
}

// Group returns the record's.
func (r *Record) Group() Group { return Group{r.Server, r.Doubt()} }

func (g Group) compare(other Group) int {
	return cmp.Or(cmp.Compare(g.Server, other.Server), cmp.Compare(g.Doubt, other.Doubt))
}

// Compact makes the journal fit in size bytes, with room to grow. It is the last resort, for hints
// that no backlog has taken. Those of the group that takes most space become one about every key.
func (j *Journal) Compact(size int) {
	j.Dedupe()
	for {
		space, total := map[Group]int{}, 0
		var scratch []byte
		for i := range j.Records {
			scratch = j.Records[i].AppendTo(scratch[:0])
			space[j.Records[i].Group()] += len(scratch)
			total += len(scratch)
		}
		if total <= size*3/4 {
			return
		}
		largest := slices.MaxFunc(slices.Collect(maps.Keys(space)), func(a, b Group) int { return cmp.Or(space[a]-space[b], b.compare(a)) })
		if !j.coarsen(largest) {
			// Thousands of servers, which can only be ones removed long ago.
			j.Records = j.Records[len(j.Records)/4+1:]
		}
	}
}

// Dedupe merges the hints that say the same, under their latest ordinal.
func (j *Journal) Dedupe() {
	type subject struct {
		Group
		key     string
		backlog BacklogID
	}
	seen := make(map[subject]int, len(j.Records))
	kept := j.Records[:0]
	for _, r := range j.Records {
		said := subject{r.Group(), r.Key, r.Backlog().ID}
		if i, ok := seen[said]; ok {
			kept[i].merge(&r)
			continue
		}
		seen[said] = len(kept)
		kept = append(kept, r)
	}
	j.Records = kept
}

// coarsen replaces a group's records by one about every key. It reports false if that is no smaller.
func (j *Journal) coarsen(g Group) (shrinks bool) {
	merged, n := Record{Server: g.Server, Writer: g.Doubt.Writer(several)}, 0
	j.Trim(func(r *Record) bool {
		if r.Group() != g {
			return false
		}
		n++
		shrinks = shrinks || n > 1 || r.Key != EveryKey
		merged.Ordinal = max(merged.Ordinal, r.Ordinal)
		return true
	})
	j.Records = append(j.Records, merged)
	return shrinks
}
