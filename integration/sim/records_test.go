package sim_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/keys"
)

// This file reads journals and statuses as docs/contributing/formats.md defines them, with
// none of the client's code. No other part of the checker knows those formats.

// records are the doubts that the servers held.
type records struct {
	// hints are by the copy that they are about.
	hints map[place][]*doubt
	// doubts are those of each server's status, which cover all of its keys.
	doubts map[*server][]*doubt
	// marks are by the server that they are about, from every status.
	marks map[*server][]*mark
	// filled has the times for which each server had a status that called for no refilling.
	filled map[*server][]span
	// statuses has the times for which each server had a status.
	statuses map[*server][]span
	// named has the times for which a server's status named a list, by the list's item.
	named map[place][]span
	// epochs has the time for which each journal was there, and counted those for which a status had it among its losses.
	epochs  map[uint32]span
	counted map[loss][]span
}

// A loss is a journal, by its epoch, that has been held against a server.
type loss struct {
	subject *server
	epoch   uint32
}

// A doubt is a time for which a server's journal or status spoke against a copy.
type doubt struct {
	span
	holder        *server
	item          string // of the holder's
	by, settledBy string // the clients that stored and removed it
	whole         bool   // it is a hint about every key, as stands for a backlog
	unsure        bool   // it counts only where another copy can contradict this one
	void          bool   // equal copies do not settle it
	list          string // the item of a list that a status names, among others
	lost          bool   // it went with its item, and was not settled
}

// A mark is a time for which a status said that a journal had hints, each in so many journals.
type mark struct {
	span
	journal, in *server
	epoch       uint32
	copies      int
}

func (d *doubt) says(about *server) string {
	switch {
	case d.list != "":
		return "names " + d.list
	case d.void:
		return "voids " + about.name
	}
	return "doubts " + about.name
}

// A doubtKey tells apart the doubts of one item.
type doubtKey struct {
	about               place
	void, whole, unsure bool
	list                string
}

func readRecords(l *ledger, servers []*server) records {
	r := records{
		hints: map[place][]*doubt{}, doubts: map[*server][]*doubt{}, marks: map[*server][]*mark{}, filled: map[*server][]span{},
		statuses: map[*server][]span{}, named: map[place][]span{}, epochs: map[uint32]span{}, counted: map[loss][]span{},
	}
	subjects := map[uint64]*server{}
	for _, s := range servers {
		subjects[xxhash.Sum64String(s.addr())] = s
	}
	for _, s := range servers {
		followDoubts(place{s, keys.Journal}, l.editsOf(s, keys.Journal), func(e storeEdit) []doubtKey { return parseHints(e, subjects, l.watched) },
			func(about place, d *doubt) { r.hints[about] = append(r.hints[about], d) })
		r.followEpochs(l.editsOf(s, keys.Journal))
		edits := l.editsOf(s, keys.Status)
		followDoubts(place{s, keys.Status}, edits, parseStatus, func(_ place, d *doubt) { r.doubts[s] = append(r.doubts[s], d) })
		r.followMarks(s, edits, subjects)
		for i, e := range edits {
			held := span{e.at, forever}
			if i+1 < len(edits) {
				held.to = edits[i+1].at
			}
			if e.mode == 0 {
				continue
			}
			r.statuses[s] = append(r.statuses[s], held)
			for _, list := range listsOf(e) {
				r.named[place{s, list}] = extend(r.named[place{s, list}], held)
			}
			for _, epoch := range lossesOf(e) {
				r.counted[loss{s, epoch}] = extend(r.counted[loss{s, epoch}], held)
			}
			if tail := tailOf(e); len(tail) == 0 || binary.BigEndian.Uint32(tail) == 0 {
				r.filled[s] = extend(r.filled[s], held)
			}
		}
	}
	return r
}

// followEpochs goes by a journal's flags.
func (r *records) followEpochs(edits []storeEdit) {
	var epoch uint32
	for _, e := range edits {
		if e.mode == 'A' || e.mode == 'T' || e.flags == epoch {
			continue
		}
		r.epochs[epoch] = span{r.epochs[epoch].from, e.at}
		epoch, r.epochs[e.flags] = e.flags, span{e.at, forever}
	}
}

// extend adds a span to some earlier ones, and joins it to the last if they meet.
func extend(spans []span, next span) []span {
	if n := len(spans); n > 0 && spans[n-1].to == next.from {
		spans[n-1].to = next.to
		return spans
	}
	return append(spans, next)
}

// followDoubts calls begin for each doubt that comes into an item, and ends it when it leaves.
func followDoubts(in place, edits []storeEdit, parse func(storeEdit) []doubtKey, begin func(place, *doubt)) {
	open := map[doubtKey]*doubt{}
	for _, e := range edits {
		if e.mode == 'T' {
			continue
		}
		present := map[doubtKey]bool{}
		for _, k := range parse(e) {
			if present[k] = true; open[k] == nil {
				open[k] = &doubt{span: span{e.at, forever}, holder: in.server, by: e.by, item: in.name, void: k.void, whole: k.whole, unsure: k.unsure, list: k.list}
				begin(k.about, open[k])
			}
		}
		for k, d := range open {
			if e.mode != 'A' && !present[k] {
				d.to, d.lost, d.settledBy = e.at, e.mode == 0, e.by
				delete(open, k)
			}
		}
	}
}

// parseHints returns the hints about some keys in a whole journal, or in what was appended to one.
func parseHints(e storeEdit, subjects map[uint64]*server, wanted map[string]*key) (found []doubtKey) {
	const header, fixed, bitmap = 12, 17, 4096
	data := []byte(e.data)
	if e.mode != 'A' {
		data = data[min(header, len(data)):]
	}
	for len(data) > 0 {
		kind, subject, writer := data[0], subjects[binary.BigEndian.Uint64(data[1:])], binary.BigEndian.Uint64(data[9:])
		_, ordinal := binary.Uvarint(data[fixed:])
		data = data[fixed+ordinal:]
		add := func(name string) {
			found = append(found, doubtKey{about: place{subject, name}, void: writer == 0 || writer&1 == 1, whole: kind == 'A'})
		}
		if kind == 'K' {
			end := 1 + int(data[0])
			if k := wanted[string(data[1:end])]; k != nil {
				add(k.name)
			}
			data = data[end:]
			continue
		}
		for name := range wanted {
			if n := xxhash.Sum64String(name) % (8 * bitmap); kind == 'A' || data[n/8]>>(n%8)&1 == 1 {
				add(name)
			}
		}
		if kind == 'R' {
			data = data[bitmap:]
		}
	}
	return found
}

// degreeAt is where a status has its doubt.
const degreeAt = 16

func parseStatus(e storeEdit) (found []doubtKey) {
	if e.mode == 0 {
		return nil
	}
	if degree := e.data[degreeAt]; degree > 0 {
		found = append(found, doubtKey{void: degree > 1, unsure: len(tailOf(e)) > 0 && tailOf(e)[8] == 1})
	}
	if lists := listsOf(e); len(lists) > 1 {
		for _, list := range lists {
			found = append(found, doubtKey{list: list})
		}
	}
	return found
}

// listsOf returns the items of the lists that a status names.
func listsOf(e storeEdit) (items []string) {
	const listsAt = 21
	lists := []byte(e.data[listsAt:])
	for i := range int(binary.BigEndian.Uint16(lists)) {
		items = append(items, listItem(binary.BigEndian.Uint64(lists[2+8*i:])))
	}
	return items
}

// tailOf returns the fields of a status from format version 3.
func tailOf(e storeEdit) []byte {
	const header, beforeLists = 12, 9
	if e.mode == 0 {
		return nil
	}
	body := []byte(e.data[header:])[:binary.BigEndian.Uint32([]byte(e.data[4:]))]
	afterLists := skipArray(body[beforeLists:], 8)
	return skipArray(skipArray(afterLists[8:], 4), 15)[1:]
}

func skipArray(data []byte, size int) []byte { return data[2+size*int(binary.BigEndian.Uint16(data)):] }

const beforeUnfilled, markSize, lossSize = 10, 13, 5

// lossesOf returns the epochs of the journals that a status counts as gone.
func lossesOf(e storeEdit) (epochs []uint32) {
	if tail := tailOf(e); len(tail) > 0 {
		for one := range slices.Chunk(skipArray(skipArray(tail[beforeUnfilled:], 4), markSize)[2:], lossSize) {
			if one[lossSize-1] == 0 {
				epochs = append(epochs, binary.BigEndian.Uint32(one))
			}
		}
	}
	return epochs
}

// followMarks adds the marks in one server's status.
func (r *records) followMarks(in *server, edits []storeEdit, servers map[uint64]*server) {
	named := map[uint32]*server{}
	for hash, s := range servers {
		named[uint32(hash)] = s
	}
	open := map[string]*mark{}
	for _, e := range edits {
		present := map[string]*mark{}
		if tail := tailOf(e); len(tail) > 0 {
			marks := skipArray(tail[beforeUnfilled:], 4)
			for one := range slices.Chunk(marks[2:len(marks)-len(skipArray(marks, markSize))], markSize) {
				subject, journal := named[binary.BigEndian.Uint32(one)], named[binary.BigEndian.Uint32(one[4:])]
				if present[string(one)] = open[string(one)]; open[string(one)] == nil {
					present[string(one)] = &mark{span{e.at, forever}, journal, in, binary.BigEndian.Uint32(one[8:]), int(one[markSize-1])}
					r.marks[subject] = append(r.marks[subject], present[string(one)])
				}
			}
		}
		for text, m := range open {
			if present[text] == nil {
				m.to = e.at
			}
		}
		open = present
	}
}

const listPrefix = "~hr~list2."

func listItem(fingerprint uint64) string {
	return fmt.Sprintf("%s%016x%s", listPrefix, fingerprint, keys.Journal)
}

// itemOf returns the name of the item that holds a list of servers.
func itemOf(alpha, beta []*server) string {
	var body []byte
	for _, cluster := range [][]*server{alpha, beta} {
		body = binary.BigEndian.AppendUint16(body, uint16(len(cluster)))
		for _, name := range slices.Sorted(slices.Values(addrs(cluster))) {
			body = binary.BigEndian.AppendUint32(append(binary.BigEndian.AppendUint16(body, uint16(len(name))), name...), 1)
		}
	}
	return listItem(xxhash.Sum64(body))
}

// statusStored returns when a server's status was last stored before some time.
func (r *records) statusStored(s *server, before time.Duration) (at time.Duration) {
	for _, held := range r.statuses[s] {
		if held.from < before {
			at = held.from
		}
	}
	return at
}

// hasStatus reports whether a server held a status at an instant.
func (r *records) hasStatus(s *server, at time.Duration) bool {
	for _, held := range r.statuses[s] {
		if held.from <= at && at < held.to {
			return true
		}
	}
	return false
}
