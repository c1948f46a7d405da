//go:build go1.25

package sim_test

import "slices"

// These limits are this design's own: another could avoid them, at some cost. They are in "Where they end".
const (
	tradeForgotten storyLimit = "every server in reach that knew of the write has evicted its records"
	tradeSpread    storyLimit = "a reader that could not know better has spread the old value"
	tradeLostHints storyLimit = "the copies that are left have missed a write, and its hints are all lost or out of reach"
	tradeAllMissed storyLimit = "the copies that are left have each missed a write of the key, or more than a journal can list"
	tradeUnseen    storyLimit = "all the other servers restart, and a client that did not see it finds them first"
)

func (l storyLimit) isTrade() bool {
	return slices.Contains([]storyLimit{tradeForgotten, tradeSpread, tradeLostHints, tradeAllMissed, tradeUnseen}, l)
}

func (l storyLimit) inWords() string {
	if l.isTrade() {
		return "The design accepts this when " + string(l)
	}
	return "No design could avoid this, because " + string(l)
}

// A storyMiss is a write that a copy may have missed, and that nobody has had time to settle.
type storyMiss struct {
	subject  int
	journals serverSet
	emptied  serverSet // have restarted since, and may have had nowhere to be refilled from
	overflow bool
}

// storyTrades follows a story's events, and says which harm the design accepts. It never asks the client.
type storyTrades struct {
	misses []storyMiss
	// shaky have come back, and restarted have done so empty, since the last wait.
	shaky, restarted serverSet
	unseen, spread   bool
}

func (t *storyTrades) follow(before, after storyState, e storyEvent) {
	one, copies := serverSet(1)<<e.server, before.fleet.copies()
	empties := e.verb == verbRestart || e.verb == verbHeal && before.dead.has(e.server)
	switch {
	case e.verb.writes():
		sure := copies & before.found(e.client) &^ t.shaky
		for n := range before.fleet.size() {
			if copies.has(n) && !sure.has(n) {
				t.misses = append(t.misses, storyMiss{n, sure, 0, e.verb == verbOverflow})
			}
		}
	case e.verb == verbWait || e.verb == verbLongWait:
		t.shaky, t.restarted = 0, 0
		for client, runs := range after.running {
			found := before.found(client)
			t.misses = slices.DeleteFunc(t.misses, func(m storyMiss) bool { return runs && found.has(m.subject) && found&m.journals != 0 })
		}
	case e.verb == verbStart:
		t.unseen = t.unseen || (before.fleet.all()&^t.restarted).count() == 1 && t.restarted.count() > 1
	case e.verb == verbRestart || e.verb == verbHeal:
		t.shaky |= one
	}
	// A client that sees them die, and cannot reach the last, has nowhere to say so.
	t.unseen = t.unseen || after.reach(clientAnn) == 0 && after.dead.count() == after.fleet.size()-1 && after.dead.count() > 1
	if empties {
		t.restarted |= one
	}
	if empties || e.verb == verbEvict {
		for i := range t.misses {
			t.misses[i].journals &^= one
			if empties {
				t.misses[i].emptied |= one
			}
		}
	}
}

// excuseStale is for an old value that some design could have avoided, or with a limit, for one that none could.
func (t *storyTrades) excuseStale(limit storyLimit, k keyFate, state storyState, client int) storyLimit {
	switch w := k.latest(); {
	case limit != limitNone:
	case !w.clients[client] && w.told&state.found(client) == 0:
		limit = tradeForgotten
	case t.spread:
		limit = tradeSpread
	}
	t.spread = t.spread || limit != limitNone
	return limit
}

// excuseMiss is for a miss that some design could have avoided.
func (t *storyTrades) excuseMiss(k keyFate, state storyState, client int, harm storyHarm) storyLimit {
	found := state.found(client)
	lost, missed := serverSet(0), serverSet(0)
	for _, m := range t.misses {
		if m.journals&found == 0 {
			lost |= 1<<m.subject | m.emptied
		} else if m.overflow && harm == harmMissed || !m.overflow && len(k) > 1 {
			missed |= 1 << m.subject
		}
	}
	switch left := k.latest().holders & found; {
	case t.unseen:
		return tradeUnseen
	case left&^lost == 0:
		return tradeLostHints
	case left&^lost&^missed == 0:
		return tradeAllMissed
	}
	return limitNone
}
