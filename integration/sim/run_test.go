//go:build go1.25

package sim_test

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

const (
	// stormLength is how long faults keep beginning.
	stormLength = 10 * second
	// Hot keys are few enough for writers to race. Cold ones are many enough for
	// a stale copy to last until its server is back.
	hotKeys, coldKeys, atomicKeys, keptKeys = 4, 60, 6, 30

	keptFlags, keptTTL = 7, time.Hour
	neighboursKey      = "other:key"
)

// dice are a stream of choices. Each part of a run has its own, so that none
// depends on what the client did.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func (d dice) fork() dice { return newDice(d.Uint64()) }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between is to the nanosecond, so that no two events share an instant.
func (d dice) between(low, high time.Duration) time.Duration {
	return low + time.Duration(d.Int64N(int64(high-low)))
}

func (d dice) around(mean time.Duration) time.Duration {
	return time.Duration(d.ExpFloat64()*float64(mean)) + 1
}

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

// some returns n of all, in any order.
func some[T any](d dice, all []T, n int) []T {
	all = slices.Clone(all)
	d.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all[:min(n, len(all))]
}

// A run is one seed's world, workload and history.
type run struct {
	*world
	kinds   []*kind
	victims []*server // of the faults that pick their servers
	keys    []*key
	byName  map[string]*key
	byUse   map[string][]*key
	tasks   sync.WaitGroup // calls, and clients on their way out

	// These need world.mu.
	machines   []*machine
	lists      [2][]*server     // that a new client gets
	engaged    map[*server]bool // by a fault of its process
	rollouts   []*rollout       // the first is the list that the run begins with
	born       map[*client]time.Duration
	listed     map[*client][]adoption
	striking   map[*kind]bool
	strikes    int // one may make several faults, as a flap does
	turns      int
	operations int // one on several keys counts once
	problems   []problem

	messages []message
	stormy   span // while faults and the full workload go on
	endedAt  time.Duration

	// These are for judging.
	*ledger
	byHost    map[string]*client
	callsOf   map[*client][]*call
	knownGaps map[route][]span
	excused   map[limit]int // how often each limit was needed

}

// A rollout is a list of servers that comes into use.
type rollout struct {
	began   time.Duration
	written time.Duration // when the first write with it returned
	item    string        // that holds it on a server
	copies  map[*key][]*server
}

// An adoption is a client's taking up of a list.
type adoption struct {
	at time.Duration
	*rollout
}

// rolloutOf returns the list that a client had at some time.
func (r *run) rolloutOf(c *client, at time.Duration) *rollout {
	found := r.rollouts[0]
	for i, a := range r.listed[c] {
		if i == 0 || a.at <= at {
			found = a.rollout
		}
	}
	return found
}

// roll makes a list the one that new clients get.
func (r *run) roll(alpha, beta []*server) *rollout {
	c := r.client("locator", func(config *highread.Config) { config.Alpha, config.Beta = addrs(alpha), addrs(beta) })
	defer c.exit()
	o := &rollout{began: r.now(), written: forever, item: itemOf(alpha, beta), copies: map[*key][]*server{}}
	for _, k := range r.keys {
		o.copies[k] = c.copies(k.name)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lists, r.rollouts = [2][]*server{alpha, beta}, append(r.rollouts, o)
	return o
}

// A machine runs one client after another.
type machine struct {
	name      string
	client    *client
	prefer    highread.Cluster
	readOnly  bool
	idleUntil time.Duration
}

// runSeed simulates a seed with some of the given kinds of fault, and judges the history.
func runSeed(t *testing.T, seed uint64, kinds []*kind) *run {
	d := newDice(seed)
	r := &run{
		byName: map[string]*key{}, byUse: map[string][]*key{}, born: map[*client]time.Duration{},
		listed:  map[*client][]adoption{},
		engaged: map[*server]bool{}, striking: map[*kind]bool{},
		byHost: map[string]*client{}, callsOf: map[*client][]*call{}, knownGaps: map[route][]span{}, excused: map[limit]int{},
		kinds: chooseKinds(d.fork(), kinds),
	}
	s := setup{seed: seed, alpha: pick(d, 2, 2, 2, 3, 3, 4), beta: pick(d, 2, 2, 2, 3, 3, 4), args: []string{"-m", "64"}}
	for _, k := range r.kinds {
		s.args = append(s.args, k.args...)
	}
	s.healthy = func(machine string, s *server) memnet.Link {
		distance := time.Duration(xxhash.Sum64String(fmt.Sprint(seed, machine, s)) % uint64(600*us))
		return memnet.Link{Delay: 30*us + distance, Jitter: 300 * us}
	}
	simulate(t, s, func(w *world) {
		r.world, r.ledger = w, newLedger(r.byName)
		w.wire.tap = r.overhear
		r.play(d)
		r.endedAt = w.now()
		for _, k := range r.keys {
			k.final = valuesOf(k, w.servers)
		}
	})
	r.judge()
	return r
}

// overhear keeps the ledger, and the messages for a timeline. Only a replay needs the polls, which are most of them.
func (r *run) overhear(now time.Duration, client string, s *server, e memserver.Exchange) {
	const kept = 400
	if changed, aboutKey := r.note(now, client, s, e); changed || *seedFlag != 0 || aboutKey && *readersFlag == 0 {
		r.messages = append(r.messages, message{now, client, s, string(e.Request[:min(len(e.Request), kept)]), string(e.Reply[:min(len(e.Reply), kept)])})
	}
}

func (r *run) play(d dice) {
	r.populate(d.fork())
	// Three victims leave every key a copy. More reach the limits of the promises.
	r.victims = some(d, r.servers, pick(d, 1, 2, 2, 3, 3, 3, len(r.servers)))
	r.stormy.from = r.now()
	stopWork := r.work(d.fork())
	stopHabits := r.habits(d.fork())
	storm := d.fork()
	stopReaders := r.readers(d.fork())
	r.storm(storm)
	time.Sleep(3 * second) // hints are delivered under traffic
	r.stormy.to = r.now()
	stopWork()
	stopReaders()
	r.wake(r.machines...)
	recovered := r.awaitRecovery()
	stopHabits()
	r.tasks.Wait()
	if recovered && r.awaitRecovery() {
		r.checkHealing()
		r.checkBackground()
	}
	r.checkNeighbour()
}

// populate makes the keys and the clients, and gives most keys a value.
func (r *run) populate(d dice) {
	add := func(group string, count int, u use) {
		for n := range count {
			k := &key{name: fmt.Sprintf("%s%02d", group, n), use: u}
			if u != atomic {
				k.padding = pick(d, 0, 0, 0, 0, 0, 0, 200, 3000)
			}
			r.keys, r.byName[k.name], r.byUse[group] = append(r.keys, k), k, append(r.byUse[group], k)
		}
	}
	add("hot", hotKeys, plain)
	add("cold", coldKeys, plain)
	add("atom", atomicKeys, atomic)
	add("kept", keptKeys, kept)
	r.byUse["cold"][0].padding = 70_000 // large values have a connection of their own

	count := 2 + d.IntN(7)
	if d.oneIn(20) {
		count = pick(d, 20, 20, 20, 40, 40, 200)
	}
	count = cmp.Or(*clientsFlag, count)
	r.roll(r.a, r.b)
	for n := range count {
		m := &machine{name: fmt.Sprint("c", n+1), prefer: pick(d, "", "", "", "", highread.Alpha, highread.Beta), readOnly: n > 1 && d.oneIn(10)}
		r.machines = append(r.machines, m)
		r.replace(m)
	}
	for _, s := range r.servers {
		_, err := s.process().Plant(memserver.Item{Key: neighboursKey, Value: []byte("theirs")})
		r.must(err)
	}
	for _, k := range r.keys {
		if t := r.newTurn(d, r.machines[0].client, k); k.use == kept {
			t.set("Set", keptTTL, highread.WithFlags(keptFlags))
		} else if k.use == plain {
			t.set("Set", 0)
		}
	}
}

// replace starts a new client on a machine, and returns the one before it.
func (r *run) replace(m *machine) (old *client) {
	var c *client
	var list *rollout
	c = r.client(m.name, func(config *highread.Config) {
		r.mu.Lock()
		defer r.mu.Unlock()
		config.Alpha, config.Beta = addrs(r.lists[0]), addrs(r.lists[1])
		list = r.rollouts[len(r.rollouts)-1]
		config.Prefer, config.ReadOnly = m.prefer, m.readOnly
		config.Hooks.OnError = func(hidden highread.HiddenError) { r.noteHidden(c, hidden) }
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	old, m.client = m.client, c
	r.born[c], r.listed[c] = r.now(), []adoption{{r.now(), list}}
	return old
}

// clientOn returns the machine's client, and whether it is in use.
func (r *run) clientOn(m *machine) (*client, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return m.client, r.now() >= m.idleUntil
}

// noteHidden gives an error that no caller sees to the client's unfinished writes to its key.
func (r *run) noteHidden(c *client, hidden highread.HiddenError) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if k := r.byName[hidden.Key]; k != nil {
		for _, write := range k.writes {
			if write.client == c && write.to == forever {
				write.err = hidden.Err
			}
		}
	}
}

// copiesOf returns the servers on which a client's list now puts a key.
func (r *run) copiesOf(c *client, k *key) []*server {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.rolloutOf(c, r.now()).copies[k]
}

func (r *run) newTurn(d dice, c *client, k *key) *turn {
	t := &turn{run: r, client: c, key: k, chance: time.Duration(d.Int64())}
	for range 3 {
		t.others = append(t.others, pick(d, r.byUse["cold"]...))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.turns++
	t.number = 10 * r.turns // counters step by one
	return t
}

// start begins any command on a key after a delay, unless the machine is idle.
func (r *run) start(d dice, m *machine, k *key, write bool, delay time.Duration) {
	menu := readCommands
	if write && !m.readOnly && k.use == plain {
		menu = plainCommands
	} else if write && !m.readOnly && k.use == atomic {
		menu = atomicCommands
	}
	total := 0
	for _, c := range menu {
		total += c.weight
	}
	for n := d.IntN(total); n >= menu[0].weight; menu = menu[1:] {
		n -= menu[0].weight
	}
	r.startCommand(d, m, k, menu[0].do, delay)
}

func (r *run) startCommand(d dice, m *machine, k *key, do func(*turn), delay time.Duration) {
	t := r.newTurn(d, nil, k)
	r.tasks.Go(func() {
		time.Sleep(delay)
		var inUse bool
		if t.client, inUse = r.clientOn(m); inUse {
			do(t)
		}
	})
}

// repeat calls step after each pause, until it is stopped.
func (r *run) repeat(pause time.Duration, step func()) (stop func()) {
	return r.repeatAfter(func() time.Duration { return pause }, step)
}

func (r *run) repeatAfter(pause func() time.Duration, step func()) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-time.After(pause()):
				step()
			case <-quit:
				return
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}

// work starts calls on a schedule, whether or not earlier ones have returned.
// Now and then several clients go for one key within a few round trips.
func (r *run) work(d dice) (stop func()) {
	gap := pick(d, 6*ms, 15*ms, 15*ms, 40*ms)
	if len(r.machines) > 10 {
		gap = 40 * ms // a crowd is costly enough with its polls
	}
	gap /= time.Duration(*loadFlag)
	writes := pick(d, 0.1, 0.3, 0.3, 0.5)
	return r.repeatAfter(func() time.Duration { return d.around(gap) }, func() {
		k := pick(d, r.byUse[pick(d, "hot", "hot", "cold", "cold", "cold", "atom", "kept")]...)
		if !d.oneIn(12) {
			r.start(d, pick(d, r.machines...), k, d.Float64() < writes, 0)
			return
		}
		for range 2 + d.IntN(5) {
			r.start(d, pick(d, r.machines...), k, d.oneIn(2), d.between(0, 3*ms))
		}
	})
}

// readers gives half of the seeds some callers that read without a pause. The
// other half keep the clients that are seldom used.
func (r *run) readers(d dice) (stop func()) {
	running, cancel := context.WithCancel(ctx)
	small := slices.DeleteFunc(slices.Clone(r.keys), func(k *key) bool { return k.padding > 10*kib })
	for range *readersFlag * d.IntN(2) {
		d := d.fork()
		r.tasks.Go(func() {
			for running.Err() == nil {
				began := r.now()
				if c, inUse := r.clientOn(pick(d, r.machines...)); inUse {
					(&turn{run: r, client: c, key: pick(d, small...)}).get()
				}
				if r.now() == began {
					time.Sleep(d.between(ms, 10*ms))
				}
			}
		})
	}
	return cancel
}

// awaitRecovery keeps every client in use until none has anything against a server.
func (r *run) awaitRecovery() bool {
	const patience = time.Minute // twice the longest backoff
	d, calm := newDice(r.seed), 0
	for deadline := r.now() + patience; r.now() < deadline; {
		for _, m := range r.machines {
			r.start(d, m, pick(d, r.byUse["kept"]...), false, d.between(0, 400*ms))
		}
		// A list of servers that nobody has written with gets no work done.
		if deadline-r.now() < patience/2 {
			r.start(d, r.machines[0], r.byUse["hot"][0], true, 0)
		}
		time.Sleep(500*ms + 1)
		if calm++; r.complaints() != "" {
			calm = 0
		}
		if calm == 3 {
			return true
		}
	}
	r.report(problem{promise: 6, text: "the fleet has not recovered, a minute after the last fault: " + r.complaints()})
	return false
}

// complaints says what the first client that has anything against a server has. It can only fail a seed, and excuses nothing.
func (r *run) complaints() string {
	for _, c := range r.running() {
		for _, h := range c.Health() {
			if doubtful(h) || len(c.Lists()) > 1 {
				return fmt.Sprintf("%v (read-only: %t) has %v with Up %t, PendingHints %d, NeedsCleaning %t, CleaningErr %v, lists %+v",
					c, c.readOnly, r.serverOf(h.Server), h.Up, h.PendingHints, h.NeedsCleaning || h.Refilling, h.CleaningErr, c.Lists())
			}
		}
	}
	return ""
}

func doubtful(h highread.ServerHealth) bool {
	return !h.Up || h.PendingHints > 0 || h.NeedsCleaning || h.Refilling
}

func (r *run) report(p problem) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.problems = append(r.problems, p)
}
