package sim_test

import (
	"bytes"
	"cmp"
	"slices"
	"sort"
	"strconv"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A ledger is what each server held at every instant of a run. It follows the
// requests that the servers ran, and the faults that took items away.
type ledger struct {
	watched map[string]*key
	edits   map[place][]storeEdit
	flushes map[*server][]time.Duration
	// asked has the times of each client's requests to each server, by what they were for.
	asked map[errand][]time.Duration

	// These are filled in by close.
	holdings map[place][]holding // with no gap, from 0 to forever
	records
}

// An errand is a sort of request from one client to one server.
type errand struct {
	route
	item string // anyKey, anything, raising (a try to store a status with a doubt), or the name of a record whose value the client got
}

const anyKey, anything, raising = "key", "anything", "raising"

// A place is one item on one server. Its name has no namespace.
type place struct {
	server *server
	name   string
}

// A storeEdit is a request that changed an item, or a loss of the item.
type storeEdit struct {
	at    time.Duration
	by    string // the client; empty for a loss
	mode  byte   // as in "ms", with 0 for a removal, T for a touch and N for a counter's result
	data  string
	flags uint32
	ttl   time.Duration // zero for none
}

// A holding is a time for which a copy had one value, or none.
type holding struct {
	span
	value    string // empty for none, or a marker
	marker   bool   // one that says the key is absent, which a claim does not
	reserved bool
	expires  time.Duration
	by       string // the client that began it; empty for a loss or an expiry
}

// brief reports whether the value was about to expire all along. Copies differ on when.
func (h holding) brief() bool { return h.value != "" && h.expires-h.from < time.Minute }

func newLedger(watched map[string]*key) *ledger {
	return &ledger{watched: watched, edits: map[place][]storeEdit{}, flushes: map[*server][]time.Duration{}, asked: map[errand][]time.Duration{}}
}

// note takes in an exchange. It reports whether that changed something that it follows, and was about one of the keys.
func (l *ledger) note(now time.Duration, client string, s *server, e memserver.Exchange) (changed, aboutKey bool) {
	line, data, _ := bytes.Cut(e.Request, crlf)
	verb, rest, _ := bytes.Cut(line, []byte(" "))
	if string(verb) == "flush_all" {
		l.flushes[s] = append(l.flushes[s], now)
		return true, false
	}
	name, flags, _ := bytes.Cut(bytes.TrimPrefix(rest, []byte(namespace)), []byte(" "))
	k := l.watched[string(name)]
	asked := errand{route{client, s}, anyKey}
	if k == nil {
		contact := errand{asked.route, anything}
		l.asked[contact] = append(l.asked[contact], now)
	}
	switch {
	case k != nil:
	case string(name) == keys.Journal:
		asked.item = keys.Journal
	case string(name) == keys.Status:
		asked.item = keys.Status
	case bytes.HasPrefix(name, []byte(listPrefix)) && bytes.HasPrefix(e.Reply, []byte("VA ")):
		asked.item = string(name)
	default:
		return false, false
	}
	if k != nil || bytes.HasPrefix(e.Reply, []byte("VA ")) || asked.item == keys.Status && string(verb) == "ms" && bytes.HasPrefix(e.Reply, []byte("HD")) {
		l.asked[asked] = append(l.asked[asked], now)
	}
	if asked.item == keys.Status && string(verb) == "ms" && len(data) > degreeAt && data[degreeAt] > 0 {
		attempt := errand{asked.route, raising}
		l.asked[attempt] = append(l.asked[attempt], now)
	}
	edit, changed := parseEdit(verb, flags, e.Reply)
	if !changed {
		return false, k != nil
	}
	if edit.mode == 'N' {
		_, data, _ = bytes.Cut(e.Reply, crlf)
	}
	edit.at, edit.by, data = now, client, bytes.TrimSuffix(data, crlf)
	if k != nil {
		edit.data = unpad(data)
	} else {
		edit.data = string(data)
	}
	if len(data) > 0 || edit.mode != 'A' { // appending nothing changes only the CAS
		p := place{s, string(name)}
		l.edits[p] = append(l.edits[p], edit)
	}
	return true, k != nil
}

const claimFlags = 0x68724d00

var crlf = []byte("\r\n")

// parseEdit says how a request changed its item, if it did.
func parseEdit(verb, flags, reply []byte) (edit storeEdit, changed bool) {
	if !bytes.HasPrefix(reply, []byte("HD")) && !bytes.HasPrefix(reply, []byte("VA ")) {
		return edit, false
	}
	switch string(verb) {
	case "md":
		return edit, true
	case "ma":
		return storeEdit{mode: 'N'}, true
	case "mg":
		edit.mode, changed = 'T', bytes.Contains(flags, []byte("T"))
	case "ms":
		edit.mode, changed = 'S', true
	}
	if !changed {
		return edit, false
	}
	for flag := range bytes.FieldsSeq(flags) {
		switch flag[0] {
		case 'M':
			edit.mode = flag[1]
		case 'F':
			n, _ := strconv.ParseUint(string(flag[1:]), 10, 32)
			edit.flags = uint32(n)
		case 'T':
			n, _ := strconv.Atoi(string(flag[1:]))
			edit.ttl = time.Duration(n) * second
		}
	}
	return edit, true
}

// close works out what was held, once nothing more can happen.
func (l *ledger) close(servers []*server) {
	l.holdings = map[place][]holding{}
	for _, s := range servers {
		for name := range l.watched {
			l.holdings[place{s, name}] = replayEdits(l.editsOf(s, name))
		}
	}
	l.records = readRecords(l, servers)
}

// editsOf returns the requests that changed an item, and its losses, in order.
func (l *ledger) editsOf(s *server, name string) (edits []storeEdit) {
	for _, at := range slices.Concat(s.evictions[namespace+name], l.flushes[s]) {
		edits = append(edits, storeEdit{at: at})
	}
	for _, f := range s.faults {
		if f.harm&empties != 0 || f.record == name {
			edits = append(edits, storeEdit{at: f.from})
		}
	}
	edits = append(edits, l.edits[place{s, name}]...)
	slices.SortStableFunc(edits, func(a, b storeEdit) int { return cmp.Compare(a.at, b.at) })
	return edits
}

func replayEdits(edits []storeEdit) []holding {
	all := []holding{{span: span{0, forever}, expires: forever}}
	begin := func(at time.Duration, next holding) {
		all[len(all)-1].to, next.span = at, span{at, forever}
		all = append(all, next)
	}
	expire := func(by time.Duration) {
		if last := all[len(all)-1]; last.expires < by {
			begin(last.expires, holding{expires: forever})
		}
	}
	for _, e := range edits {
		expire(e.at)
		next := all[len(all)-1]
		switch next.by = e.by; e.mode {
		case 0:
			next = holding{by: e.by, expires: forever}
		case 'A':
			next.value += e.data
		case 'P':
			next.value = e.data + next.value
		case 'N':
			next.value = e.data
		case 'T':
			next.expires = e.at + cmp.Or(e.ttl, forever)
		default:
			next = holding{by: e.by, expires: e.at + cmp.Or(e.ttl, forever)}
			switch {
			case e.flags == claimFlags:
				next.reserved = e.data == "R"
			case isMarker(memserver.Item{Flags: e.flags}):
				next.marker = true
			default:
				next.value = e.data
			}
		}
		begin(e.at, next)
	}
	expire(forever)
	return all
}

// held returns what a copy had during some time. There is always at least one holding.
func (l *ledger) held(s *server, k *key, during span) []holding {
	all := l.holdings[place{s, k.name}]
	first := sort.Search(len(all), func(i int) bool { return all[i].to > during.from })
	last := sort.Search(len(all), func(i int) bool { return all[i].from > during.to })
	return all[first:max(last, first+1)]
}

// heldAt returns what a copy had once all that happened at an instant was done.
func (l *ledger) heldAt(s *server, k *key, at time.Duration) holding {
	return l.held(s, k, span{at, at})[0]
}

// hasValue reports whether a copy had some value all through a time, and none that was about to expire.
func (l *ledger) hasValue(s *server, k *key, during span) bool {
	return !slices.ContainsFunc(l.held(s, k, during), func(h holding) bool { return h.value == "" || h.brief() })
}

// lost reports whether an item was evicted, flushed or lost in a restart during some time.
func (l *ledger) lost(s *server, name string, during span) bool {
	return slices.ContainsFunc(s.evictions[namespace+name], during.contains) || slices.ContainsFunc(l.flushes[s], during.contains) ||
		slices.ContainsFunc(s.faults, func(f *fault) bool {
			return (f.harm&empties != 0 || f.record == name) && during.overlaps(f.span)
		})
}

// next returns when a client first asked a server for an item, from some time on.
func (l *ledger) next(c *client, s *server, item string, from time.Duration) time.Duration {
	times := l.asked[errand{route{c.name, s}, item}]
	if i, _ := slices.BinarySearch(times, from); i < len(times) {
		return times[i]
	}
	return forever
}
