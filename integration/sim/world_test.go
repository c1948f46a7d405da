//go:build go1.25

package sim_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	syncatomic "sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
	"github.com/highread-go/memcache/internal/testbed/race"
)

const (
	us, ms, second = time.Microsecond, time.Millisecond, time.Second

	namespace = "app:"
	// neighbourHost runs another program, whose traffic is not watched.
	neighbourHost = "neighbour"

	// noServers is the size of a cluster that is left out, since zero means two.
	noServers = -1
)

var ctx = context.Background()

// A setup describes a world. The zero value has 2+2 servers.
type setup struct {
	seed        uint64
	alpha, beta int
	args        []string // memcached's
	// healthy gives the link between a machine and a server, the same both ways.
	// The default is about 200 µs.
	healthy func(machine string, s *server) memnet.Link
	// unwatched saves the cost of the wire: meter and record then see nothing.
	unwatched bool
}

// A world is servers, clients and the network between them. Its methods are safe
// for concurrent use, and its times count from its start.
type world struct {
	setup
	t       *testing.T
	began   time.Time
	net     *memnet.Network
	wire    wire
	a, b    []*server // the clusters
	servers []*server // both
	hearer  syncatomic.Pointer[func(*server, memserver.Exchange)]

	mu      sync.Mutex // never held while calling a client or waiting
	clients []*client  // all that there have been
	faults  []*fault
	lives   map[string]int // how many clients each machine has had
}

// simulate runs script in a new world, and fails if that leaves a goroutine behind.
// Only one world can exist at a time.
func simulate(t *testing.T, s setup, script func(*world)) {
	t.Helper()
	if s.seed == 0 { // the seeds are enough for the race detector
		race.Skip(t)
	}
	// With one processor, the goroutines that an event wakes run in a fixed order.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer random.Repeat(s.seed)()
	synctest.Test(t, func(t *testing.T) {
		w := &world{setup: s, t: t, began: time.Now(), net: &memnet.Network{Seed: s.seed}, lives: map[string]int{}}
		if w.healthy == nil {
			w.healthy = func(string, *server) memnet.Link { return memnet.Link{Delay: 190 * us, Jitter: 20 * us} }
		}
		defer w.close()
		for n := range cmp.Or(s.alpha, 2) {
			w.a = append(w.a, w.newServer(fmt.Sprint("a", n+1)))
		}
		for n := range cmp.Or(s.beta, 2) {
			w.b = append(w.b, w.newServer(fmt.Sprint("b", n+1)))
		}
		script(w)
	})
}

func (w *world) now() time.Duration { return time.Since(w.began) }

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) close() {
	for _, c := range w.running() {
		c.exit()
	}
	for _, s := range w.servers {
		s.process().Close()
	}
	time.Sleep(time.Minute) // for goroutines that are on their way out
}

// A server is a memcached, through all of its restarts.
type server struct {
	world *world
	name  string

	// These need world.mu.
	run      *memserver.Server
	runs     int64
	faults   []*fault
	absences []span // from a list that some client may have
	// evictions has the times at which it dropped each key, except the clients' records, which are faults.
	evictions map[string][]time.Duration
}

func (s *server) String() string { return s.name }

func (w *world) newServer(name string) *server {
	s := &server{world: w, name: name, evictions: map[string][]time.Duration{}}
	w.servers = append(w.servers, s)
	s.start(nil)
	return s
}

func (s *server) addr() string { return s.name + ":11211" }

// start runs the server, with the items of an earlier run if that is not nil.
func (s *server) start(resume *memserver.Server) {
	w := s.world
	listener, err := w.net.Listen(s.addr())
	w.must(err)
	w.mu.Lock()
	defer w.mu.Unlock()
	s.runs++
	s.run, err = memserver.Options{
		PID: s.runs, Phase: random.N(second), Resume: resume, Evicted: s.noteEviction,
		Trace: s.trace,
	}.Serve(listener, w.args...)
	w.must(err)
}

func (s *server) trace(e memserver.Exchange) {
	w := s.world
	if !w.unwatched {
		w.wire.note(w.now(), s, e)
	}
	if hear := w.hearer.Load(); hear != nil {
		(*hear)(s, e)
	}
}

// overhear shows hear each request as a server runs it, until stop. It must not block or call the server.
func (w *world) overhear(hear func(*server, memserver.Exchange)) (stop func()) {
	w.hearer.Store(&hear)
	return func() { w.hearer.Store(nil) }
}

// process returns the server's latest run.
func (s *server) process() *memserver.Server {
	s.world.mu.Lock()
	defer s.world.mu.Unlock()
	return s.run
}

// peek returns what the server holds under a key of the namespace.
func (s *server) peek(key string) (memserver.Item, bool) { return s.process().Peek(namespace + key) }

func addrs(servers []*server) (list []string) {
	for _, s := range servers {
		list = append(list, s.addr())
	}
	return list
}

func (w *world) serverOf(id highread.ServerID) *server {
	return w.servers[slices.IndexFunc(w.servers, func(s *server) bool { return s.addr() == id.Addr })]
}

// A client is one process with a highread.Client. Faults of links belong to its
// machine, and pass to the next client there.
type client struct {
	*highread.Client
	world    *world
	machine  string
	name     string // its host on the network
	readOnly bool

	// These need world.mu.
	ended    time.Duration // when it began to exit, or crashed
	closed   time.Duration // when its Close returned, or zero
	crashed  bool
	outages  []outage
	calledAt []time.Duration
}

// An outage is a time for which a client had a server marked down.
type outage struct {
	span
	server *server
}

func (c *client) String() string { return c.name }

// client starts a client on a machine. Its configuration is the default but for
// the namespace, and for backoff, whose jitter no seed could decide.
func (w *world) client(machine string, configure ...func(*highread.Config)) *client {
	c := &client{world: w, machine: machine, name: machine, ended: forever}
	w.mu.Lock()
	if w.lives[machine]++; w.lives[machine] > 1 {
		c.name = fmt.Sprint(machine, ".", w.lives[machine])
	}
	w.mu.Unlock()
	config := highread.Config{
		Alpha: addrs(w.a), Beta: addrs(w.b), Namespace: namespace, Dial: w.net.Host(c.name).Dial,
		Backoff: backoff.Policy{Initial: 80*ms + random.N(40*ms), Jitter: -1},
		Logger:  slog.New(slog.DiscardHandler),
		Hooks:   highread.Hooks{OnStateChange: c.noteChange},
	}
	for _, edit := range configure {
		edit(&config)
	}
	var err error
	c.Client, err = highread.New(config)
	w.must(err)
	c.readOnly = config.ReadOnly

	w.mu.Lock()
	defer w.mu.Unlock()
	w.clients = append(w.clients, c)
	w.relink(c, w.servers)
	return c
}

func (c *client) noteChange(change highread.StateChange) {
	w := c.world
	s := w.serverOf(change.Server)
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range c.outages {
		if o := &c.outages[i]; o.server == s {
			o.to = min(o.to, w.now())
		}
	}
	if !change.Up {
		c.outages = append(c.outages, outage{span{w.now(), forever}, s})
	}
}

// running returns the clients that have not ended.
func (w *world) running() []*client {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.clients), func(c *client) bool { return c.ended != forever })
}

// exit closes the client, which finishes its writes.
func (c *client) exit() { c.end(false) }

// crash stops the client dead: nothing more of its reaches a server.
func (c *client) crash() { c.end(true) }

func (c *client) end(crash bool) {
	w := c.world
	w.mu.Lock()
	if c.ended == forever {
		c.ended, c.crashed = w.now(), crash
	}
	w.mu.Unlock()
	if crash {
		w.net.Host(c.name).Crash()
	}
	c.Close()
	w.mu.Lock()
	defer w.mu.Unlock()
	c.closed = cmp.Or(c.closed, w.now())
}

// copies returns the servers that hold a key, the leader first.
func (c *client) copies(key string) (servers []*server) {
	ids, _ := c.Locate(key) // a closed client has none
	for _, id := range ids {
		servers = append(servers, c.world.serverOf(id))
	}
	return servers
}
