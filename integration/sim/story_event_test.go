//go:build go1.25

package sim_test

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"time"
)

// A storyFleet is the servers of a story. They are numbered from zero, alpha's first.
type storyFleet struct{ alpha, beta int }

func (f storyFleet) String() string { return fmt.Sprint(f.alpha, "+", f.beta) }

func (f storyFleet) size() int { return f.alpha + f.beta }

func (f storyFleet) all() serverSet { return 1<<f.size() - 1 }

// copies are the servers that hold the story's keys: the first two of each cluster.
func (f storyFleet) copies() serverSet {
	return (1<<min(f.alpha, 2) - 1) | (1<<min(f.beta, 2)-1)<<f.alpha
}

func (f storyFleet) serverName(n int) string {
	if n < f.alpha {
		return fmt.Sprint("a", n+1)
	}
	return fmt.Sprint("b", n-f.alpha+1)
}

// A serverSet has a bit for each server of a storyFleet.
type serverSet uint8

const maxStoryServers = 8

func (s serverSet) has(n int) bool { return s&(1<<n) != 0 }

func (s serverSet) count() int { return bits.OnesCount8(uint8(s)) }

// The clients of a story. Only ann runs at its start, and the last two come to read at its end.
const (
	clientAnn = iota
	clientBob
	clientCat
	clientDan
)

var storyClients = [...]string{"ann", "bob", "cat", "dan"}

// A storyVerb is a kind of event.
type storyVerb uint8

// Those before verbSet take no time, and those of one instant come in this order.
const (
	verbExit storyVerb = iota
	verbHeal
	verbRestart
	verbEvict
	verbCutOne
	verbCut
	verbStall
	verbKill
	verbSet
	verbDelete
	verbRace
	verbOverflow
	verbStart
	verbWait
	verbLongWait
)

// storyVerbs gives each verb's part in a story's name, and its sentence. S is a server, and C a client.
var storyVerbs = [...]struct {
	name, sentence string
	fault          bool
}{
	verbExit:     {"C-exits", "C exits.", false},
	verbHeal:     {"heal-S", "S is back for everyone.", false},
	verbRestart:  {"restart-S", "S restarts empty.", true},
	verbEvict:    {"evict-S", "S evicts highread's records.", true},
	verbCutOne:   {"cut-S-from-C", "C loses its link to S.", true},
	verbCut:      {"cut-S", "S is cut off.", true},
	verbStall:    {"stall-S", "S stalls.", true},
	verbKill:     {"kill-S", "S dies.", true},
	verbSet:      {"C-sets", "C sets the keys.", false},
	verbDelete:   {"C-deletes", "C deletes the keys.", false},
	verbRace:     {"C-races", "C stores the keys unchanged, and sets them anew just as the other client compares them.", false},
	verbOverflow: {"C-overflows", "C deletes more other keys than a journal can list.", true},
	verbStart:    {"C-starts", "C starts.", false},
	verbWait:     {"wait", "Two seconds pass.", false},
	verbLongWait: {"long-wait", "Forty seconds pass.", false},
}

func (v storyVerb) isInstant() bool { return v < verbSet }

func (v storyVerb) hasServer() bool { return verbHeal <= v && v <= verbKill }

func (v storyVerb) writes() bool { return verbSet <= v && v <= verbOverflow }

func (v storyVerb) hasClient() bool {
	return v == verbExit || v == verbCutOne || v == verbStart || v.writes()
}

// A storyEvent has zero for a server or client that its verb does not take.
type storyEvent struct {
	verb           storyVerb
	server, client int
}

// rank orders the events of one instant: exits, and then server by server.
func (e storyEvent) rank() int {
	rank := int(e.verb)<<1 | e.client
	if e.verb != verbExit {
		rank |= (e.server + 1) << 5
	}
	return rank
}

// events returns all that can happen in the fleet.
func (f storyFleet) events() (all []storyEvent) {
	for verb := range storyVerb(len(storyVerbs)) {
		for server := range f.size() {
			for client := range clientBob + 1 {
				if (server == 0 || verb.hasServer()) && (client == 0 || verb.hasClient()) {
					all = append(all, storyEvent{verb, server, client})
				}
			}
		}
	}
	return all
}

func (f storyFleet) fillIn(text string, e storyEvent) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "S", f.serverName(e.server)), "C", storyClients[e.client])
}

// A shortStory is what happens to a healthy fleet in which ann has stored the keys.
type shortStory struct {
	fleet  storyFleet
	events []storyEvent
}

// String returns the story's name, such as 2+2/cut-a1,ann-sets,ann-exits.
func (s shortStory) String() string {
	var parts []string
	for _, e := range s.events {
		parts = append(parts, s.fleet.fillIn(storyVerbs[e.verb].name, e))
	}
	return s.fleet.String() + "/" + strings.Join(parts, ",")
}

func (s shortStory) inWords() string {
	var sentences []string
	for _, e := range s.events {
		sentences = append(sentences, s.fleet.fillIn(storyVerbs[e.verb].sentence, e))
	}
	return strings.Join(sentences, " ")
}

func (s shortStory) faults() (n int) {
	for _, e := range s.events {
		if storyVerbs[e.verb].fault {
			n++
		}
	}
	return n
}

// others counts the events that are not faults. An overflow is a write as well as
// a fault, and a write and its client's exit straight after are one event.
func (s shortStory) others() (n int) {
	writer := -1 // of this instant
	for _, e := range s.events {
		switch {
		case e.verb.writes():
			n, writer = n+1, e.client
		case !e.verb.isInstant():
			n, writer = n+1, -1
		case e.verb == verbHeal, e.verb == verbExit && e.client != writer:
			n++
		}
	}
	return n
}

func parseStoryFleet(text string) (f storyFleet, err error) {
	_, err = fmt.Sscanf(text, "%d+%d", &f.alpha, &f.beta)
	if err != nil || f.String() != text || f.alpha < 1 || f.beta < 0 || f.size() > maxStoryServers {
		return f, fmt.Errorf("%q is not a fleet of up to eight servers, such as 2+2", text)
	}
	return f, nil
}

// parseStory is the reverse of String. It takes any story that can happen, in any order.
func parseStory(name string) (s shortStory, err error) {
	fleet, events, _ := strings.Cut(name, "/")
	if s.fleet, err = parseStoryFleet(fleet); err != nil {
		return s, err
	}
	all, state := s.fleet.events(), newStoryState(s.fleet)
	for part := range strings.FieldsFuncSeq(events, func(r rune) bool { return r == ',' }) {
		i := slices.IndexFunc(all, func(e storyEvent) bool { return s.fleet.fillIn(storyVerbs[e.verb].name, e) == part })
		if i < 0 {
			return s, fmt.Errorf("%q is no event on %v", part, s.fleet)
		} else if !state.allows(all[i]) {
			return s, fmt.Errorf("%q cannot happen after %v", part, s)
		}
		s.events, state = append(s.events, all[i]), state.after(all[i])
	}
	return s, nil
}

// A storyState is which clients run, and which faults are on.
type storyState struct {
	fleet   storyFleet
	running [len(storyClients)]bool
	cutFrom [len(storyClients)]serverSet
	// These are out of every client's reach.
	cut, stalled, dead serverSet
	// backoff is how much longer each client may take each server for down.
	backoff [len(storyClients)][maxStoryServers]time.Duration
}

func newStoryState(f storyFleet) storyState {
	s := storyState{fleet: f}
	s.running[clientAnn] = true
	return s
}

func (s storyState) away() serverSet { return s.cut | s.stalled | s.dead }

// faulty returns the servers that some client cannot reach.
func (s storyState) faulty() serverSet { return s.away() | s.cutFrom[clientAnn] | s.cutFrom[clientBob] }

func (s storyState) reach(client int) serverSet {
	return s.fleet.all() &^ s.away() &^ s.cutFrom[client]
}

// allows reports whether an event can happen, and would change something.
func (s storyState) allows(e storyEvent) bool {
	runs, reach, copies := s.running[e.client], s.reach(e.client), s.fleet.copies()
	writes := runs && reach&copies != 0
	switch e.verb {
	case verbExit:
		return runs
	case verbStart: // with both gone, it makes no difference which comes back
		return !runs && (e.client == clientAnn || s.running[clientAnn])
	case verbHeal:
		return s.faulty().has(e.server)
	case verbRestart:
		return !(s.dead | s.stalled).has(e.server)
	case verbEvict:
		return !s.dead.has(e.server)
	case verbCutOne:
		return runs && reach.has(e.server)
	case verbCut, verbStall, verbKill:
		return !s.away().has(e.server)
	case verbSet, verbDelete:
		return writes
	case verbRace:
		other := clientAnn + clientBob - e.client
		return writes && s.running[other] && s.reach(other)&copies&^reach != 0
	case verbOverflow:
		return writes && copies&^reach != 0
	default:
		return s.running[clientAnn] || s.running[clientBob]
	}
}

func (s storyState) after(e storyEvent) storyState {
	one := serverSet(1) << e.server
	switch e.verb {
	case verbExit:
		s.running[e.client], s.cutFrom[e.client] = false, 0
		clear(s.backoff[e.client][:])
	case verbStart:
		s.running[e.client] = true
	case verbHeal:
		for _, set := range []*serverSet{&s.cut, &s.stalled, &s.dead, &s.cutFrom[clientAnn], &s.cutFrom[clientBob]} {
			*set &^= one
		}
	case verbCutOne:
		s.cutFrom[e.client] |= one
	case verbCut:
		s.cut |= one
	case verbStall:
		s.stalled |= one
	case verbKill:
		s.dead |= one
	case verbWait, verbRace:
		return s.later(storyWait)
	case verbLongWait:
		return s.later(storyLongWait)
	}
	return s
}

// later allows for promise 7, by which a server that is down gets few probes. A
// client may take as long again as the outage to find it up, but not over 30 s.
func (s storyState) later(d time.Duration) storyState {
	const longest = 30 * second
	for client, runs := range s.running {
		for n := range s.fleet.size() {
			if left := &s.backoff[client][n]; runs && !s.reach(client).has(n) {
				*left = min(*left+d, longest)
			} else {
				*left = max(*left-d, 0)
			}
		}
	}
	return s
}

// found returns the servers that a client reaches, and has had time to find up.
func (s storyState) found(client int) serverSet {
	found := s.reach(client)
	for n, left := range s.backoff[client] {
		if left > 0 {
			found &^= 1 << n
		}
	}
	return found
}
