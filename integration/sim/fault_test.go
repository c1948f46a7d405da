//go:build go1.25

package sim_test

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/testbed/memnet"
)

// forever is later than any time, and can still be added to.
const forever time.Duration = math.MaxInt64 / 2

// A span is a stretch of a world's time.
type span struct{ from, to time.Duration }

func (s span) overlaps(other span) bool { return s.from <= other.to && other.from <= s.to }

func (s span) contains(at time.Duration) bool { return s.from <= at && at <= s.to }

// shortDelay is the limit of the delays that do no harm.
const shortDelay = 10 * ms

// harm is what a fault does, as far as the promises care. Zero is a short delay.
type harm int

const (
	hinders harm = 1 << iota // requests may fail, or wait for long
	stops                    // the process is gone
	empties                  // and so is all that it held
	evicts                   // one of the clients' own records is dropped
	moves                    // keys change servers
)

// A fault is something that went wrong with some servers, for some machines or for all.
type fault struct {
	span
	name     string
	harm     harm
	servers  []*server
	machines []string // nil for all
	record   string   // that it evicts
	impair   func(toServer, toClient *memnet.Link)
}

func (f *fault) String() string {
	text := fmt.Sprint(f.name, " ", f.servers)
	if f.machines != nil {
		text += fmt.Sprint(" for ", f.machines)
	}
	return text
}

func (f *fault) strikes(c *client) bool {
	return f.machines == nil || slices.Contains(f.machines, c.machine)
}

// begin records a fault, applies what it does to links, and returns what ends it.
func (w *world) begin(f *fault) (end func()) {
	update := func(edit func()) {
		w.mu.Lock()
		defer w.mu.Unlock()
		edit()
		for _, c := range w.clients {
			if f.impair != nil && f.strikes(c) {
				w.relink(c, f.servers)
			}
		}
	}
	update(func() {
		f.span = span{w.now(), forever}
		w.faults = append(w.faults, f)
		for _, s := range f.servers {
			s.faults = append(s.faults, f)
		}
	})
	return func() { update(func() { f.to = w.now() }) }
}

// relink gives a client's links the condition that the faults call for. It needs w.mu.
func (w *world) relink(c *client, servers []*server) {
	for _, s := range servers {
		toServer := w.healthy(c.machine, s)
		toClient := toServer
		for _, f := range s.faults {
			if f.impair != nil && f.to == forever && f.strikes(c) {
				f.impair(&toServer, &toClient)
			}
		}
		w.net.SetLink(c.name, s.name, toServer)
		w.net.SetLink(s.name, c.name, toClient)
	}
}

// kill stops the server. It comes back empty.
func (s *server) kill() (restart func()) { return s.stop("kill", hinders|stops|empties) }

// killWarm stops the server. It comes back with its items, as under -e.
func (s *server) killWarm() (restart func()) { return s.stop("warm kill", hinders|stops) }

func (s *server) stop(name string, h harm) (restart func()) {
	end, old := s.world.begin(&fault{name: name, harm: h, servers: []*server{s}}), s.process()
	old.Close()
	if h&empties != 0 {
		old = nil
	}
	return func() {
		s.start(old)
		end()
	}
}

// freeze acts like SIGSTOP.
func (s *server) freeze() (thaw func()) {
	end, process := s.world.begin(&fault{name: "freeze", harm: hinders, servers: []*server{s}}), s.process()
	process.Freeze()
	return func() {
		process.Thaw()
		end()
	}
}

// evict drops one key of the namespace.
func (s *server) evict(key string) {
	if s.process().Remove(namespace + key) {
		s.noteEviction(namespace + key)
	}
}

func (s *server) noteEviction(stored string) {
	w := s.world
	if name, ok := strings.CutPrefix(stored, namespace+"~hr~"); ok && !strings.HasPrefix(name, "note") {
		w.begin(&fault{name: "eviction of ~hr~" + name, harm: evicts, servers: []*server{s}, record: "~hr~" + name})()
	} else if !strings.HasPrefix(stored, churnPrefix) {
		w.mu.Lock()
		defer w.mu.Unlock()
		s.evictions[stored] = append(s.evictions[stored], w.now())
	}
}

// evictRecords drops the items that the clients keep for themselves, such as the
// journal, if chosen says so. Each has its own slab class, and can go alone.
func (s *server) evictRecords(chosen func(key string) bool) {
	for _, item := range s.process().Items() {
		if name, ok := strings.CutPrefix(item.Key, namespace); ok && strings.HasPrefix(name, "~hr~") && chosen(name) {
			s.evict(name)
		}
	}
}

const churnPrefix = "next:"

// churn has another program store some values of one size, and read each twice.
// On a full server that evicts the items of about that size, even those in use.
// The server must be answering.
func (s *server) churn(size, count int) {
	w := s.world
	conn, err := w.net.Host(neighbourHost).Dial(ctx, "tcp", s.addr())
	w.must(err)
	defer conn.Close()
	var replies sync.WaitGroup
	defer replies.Wait()
	replies.Go(func() { _, _ = io.Copy(io.Discard, conn) }) // they say nothing that matters
	value := make([]byte, size)
	for n := range count {
		_, err := fmt.Fprintf(conn, "ms %[1]s %[2]d q\r\n%[3]s\r\nmg %[1]s s\r\nmg %[1]s s\r\n", fmt.Sprint(churnPrefix, int64(w.now()), ":", n), size, value)
		w.must(err)
	}
	w.must(conn.(*memnet.Conn).CloseWrite())
}

// links are those between some machines and some servers. Each method starts a
// fault, and returns what ends it. Faults may overlap.
type links struct {
	world    *world
	machines []string
	servers  []*server
}

// links returns those of the client's machine.
func (c *client) links(servers ...*server) links {
	return links{c.world, []string{c.machine}, servers}
}

// links returns those of every machine.
func (w *world) links(servers ...*server) links { return links{w, nil, servers} }

func (l links) begin(name string, h harm, impair func(toServer, toClient *memnet.Link)) (heal func()) {
	return l.world.begin(&fault{name: name, harm: h, servers: l.servers, machines: l.machines, impair: impair})
}

// cut resets connections and refuses new ones.
func (l links) cut() (heal func()) {
	return l.begin("cut", hinders, func(toServer, _ *memnet.Link) { toServer.Reject = true })
}

// blackHole lets nothing through, either way.
func (l links) blackHole() (heal func()) {
	return l.begin("black hole", hinders, func(toServer, toClient *memnet.Link) { toServer.Drop, toClient.Drop = true, true })
}

func (l links) dropRequests() (heal func()) {
	return l.begin("drop of requests", hinders, func(toServer, _ *memnet.Link) { toServer.Drop = true })
}

func (l links) dropReplies() (heal func()) {
	return l.begin("drop of replies", hinders, func(_, toClient *memnet.Link) { toClient.Drop = true })
}

// delay holds up requests, which is the direction that can reorder writes.
func (l links) delay(d time.Duration) (heal func()) {
	h := hinders
	if d < shortDelay {
		h = 0
	}
	return l.begin(fmt.Sprint("delay of ", d.Round(us)), h, func(toServer, _ *memnet.Link) { toServer.Delay = max(toServer.Delay, d) })
}

// delayReplies holds up the answers to requests that the server has run.
func (l links) delayReplies(d time.Duration) (heal func()) {
	return l.begin(fmt.Sprint("delay of replies by ", d), hinders, func(_, toClient *memnet.Link) { toClient.Delay = max(toClient.Delay, d) })
}

// lose makes a share of the packets need sending again.
func (l links) lose(share float64) (heal func()) {
	return l.begin(fmt.Sprintf("loss of %.0f%%", 100*share), hinders, func(toServer, toClient *memnet.Link) { toServer.Loss, toClient.Loss = share, share })
}

func (l links) throttle(bytesPerSecond int) (heal func()) {
	return l.begin(fmt.Sprintf("limit of %d B/s", bytesPerSecond), hinders, func(toServer, toClient *memnet.Link) {
		toServer.Bandwidth, toClient.Bandwidth = bytesPerSecond, bytesPerSecond
	})
}
