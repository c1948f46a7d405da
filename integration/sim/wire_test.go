package sim_test

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A message is a request that a server ran, and its reply. Both are cut short.
type message struct {
	at             time.Duration
	client         string
	server         *server
	request, reply string
}

// traffic is what went between some clients and some servers.
type traffic struct {
	requests int
	sent     int // bytes, by the clients
	received int
	records  int // of those received, the bytes of the clients' own records
	reads    int // of users' values
	listings int // of a server's keys
	dials    int
}

// wire watches every server.
type wire struct {
	mu         sync.Mutex
	counts     map[route]*traffic
	recording  bool
	skipsReads bool // which no check needs, and which are most of a long run
	messages   []message
	// trespass is the first request for a key outside the namespace, and
	// flushes are the clients that have sent flush_all.
	trespass *message
	flushes  []string
	// tap, if set, is shown every exchange in full.
	tap      func(now time.Duration, client string, s *server, e memserver.Exchange)
	statuses map[*server][]time.Duration // when each was stored
}

type route struct {
	client string
	server *server
}

func (w *wire) note(now time.Duration, s *server, e memserver.Exchange) {
	host, _, _ := strings.Cut(e.Peer, ":")
	if host == neighbourHost {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tap != nil {
		w.tap(now, host, s, e)
	}
	count := w.counts[route{host, s}]
	if count == nil {
		if count = new(traffic); w.counts == nil {
			w.counts, w.statuses = map[route]*traffic{}, map[*server][]time.Duration{}
		}
		w.counts[route{host, s}] = count
	}
	count.requests++
	count.sent += len(e.Request)
	count.received += len(e.Reply)

	const kept = 400
	describe := func() message {
		return message{now, host, s, string(e.Request[:min(len(e.Request), kept)]), string(e.Reply[:min(len(e.Reply), kept)])}
	}
	switch verb, rest, _ := bytes.Cut(e.Request, []byte(" ")); string(bytes.TrimSpace(verb)) {
	case "lru_crawler":
		count.listings++
	case "flush_all":
		w.flushes = append(w.flushes, host)
	case "mg", "ms", "md", "ma", "get":
		if bytes.HasPrefix(rest, []byte(namespace+"~hr~")) {
			count.records += len(e.Reply)
		} else if verb[0] == 'g' || verb[1] == 'g' && bytes.Contains(rest, []byte(" v")) {
			count.reads++
		}
		if verb[1] == 's' && bytes.HasPrefix(rest, []byte(namespace+keys.Status+" ")) && bytes.HasPrefix(e.Reply, []byte("HD")) {
			w.statuses[s] = append(w.statuses[s], now)
		}
		if w.trespass == nil && !bytes.HasPrefix(rest, []byte(namespace)) {
			trespass := describe()
			w.trespass = &trespass
		}
	}
	if reads := bytes.HasPrefix(e.Request, []byte("mg ")) || bytes.HasPrefix(e.Request, []byte("get ")); w.recording && (!reads || !w.skipsReads) {
		w.messages = append(w.messages, describe())
	}
}

// record starts keeping messages, and returns what stops that and gives them.
func (w *world) record() (stop func() []message) {
	w.wire.mu.Lock()
	defer w.wire.mu.Unlock()
	w.wire.recording, w.wire.messages = true, nil
	return func() []message {
		w.wire.mu.Lock()
		defer w.wire.mu.Unlock()
		w.wire.recording = false
		return w.wire.messages
	}
}

// meter returns a function that gives the traffic from now on between a client,
// or all if it is nil, and some servers, or all if none is given.
func (w *world) meter(c *client, servers ...*server) func() traffic {
	if len(servers) == 0 {
		servers = w.servers
	}
	before := w.traffic(c, servers)
	return func() traffic {
		now := w.traffic(c, servers)
		now.add(before, -1)
		return now
	}
}

func (w *world) traffic(only *client, servers []*server) (total traffic) {
	clients := []*client{only}
	if only == nil {
		w.mu.Lock()
		clients = slices.Clone(w.clients)
		w.mu.Unlock()
	}
	w.wire.mu.Lock()
	defer w.wire.mu.Unlock()
	for _, c := range clients {
		for _, s := range servers {
			if count := w.wire.counts[route{c.name, s}]; count != nil {
				total.add(*count, 1)
			}
			total.dials += w.net.Traffic(c.name, s.name).Dials
		}
	}
	return total
}

func (t *traffic) add(other traffic, sign int) {
	t.requests += sign * other.requests
	t.sent += sign * other.sent
	t.received += sign * other.received
	t.records += sign * other.records
	t.reads += sign * other.reads
	t.listings += sign * other.listings
	t.dials += sign * other.dials
}

func (m message) String() string {
	return fmt.Sprintf("%s > %s  %-46s < %s", m.client, m.server, readable(m.request), readable(m.reply))
}

var (
	opaque  = regexp.MustCompile(` O\d+\b`)
	words   = regexp.MustCompile(`HRH\d|[a-z]{3,4}:?\d+`)
	padding = regexp.MustCompile(`\.{4,}`)
	markers = strings.NewReplacer(
		"1752321280", ":claim", "1752321281", ":tombstone", "1752321282", ":lease", "1752321283", ":stale", "1752321284", ":not-found")
)

// readable gives a request or reply on one line, with no opaque, and with the
// flags of markers by name. Of a binary value it gives what looks like a key.
func readable(raw string) string {
	const longest = 72
	line, data, _ := strings.Cut(raw, "\r\n")
	line = markers.Replace(opaque.ReplaceAllString(line, ""))
	if strings.HasPrefix(line, "STAT ") {
		return "STAT..."
	}
	data = strings.TrimSuffix(data, "\r\n")
	if strings.ContainsFunc(data, func(r rune) bool { return r > '~' || r < ' ' && r != '\r' && r != '\n' }) {
		line += " <" + strings.Join(slices.Compact(words.FindAllString(data, -1)), " ") + ">"
	} else if data != "" {
		line += " " + strconv.Quote(padding.ReplaceAllString(strings.ReplaceAll(data, "\r\n", " "), "..."))
	}
	if len(line) > longest {
		return line[:longest] + "..."
	}
	return line
}
