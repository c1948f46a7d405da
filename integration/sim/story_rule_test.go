//go:build go1.25

package sim_test

import "slices"

// A storyHarm is what a client's user would complain of. The worse, the higher.
type storyHarm int

const (
	harmNone    storyHarm = iota
	harmMissed            // a read misses while the faults last
	harmLost              // a read misses after they have ended
	harmRefused           // a write fails, though its client reaches a copy
	harmStale             // a read returns a value that was replaced over a second ago
)

var storyHarms = []string{"none", "missed", "lost", "refused", "stale"}

func (h storyHarm) String() string { return storyHarms[h] }

// A storyLimit is a reason why no design could have avoided some harm.
type storyLimit string

const (
	limitNone        storyLimit = ""
	limitUnheard     storyLimit = "the reader reaches nobody who knows of the write"
	limitForgotten   storyLimit = "everybody who knew of the write has exited or restarted"
	limitGone        storyLimit = "every copy that held the value has restarted"
	limitOutOfReach  storyLimit = "the reader reaches no copy that holds the value"
	limitUnprobed    storyLimit = "the reader has yet to probe the copy that has come back"
	limitLastCopy    storyLimit = "one copy is left, and nobody is left who could say that it is right"
	limitUndecidable storyLimit = "the copies differ, and nobody knows which was written last"
)

// A writeFate is who could know of one write of one key, in the best of designs.
// That design tells every server that it reaches, passes on what it learns within
// a short wait, and refills every copy within a long one.
type writeFate struct {
	value   string    // empty for a delete
	holders serverSet // have the value
	told    serverSet // have a record of the write
	clients [len(storyClients)]bool
	// rivals are the copies that have another value.
	rivals serverSet
	// unprovable is set once nothing can show that the holders are right.
	unprovable storyLimit
}

// A keyFate is the writes of one key, the latest last.
type keyFate []writeFate

func (k keyFate) latest() *writeFate { return &k[len(k)-1] }

// written adds a write that some copies took.
func (k keyFate) written(state storyState, client int, value string, took serverSet) keyFate {
	copies := state.fleet.copies()
	w := writeFate{value: value, holders: took, told: took | state.found(client)&^copies}
	w.clients[client] = true
	if len(k) > 0 {
		before := k.latest()
		if w.rivals = (before.holders | before.rivals) &^ took; before.value == value {
			w.rivals = before.rivals &^ took
		}
		if w.rivals&before.holders != 0 && !before.knownTo(state, client) {
			w.unprovable = limitUndecidable
		}
	}
	return append(k, w)
}

func (w *writeFate) knownTo(state storyState, client int) bool {
	// A server that has evicted its records still has the value, which can be compared with the others.
	return w.clients[client] || (w.holders|w.told)&state.found(client) != 0
}

// follow takes in an event other than a write, given the states before and after it.
func (k keyFate) follow(before, after storyState, e storyEvent) {
	one := serverSet(1) << e.server
	for i := range k {
		switch w := &k[i]; {
		case e.verb == verbExit:
			w.clients[e.client] = false
		case e.verb == verbEvict:
			w.told &^= one
		case e.verb == verbRestart, e.verb == verbHeal && before.dead.has(e.server):
			w.holders, w.told, w.rivals = w.holders&^one, w.told&^one, w.rivals&^one
		case e.verb == verbWait, e.verb == verbLongWait:
			w.spread(after, e.verb == verbLongWait && i == len(k)-1)
		}
	}
	k.latest().noteIfUnprovable()
}

// spread has the running clients pass on what they can learn.
func (w *writeFate) spread(state storyState, refill bool) {
	for client, runs := range state.running {
		reach := state.found(client)
		if !runs || !w.clients[client] && w.told&reach == 0 {
			continue
		}
		w.clients[client] = true
		w.told |= reach
		if refill && w.holders&reach != 0 {
			w.holders |= reach & state.fleet.copies()
			w.rivals &^= reach
		}
	}
}

func (w *writeFate) noteIfUnprovable() {
	switch {
	case w.unprovable != limitNone || slices.Contains(w.clients[:], true):
	case (w.holders | w.told).count() == 1:
		// This looks the same as a write that the last copy missed, so a design must
		// either drop the key here or return an old value there.
		w.unprovable = limitLastCopy
	case w.told == 0 && w.rivals != 0:
		w.unprovable = limitUndecidable
	}
}

// excuseStale returns why a client could not know that a value has been replaced.
func (k keyFate) excuseStale(state storyState, client int, value string) storyLimit {
	limit := limitForgotten
	for _, w := range slices.Backward(k) {
		switch {
		case w.value == value:
			return limit
		case w.knownTo(state, client):
			return limitNone
		case w.holders|w.told != 0 || slices.Contains(w.clients[:], true):
			limit = limitUnheard
		}
	}
	return limitNone // nobody wrote that value
}

// excuseMiss returns why a client could not be given the latest value.
func (k keyFate) excuseMiss(state storyState, client int) storyLimit {
	switch w := k.latest(); {
	case w.holders == 0:
		return limitGone
	case w.holders&state.reach(client) == 0:
		return limitOutOfReach
	case w.holders&state.found(client) == 0:
		return limitUnprobed
	default:
		return w.unprovable
	}
}
