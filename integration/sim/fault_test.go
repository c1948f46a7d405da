package sim_test

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// forever is later than any time, and can still be added to.
const forever time.Duration = math.MaxInt64 / 2

// A span is a stretch of a world's time.
type span struct{ from, to time.Duration }

func (s span) overlaps(other span) bool { return s.from <= other.to && other.from <= s.to }

// harm is what a fault does, as far as the promises care. Zero is a short delay.
type harm int

const (
	hinders harm = 1 << iota // requests may fail, or wait for long
	stops                    // the process is gone
	empties                  // and so is all that it held
	evicts                   // items may be dropped
	moves                    // keys change servers
)

// A fault is something that went wrong with some servers, for some machines or for all.
type fault struct {
	span
	name     string
	harm     harm
	servers  []*server
	machines []string // nil for all
	key      string   // if it concerns only one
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
	s.world.begin(&fault{name: "eviction of " + key, harm: evicts, servers: []*server{s}, key: key})()
	s.process().Remove(namespace + key)
}

// churn stores a neighbour's values of one size, as many as make up total bytes.
// On a full server that evicts the items of about that size.
func (s *server) churn(size, total int) {
	w := s.world
	w.begin(&fault{name: fmt.Sprintf("churn of %d-byte values", size), harm: evicts, servers: []*server{s}})()
	process, value, prefix := s.process(), make([]byte, size), fmt.Sprint("next:", int64(w.now()), ":", size, ":")
	for n := range total/(size+len(prefix)+56) + 1 {
		_, _ = process.Plant(memserver.Item{Key: fmt.Sprint(prefix, n), Value: value}) // a refusal is the neighbour's problem
	}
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
	if d < 10*ms {
		h = 0
	}
	return l.begin(fmt.Sprint("delay of ", d.Round(us)), h, func(toServer, _ *memnet.Link) { toServer.Delay = max(toServer.Delay, d) })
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
