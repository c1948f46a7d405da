//go:build go1.25

package sim_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/highread-go/memcache/highread"
)

// A kind is one way for things to go wrong.
type kind struct {
	name string
	// strike makes one fault, and returns when it is over. It is chosen by weight.
	strike func(*run, dice)
	weight int
	alone  bool // one does not begin while another lasts
	// habit, in place of strike, goes on until the fleet has recovered.
	habit func(*run, dice) (stop func())
	// rarity is one in how many seeds have the kind. The default is 2.
	rarity int
	args   []string // for the servers
}

var allKinds = []*kind{
	{name: "kill", weight: 4, strike: onProcess((*server).kill)},
	{name: "warm-restart", weight: 2, strike: onProcess((*server).killWarm)},
	{name: "freeze", weight: 4, strike: onProcess((*server).freeze)},
	{name: "cut", weight: 4, strike: onLinks(links.cut)},
	{name: "black-hole", weight: 4, strike: onLinks(links.blackHole)},
	{name: "drop-requests", weight: 2, strike: onLinks(links.dropRequests)},
	{name: "drop-replies", weight: 2, strike: onLinks(links.dropReplies)},
	{name: "flap", weight: 1, strike: flap},
	{name: "delay", weight: 3, strike: func(r *run, d dice) { lasting(d, r.someLinks(d, r.servers).delay(d.between(ms, 9*ms))) }},
	// Longer, and a lost packet would be held for more than the second that the promises allow.
	{name: "slow", weight: 2, strike: func(r *run, d dice) { lasting(d, r.someLinks(d, r.victims).delay(d.between(20*ms, 700*ms))) }},
	{name: "loss", weight: 1, strike: func(r *run, d dice) { lasting(d, r.someLinks(d, r.victims).lose(pick(d, 0.02, 0.2))) }},
	{name: "bandwidth", weight: 2, strike: func(r *run, d dice) { lasting(d, r.someLinks(d, r.victims).throttle(pick(d, 2<<10, 100<<10))) }},
	{name: "zone-split", weight: 1, rarity: 5, strike: splitZones},
	{name: "lose-copy", weight: 3, strike: loseCopy},
	{name: "repair-race", weight: 4, strike: raceRepairs},
	{name: "hint-race", weight: 1, strike: raceHints, alone: true},
	{name: "idle", weight: 2, strike: idle},
	{name: "exit", weight: 2, strike: func(r *run, d dice) { r.replace(pick(d, r.machines...)).exit() }},
	{name: "crash", weight: 2, strike: crash},
	{name: "flush", weight: 1, rarity: 8, strike: flush},
	{name: "sweep", weight: 1, rarity: 5, strike: sweep, alone: true},

	// With -n, small items share a class that a few hundred of them fill.
	{name: "neighbour", weight: 2, strike: neighbour, args: []string{"-m", "2", "-n", "4000"}},
	{name: "lose-records", weight: 2, strike: loseRecords},
	{name: "rolling-restart", weight: 1, strike: restartInTurn, alone: true},
	{name: "short-lived", habit: liveBriefly},
	{name: "flood", weight: 1, rarity: 8, strike: flood},
	{name: "new-list", weight: 1, strike: changeList, alone: true},
}

// parseKinds reads a list of names. "all" stands for all.
func parseKinds(list string) ([]*kind, error) {
	names := strings.Split(list, ",")
	for _, name := range names {
		if name != "all" && !slices.ContainsFunc(allKinds, func(k *kind) bool { return k.name == name }) {
			return nil, fmt.Errorf("no kind of fault is called %q", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(allKinds), func(k *kind) bool {
		return !slices.Contains(names, k.name) && !slices.Contains(names, "all")
	}), nil
}

// chooseKinds leaves some kinds out of each seed, since one fault can hide what
// another would show. A short list is kept whole.
func chooseKinds(d dice, from []*kind) (chosen []*kind) {
	for _, k := range from {
		if d.oneIn(max(k.rarity, 2)) || len(from) <= 4 {
			chosen = append(chosen, k)
		}
	}
	return chosen
}

// storm makes faults, which overlap, and returns when all are over.
func (r *run) storm(d dice) {
	var menu []*kind
	for _, k := range r.kinds {
		menu = append(menu, slices.Repeat([]*kind{k}, k.weight)...)
	}
	var faults sync.WaitGroup
	gap := pick(d, 150*ms, 400*ms, second)
	for end := r.now() + stormLength; r.now() < end; time.Sleep(d.around(gap)) {
		if len(menu) > 0 {
			k, own := pick(d, menu...), d.fork()
			faults.Go(func() { r.strike(k, own) })
		}
	}
	faults.Wait()
}

func (r *run) strike(k *kind, d dice) {
	r.mu.Lock()
	blocked := k.alone && r.striking[k]
	if !blocked {
		r.striking[k] = true
		r.strikes++
	}
	r.mu.Unlock()
	if blocked {
		return
	}
	k.strike(r, d)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.striking[k] = false
}

func (r *run) habits(d dice) (stop func()) {
	var stops []func()
	for _, k := range r.kinds {
		if k.habit != nil {
			stops = append(stops, k.habit(r, d.fork()))
		}
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

// lasting ends a fault after a while: within a timeout, or after several.
func lasting(d dice, end func()) {
	time.Sleep(d.between(ms, pick(d, 100*ms, 700*ms, 2*second, 5*second)))
	end()
}

// engage runs do, unless another fault has the server's process.
func (r *run) engage(s *server, do func()) {
	set := func(engaged bool) (was bool) {
		r.mu.Lock()
		defer r.mu.Unlock()
		was, r.engaged[s] = r.engaged[s], engaged
		return was
	}
	if !set(true) {
		do()
		set(false)
	}
}

func onProcess(begin func(*server) func()) func(*run, dice) {
	return func(r *run, d dice) {
		s := pick(d, r.victims...)
		r.engage(s, func() { lasting(d, begin(s)) })
	}
}

func onLinks(begin func(links) func()) func(*run, dice) {
	return func(r *run, d dice) { lasting(d, begin(r.someLinks(d, r.victims))) }
}

// someLinks returns those from one machine, several or all to one or two servers.
func (r *run) someLinks(d dice, servers []*server) links {
	l := r.links(some(d, servers, pick(d, 1, 1, 2))...)
	if !d.oneIn(3) {
		l.machines = names(some(d, r.machines, pick(d, 1, 1, 1+len(r.machines)/2)))
	}
	return l
}

func names(machines []*machine) (list []string) {
	for _, m := range machines {
		list = append(list, m.name)
	}
	return list
}

func flap(r *run, d dice) {
	l, begin := r.someLinks(d, r.victims), pick(d, links.cut, links.blackHole)
	for range 3 + d.IntN(4) {
		heal := begin(l)
		time.Sleep(d.between(ms, 600*ms))
		heal()
		time.Sleep(d.between(ms, 300*ms))
	}
}

// splitZones leaves each client with one cluster.
func splitZones(r *run, d dice) {
	all, begin := names(some(d, r.machines, len(r.machines))), pick(d, links.cut, links.blackHole)
	healOne, healOther := begin(links{r.world, all[:len(all)/2], r.a}), begin(links{r.world, all[len(all)/2:], r.b})
	lasting(d, healOne)
	healOther()
}

// loseCopy evicts one copy of a key, and has its repair race with other commands.
func loseCopy(r *run, d dice) {
	k := pick(d, r.byUse[pick(d, "cold", "cold", "atom", "kept")]...)
	c, _ := r.clientOn(r.machines[0])
	pick(d, r.copiesOf(c, k)...).evict(k.name)
	for n := range 6 {
		r.start(d, pick(d, r.machines...), k, n < 2, d.between(0, 4*ms))
	}
}

// raceRepairs has a few keys read by one client while another deletes them, with
// a brief delay on one link, and often with a copy lost. Chance alone seldom
// fits a whole Delete between two steps of a repair.
func raceRepairs(r *run, d dice) {
	for range 4 {
		k, deleter := pick(d, r.byUse["cold"]...), d.IntN(2)
		writer, reader := r.machines[deleter], r.machines[1-deleter]
		c, _ := r.clientOn(writer)
		copies := r.copiesOf(c, k)
		slow, s := pick(d, writer, reader), pick(d, copies...)
		if slow == reader {
			s.evict(k.name)
		}
		for n := range 4 {
			r.startCommand(d, reader, k, (*turn).get, time.Duration(n)*ms+d.between(0, ms))
		}
		r.startCommand(d, writer, k, (*turn).delete, d.between(0, 8*ms))
		r.startCommand(d, writer, k, (*turn).get, d.between(50*ms, 60*ms))
		r.startCommand(d, writer, k, func(t *turn) { t.set("Set", 0) }, d.between(70*ms, 80*ms))
		time.Sleep(d.between(0, 6*ms))
		heal := links{r.world, []string{slow.name}, []*server{s}}.delay(9 * ms)
		time.Sleep(d.between(5*ms, 20*ms))
		heal()
	}
}

// raceHints has a writer that is cut off from one server hint some keys, and hint
// them again one by one while another client settles the first hints. That client
// has rewritten them, so it finds each copy right just as it is about to be wrong.
func raceHints(r *run, d dice) {
	const keys, spread = 24, 700 * ms
	first := d.IntN(2)
	writer, settler, s := r.machines[first], r.machines[1-first], pick(d, r.victims...)
	set := func(t *turn) { t.set("Set", 0) }
	for _, k := range some(d, r.byUse["cold"], keys) {
		r.startCommand(d, writer, k, set, d.between(ms, 20*ms))
		r.startCommand(d, settler, k, set, d.between(100*ms, second))
		r.startCommand(d, writer, k, set, second+d.between(0, spread))
		for range 4 {
			r.startCommand(d, settler, k, (*turn).get, 2*second+spread+d.between(0, 100*ms))
		}
	}
	defer links{r.world, []string{writer.name}, []*server{s}}.cut()()
	time.Sleep(second)
	defer links{r.world, names(r.machines), r.servers}.delay(9 * ms)()
	time.Sleep(spread + 100*ms)
}

// idle leaves one client unused for a while, or all.
func idle(r *run, d dice) {
	r.rest(some(d, r.machines, pick(d, 1, 1, 1, 1, len(r.machines))), d.between(second, 6*second))
}

func (r *run) rest(machines []*machine, length time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range machines {
		m.idleUntil = max(m.idleUntil, r.now()+length)
	}
}

func (r *run) wake(machines ...*machine) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range machines {
		m.idleUntil = 0
	}
}

// crash stops a client in the middle of some writes.
func crash(r *run, d dice) {
	m := pick(d, r.machines...)
	for _, group := range []string{"cold", "cold", "atom"} {
		r.start(d, m, pick(d, r.byUse[group]...), true, d.between(0, ms))
	}
	time.Sleep(d.between(0, 3*ms))
	r.replace(m).crash()
}

func flush(r *run, d dice) {
	c, _ := r.clientOn(r.machines[d.IntN(2)]) // these are never read-only
	r.tasks.Go(r.newTurn(d, c, r.keys[0]).flush)
}

// sweep is an operator's Check with Repair, or Warm, which must be safe under traffic.
func sweep(r *run, d dice) {
	c, _ := r.clientOn(r.machines[0])
	ctx, cancel := context.WithTimeout(ctx, 5*second)
	defer cancel()
	// Either fails if a server is down.
	if d.oneIn(2) {
		_, _ = c.Check(ctx, highread.Repair(), highread.Rate(500))
	} else {
		_, _ = c.Warm(ctx, pick(d, highread.Alpha, highread.Beta), highread.Rate(500))
	}
}

// neighbour churns the smallest slab class of most servers, in part or wholly.
func neighbour(r *run, d dice) {
	for _, s := range some(d, r.servers, len(r.servers)-1) {
		count := pick(d, 200, 800, 800, 800)
		r.engage(s, func() { s.churn(100, count) })
	}
}

func loseRecords(r *run, d dice) {
	spared := d.IntN(3) // of every four
	for _, s := range some(d, r.servers, len(r.servers)-d.IntN(2)) {
		s.evictRecords(func(string) bool { return d.IntN(4) >= spared })
	}
}

// restartInTurn restarts every server empty, as an upgrade does, or all
// but one that is out of reach. That may be in a quiet hour, which a new client ends.
func restartInTurn(r *run, d dice) {
	servers, pause := some(d, r.servers, len(r.servers)), pick(d, 300*ms, 2*second)
	if d.oneIn(2) {
		defer r.links(servers[0]).cut()()
		servers = servers[1:]
		time.Sleep(d.between(0, 3*second))
	}
	if d.oneIn(2) {
		r.rest(r.machines, time.Duration(len(servers))*pause+6*second)
		time.Sleep(2 * second)
		first := pick(d, r.machines...)
		defer r.wake(first)
		defer func() { r.tasks.Go(r.replace(first).exit) }()
	}
	for _, s := range servers {
		r.engage(s, func() {
			restart := s.kill()
			time.Sleep(d.between(10*ms, 200*ms))
			restart()
		})
		time.Sleep(d.between(pause/2, pause))
	}
}

// liveBriefly replaces every client within a second of its start.
func liveBriefly(r *run, d dice) (stop func()) {
	life, next := d.between(300*ms, 950*ms), 0
	return r.repeat(life/time.Duration(len(r.machines)), func() {
		r.tasks.Go(r.replace(r.machines[next%len(r.machines)]).exit)
		next++
	})
}

// flood has a job delete more keys without one cluster than a journal can list.
func flood(r *run, d dice) {
	job := fmt.Sprint("job", d.IntN(1e6))
	defer links{r.world, []string{job}, pick(d, r.a, r.b)}.cut()()
	c := r.client(job)
	defer c.exit()
	keys := make([]string, 8000)
	for n := range keys {
		keys[n] = fmt.Sprint(job, ":", n)
	}
	_ = c.DeleteMulti(ctx, keys) // other faults may fail it
}

// changeList takes a server out of beta or puts it back, on one client after
// another, by a restart or while it runs.
func changeList(r *run, d dice) {
	r.mu.Lock()
	list := r.b
	if len(r.lists[1]) == len(r.b) {
		list = some(d, r.b, len(r.b)-1)
	}
	for _, s := range r.b {
		if !slices.Contains(list, s) {
			s.absences = append(s.absences, span{r.now(), forever})
		} else if !slices.Contains(r.lists[1], s) {
			defer func() { s.absences[len(s.absences)-1].to = r.now() + grace }()
		}
	}
	r.mu.Unlock()
	next := r.roll(r.a, list)
	defer r.begin(&fault{name: fmt.Sprint("change to ", list, " of"), harm: moves, servers: r.b})()
	for _, m := range r.machines {
		time.Sleep(d.around(3 * second / time.Duration(len(r.machines))))
		if c, _ := r.clientOn(m); m.readOnly || d.oneIn(2) {
			r.tasks.Go(r.replace(m).exit)
		} else if c.SetServers(highread.Beta, addrs(list)...) == nil {
			r.mu.Lock()
			r.listed[c] = append(r.listed[c], adoption{r.now(), next})
			r.mu.Unlock()
		}
	}
}
