//go:build go1.25

package sim_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

const (
	// storyWait is enough for every client to learn of a hint, and for one to settle it.
	storyWait = 2 * second
	// storyLongWait outlasts the longest backoff, and the wait for a copy that is down.
	storyLongWait = 40 * second
	// storyGrace is promise 3's second.
	storyGrace = 1050 * ms
	// storyRecovery is what the fleet gets after its faults have ended.
	storyRecovery = 4 * second
	// storyCallGap is short enough for a client to count as in use.
	storyCallGap = 700 * ms

	storyKeyPrefix = "key"
)

// A storyFinding is one harm that a story has done.
type storyFinding struct {
	Harm  storyHarm
	Limit storyLimit
	Words string // the whole story, and how it ends
}

// A storyPlay is one run of a story.
type storyPlay struct {
	*world
	story  shortStory
	state  storyState
	cast   [len(storyClients)]*client
	keys   []string // the last is stored at the start, and then left alone
	fates  map[string]keyFate
	trades storyTrades
	ends   [][]func() // by server, what ends its faults
	// cutsEnd is by client, since its cuts end when it exits.
	cutsEnd  [len(storyClients)][]func()
	values   int // how many writes there have been
	findings []storyFinding
	narrate  func(string) // may be nil
}

// play runs a story on the real client, and returns the first finding of each harm and limit.
func (s shortStory) play(t *testing.T, seed uint64) (findings []storyFinding) {
	// Virtual time stops for good while a goroutine waits for a mutex whose holder is asleep.
	defer time.AfterFunc(*patienceFlag, func() { panic(fmt.Sprintf("%v hangs; GOTRACEBACK=all shows where", s)) }).Stop()
	with := s.setup(seed)
	with.unwatched = true
	simulate(t, with, func(w *world) { findings = s.playIn(w, nil) })
	return findings
}

func (s shortStory) setup(seed uint64) setup {
	with := setup{seed: seed, alpha: s.fleet.alpha, beta: s.fleet.beta}
	if with.beta == 0 {
		with.beta = noServers
	}
	return with
}

func (s shortStory) playIn(w *world, narrate func(string)) []storyFinding {
	p := &storyPlay{world: w, story: s, state: newStoryState(s.fleet), fates: map[string]keyFate{}, ends: make([][]func(), s.fleet.size()), narrate: narrate}
	p.open(len(s.events) > 0 && s.events[0].verb == verbStart)
	for _, e := range s.events {
		p.say("%s", s.fleet.fillIn(storyVerbs[e.verb].sentence, e))
		if err := p.happen(e); err != nil {
			p.find(harmRefused, limitNone, fmt.Sprintf("%s's write fails.", storyClients[e.client]))
			p.say("%v", err)
			return p.findings // nothing says what the keys should now hold
		}
	}
	p.finish()
	return p.findings
}

func (p *storyPlay) say(format string, args ...any) {
	if p.narrate != nil {
		p.narrate(fmt.Sprintf(format, args...))
	}
}

// open has ann store the keys. If bob is to run from the start he does too, so that the two are alike.
func (p *storyPlay) open(withBob bool) {
	p.say("ann stores the keys.")
	p.launch(clientAnn)
	p.keys = storyKeysOn(p.state.fleet, p.cast[clientAnn])
	p.must(p.write(clientAnn, p.keys, "0"))
	if withBob {
		p.launch(clientBob)
		p.must(p.write(clientBob, p.keys[:1], "0"))
	}
	p.pass(400 * ms)
	for _, fate := range p.fates {
		fate.latest().clients[clientAnn], fate.latest().clients[clientBob] = true, withBob
	}
}

func (p *storyPlay) launch(client int) {
	p.cast[client] = p.client(storyClients[client])
}

var storyKeys = map[storyFleet][]string{}

// storyKeysOn returns keys on the fleet's copies: one that each of them leads, and one more.
func storyKeysOn(f storyFleet, c *client) []string {
	var leaders serverSet
	for n := 0; len(storyKeys[f]) <= f.copies().count(); n++ {
		key := fmt.Sprint(storyKeyPrefix, n)
		var on serverSet
		for _, s := range c.copies(key) {
			on |= 1 << slices.Index(c.world.servers, s)
		}
		leader := slices.Index(c.world.servers, c.copies(key)[0])
		if on == f.copies() && (!leaders.has(leader) || leaders == on) {
			leaders |= 1 << leader
			storyKeys[f] = append(storyKeys[f], key)
		}
	}
	return storyKeys[f]
}

// happen makes an event. It returns the error of a write.
func (p *storyPlay) happen(e storyEvent) (err error) {
	s, c, written := p.servers[e.server], p.cast[e.client], p.keys[:len(p.keys)-1]
	lasts := func(end func()) { p.ends[e.server] = append(p.ends[e.server], end) }
	switch e.verb {
	case verbExit:
		c.exit()
		p.cast[e.client] = nil
		for _, end := range p.cutsEnd[e.client] {
			end()
		}
	case verbStart:
		if c == nil {
			p.launch(e.client)
		}
		_, _ = p.cast[e.client].Get(ctx, "absent")
	case verbHeal:
		for _, end := range p.ends[e.server] {
			end()
		}
		p.ends[e.server] = nil
	case verbRestart:
		s.kill()()
	case verbEvict:
		s.evictRecords(func(string) bool { return true })
	case verbCutOne:
		end := c.links(s).cut()
		lasts(end)
		p.cutsEnd[e.client] = append(p.cutsEnd[e.client], end)
	case verbCut:
		lasts(p.links(s).cut())
	case verbStall:
		lasts(s.freeze())
	case verbKill:
		lasts(s.kill())
	case verbSet:
		err = p.write(e.client, written, p.newValue())
	case verbDelete:
		p.values++
		err = p.write(e.client, written, "")
	case verbRace:
		err = p.race(e.client, written)
	case verbOverflow:
		err = c.DeleteMulti(ctx, storyOverflow(p.state.fleet, c))
	case verbWait:
		p.pass(storyWait)
	case verbLongWait:
		p.pass(storyLongWait)
	}
	p.trades.follow(p.state, p.state.after(e), e)
	p.follow(e, p.state.after(e))
	return err
}

func (p *storyPlay) follow(e storyEvent, next storyState) {
	for _, fate := range p.fates {
		fate.follow(p.state, next, e)
	}
	p.state = next
}

func (p *storyPlay) newValue() string {
	p.values++
	return fmt.Sprint(p.values)
}

// write sets some keys, or deletes them if the value is empty, and notes which copies took that.
func (p *storyPlay) write(client int, keys []string, value string) (err error) {
	if value == "" {
		err = p.cast[client].DeleteMulti(ctx, keys)
	} else {
		values := map[string][]byte{}
		for _, key := range keys {
			values[key] = []byte(value)
		}
		err = p.cast[client].SetMulti(ctx, values, 0)
	}
	for _, key := range keys {
		p.fates[key] = p.fates[key].written(p.state, client, value, p.holding(key, value)&p.state.reach(client))
	}
	return err
}

// holding returns the copies that have a value, or that have none if it is empty.
func (p *storyPlay) holding(key, value string) (set serverSet) {
	for n, s := range p.servers {
		item, _ := s.peek(key)
		if item.Flags != 0 { // a marker
			item.Value = nil
		}
		if string(item.Value) == value {
			set |= 1 << n
		}
	}
	return set & p.state.fleet.copies()
}

// race writes at the worst moment for whoever puts a copy right: that client has
// just read the copy and found it to be right, and has yet to say so.
func (p *storyPlay) race(client int, keys []string) error {
	if err := p.write(client, keys, p.fates[keys[0]].latest().value); err != nil {
		return err
	}
	compared, reach := make(chan struct{}, 1), p.state.reach(client)
	defer p.overhear(func(s *server, e memserver.Exchange) {
		ours := bytes.HasPrefix(e.Request, []byte("mg "+namespace+storyKeyPrefix))
		if ours && bytes.HasPrefix(e.Reply, []byte("VA ")) && !reach.has(slices.Index(p.servers, s)) {
			select {
			case compared <- struct{}{}:
			default:
			}
		}
	})()
	p.passUnless(storyWait, compared)
	return p.write(client, keys, p.newValue())
}

var storyOverflows = map[storyFleet][]string{}

// storyOverflow returns keys on the fleet's copies, whose hints take more than a journal's 128 KiB.
func storyOverflow(f storyFleet, c *client) []string {
	const count, length = 520, 240
	for n := 0; len(storyOverflows[f]) < count; n++ {
		key := fmt.Sprintf("%0*d", length, n)
		if !slices.ContainsFunc(c.copies(key), func(s *server) bool { return !f.copies().has(slices.Index(c.world.servers, s)) }) {
			storyOverflows[f] = append(storyOverflows[f], key)
		}
	}
	return storyOverflows[f]
}

// pass lets time go by. The clients stay in use, but leave the story's keys alone.
func (p *storyPlay) pass(d time.Duration) { p.passUnless(d, nil) }

func (p *storyPlay) passUnless(d time.Duration, stop <-chan struct{}) {
	for end := p.now() + d; p.now() < end; {
		for _, c := range p.cast {
			if c != nil {
				_, _ = c.Get(ctx, "absent")
			}
		}
		select {
		case <-time.After(min(storyCallGap, end-p.now())):
		case <-stop:
			return
		}
	}
}

// finish reads with the old clients and a new one while the faults last, and again once they have ended.
func (p *storyPlay) finish() {
	p.wait(storyGrace)
	p.readWith(clientCat, harmMissed)
	for n := range p.servers {
		if p.state.faulty().has(n) {
			p.say("%v is back.", p.servers[n])
			p.must(p.happen(storyEvent{verb: verbHeal, server: n}))
		}
	}
	p.wait(storyRecovery)
	p.readWith(clientDan, harmLost)
}

func (p *storyPlay) wait(d time.Duration) {
	p.pass(d)
	p.follow(storyEvent{verb: verbWait}, p.state.later(d))
}

// readWith has the running clients read every key, and then a new one.
func (p *storyPlay) readWith(newcomer int, miss storyHarm) {
	for client := range newcomer + 1 {
		if client == newcomer {
			p.launch(client)
			p.state.running[client] = true
		}
		if p.cast[client] == nil {
			continue
		}
		for _, key := range p.keys {
			p.read(client, key, miss)
		}
	}
}

func (p *storyPlay) read(client int, key string, miss storyHarm) {
	fate, name := p.fates[key], storyClients[client]
	want, copies := fate.latest().value, p.state.fleet.copies()
	reads := 1
	if old := copies &^ p.holding(key, want) &^ p.holding(key, ""); old&p.state.reach(client) != 0 {
		reads = copies.count() // which take turns
	}
	if client >= clientCat {
		name = "a new client"
	}
	when := "Then"
	if miss == harmLost {
		when = "After the faults end,"
	}
	for range reads {
		value, err := p.cast[client].Get(ctx, key)
		p.say("%s's Get(%s) returns %q, %v.", storyClients[client], key, value, err)
		switch {
		case err == nil && string(value) != want:
			p.find(harmStale, p.trades.excuseStale(fate.excuseStale(p.state, client, string(value)), fate, p.state, client), fmt.Sprintf("%s %s reads an old value.", when, name))
		case err != nil && want != "":
			outcome := "misses a key"
			if !errors.Is(err, highread.ErrMiss) {
				outcome = "gets an error"
			} else if p.values > 0 && key == p.keys[len(p.keys)-1] {
				outcome = "misses a key that was left alone"
			}
			if miss == harmLost && p.holding(key, want) != 0 {
				outcome += ", though a server still holds it"
			}
			p.find(miss, cmp.Or(fate.excuseMiss(p.state, client), p.trades.excuseMiss(fate, p.state, client, miss)), fmt.Sprintf("%s %s %s.", when, name, outcome))
		}
	}
}

func (p *storyPlay) find(harm storyHarm, limit storyLimit, words string) {
	if !slices.ContainsFunc(p.findings, func(f storyFinding) bool { return f.Harm == harm && f.Limit == limit }) {
		p.findings = append(p.findings, storyFinding{harm, limit, p.story.inWords() + " " + words})
	}
}
