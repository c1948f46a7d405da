//go:build go1.25

package sim_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A storyBound takes in the stories on a fleet that have up to so many faults, and so many other events.
type storyBound struct {
	fleet          storyFleet
	faults, others int
}

// A storyDepth is the stories that are within any of its bounds.
type storyDepth []storyBound

// parseStoryDepth reads bounds such as 2+2:3:1, with commas between.
func parseStoryDepth(text string) (depth storyDepth, err error) {
	for part := range strings.SplitSeq(text, ",") {
		var b storyBound
		fleet, numbers, _ := strings.Cut(part, ":")
		if b.fleet, err = parseStoryFleet(fleet); err != nil {
			return nil, err
		}
		if _, err := fmt.Sscanf(numbers+"\n", "%d:%d\n", &b.faults, &b.others); err != nil || b.faults < 1 || b.others < 0 {
			return nil, fmt.Errorf("%q is not a fleet, a number of faults and a number of other events, such as 2+2:3:1", part)
		}
		depth = append(depth, b)
	}
	return depth, nil
}

func (d storyDepth) includes(s shortStory) bool {
	faults, others := s.faults(), s.others()
	return slices.ContainsFunc(d, func(b storyBound) bool {
		return b.fleet == s.fleet && faults <= b.faults && others <= b.others
	})
}

// stories returns one story of each set that differ only by symmetry, the shortest first.
func (d storyDepth) stories() (all []shortStory) {
	var fleets []storyFleet
	for _, b := range d {
		if !slices.Contains(fleets, b.fleet) {
			fleets = append(fleets, b.fleet)
			all = append(all, d.storiesOn(b.fleet)...)
		}
	}
	slices.SortStableFunc(all, compareStories)
	return all
}

func (d storyDepth) storiesOn(f storyFleet) (all []shortStory) {
	events, mirrors := f.events(), f.mirrors()
	var extend func(shortStory, storyState)
	extend = func(s shortStory, state storyState) {
		if s.isWorthPlaying() {
			all = append(all, s)
		}
		for _, e := range events {
			if !state.allows(e) || s.hasShorterWayTo(e) {
				continue
			}
			// The start of a standard story is standard too, so none is lost here.
			next := shortStory{f, append(slices.Clip(s.events), e)}
			if d.includes(next) && slices.Equal(next.events, next.standard(mirrors).events) {
				extend(next, state.after(e))
			}
		}
	}
	extend(shortStory{fleet: f}, newStoryState(f))
	return all
}

// isWorthPlaying leaves out a story that ends in a wait, since a wait follows every story.
func (s shortStory) isWorthPlaying() bool {
	return s.faults() > 0 && s.events[len(s.events)-1].verb != verbWait
}

// hasShorterWayTo reports whether adding an event gives what fewer events would.
func (s shortStory) hasShorterWayTo(e storyEvent) bool {
	if s.faults() == 0 && !e.verb.isInstant() && e.verb != verbStart {
		return true // the fleet is as it began
	}
	for _, earlier := range slices.Backward(s.events) {
		if !e.verb.isInstant() || !earlier.verb.isInstant() {
			break
		}
		if e.verb.hasServer() && earlier.verb.hasServer() && e.server == earlier.server && !goTogether(earlier.verb, e.verb) {
			return true
		}
	}
	if len(s.events) == 0 {
		return false
	}
	last := s.events[len(s.events)-1]
	waits := e.verb >= verbWait && last.verb >= verbWait
	rewrites := e.client == last.client && (e.verb == verbSet || e.verb == verbDelete) && (last.verb == verbSet || last.verb == verbDelete)
	return waits || rewrites
}

// goTogether reports whether two events on one server at one instant do more than either would alone.
func goTogether(first, next storyVerb) bool {
	switch first {
	case verbHeal:
		return true
	case verbRestart, verbEvict:
		return next == verbCutOne || next == verbCut || next == verbStall
	default:
		return first == verbCutOne && next == verbCutOne
	}
}

// mirrors returns the ways to renumber the servers that keep the clusters and the keys' copies.
func (f storyFleet) mirrors() [][]int {
	same := make([]int, f.size())
	for n := range same {
		same[n] = n
	}
	all := [][]int{same}
	swap := func(first, second, count int) {
		for _, mirror := range all {
			mirror = slices.Clone(mirror)
			for n := range count {
				mirror[first+n], mirror[second+n] = mirror[second+n], mirror[first+n]
			}
			all = append(all, mirror)
		}
	}
	if f.alpha > 1 {
		swap(0, 1, 1)
	}
	if f.beta > 1 {
		swap(f.alpha, f.alpha+1, 1)
	}
	if f.alpha == f.beta {
		swap(0, f.alpha, f.alpha)
	}
	return all
}

// standard returns the one story that stands for all its mirror images, and for
// every order of the events of one instant. Two clients that both run from the
// start are mirror images too.
func (s shortStory) standard(mirrors [][]int) shortStory {
	casts := []shortStory{s}
	if len(s.events) > 0 && s.events[0].verb == verbStart {
		swapped := s.withClientsSwapped()
		swapped.events[0] = s.events[0]
		casts = append(casts, swapped)
	}
	var least []storyEvent
	image := make([]storyEvent, len(s.events))
	for _, cast := range casts {
		for _, mirror := range mirrors {
			for i, e := range cast.events {
				if e.verb.hasServer() {
					e.server = mirror[e.server]
				}
				image[i] = e
			}
			sortEachInstant(image)
			if least == nil || slices.CompareFunc(image, least, compareStoryEvents) < 0 {
				least = append(least[:0], image...)
			}
		}
	}
	return shortStory{s.fleet, least}
}

func (s shortStory) withClientsSwapped() shortStory {
	events := slices.Clone(s.events)
	for i, e := range events {
		if e.verb.hasClient() {
			events[i].client = clientAnn + clientBob - e.client
		}
	}
	return shortStory{s.fleet, events}
}

func sortEachInstant(events []storyEvent) {
	from := 0
	for i, e := range events {
		if !e.verb.isInstant() {
			slices.SortFunc(events[from:i], compareStoryEvents)
			from = i + 1
		}
	}
	slices.SortFunc(events[from:], compareStoryEvents)
}

func compareStoryEvents(a, b storyEvent) int { return cmp.Compare(a.rank(), b.rank()) }

// compareStories puts a story after all those that it contains.
func compareStories(a, b shortStory) int {
	return cmp.Or(
		cmp.Compare(b.fleet.copies().count(), a.fleet.copies().count()), cmp.Compare(a.fleet.size(), b.fleet.size()), cmp.Compare(a.fleet.alpha, b.fleet.alpha),
		cmp.Compare(a.faults(), b.faults()), cmp.Compare(len(a.events), len(b.events)),
		cmp.Compare(a.plainness(), b.plainness()), slices.CompareFunc(a.events, b.events, compareStoryEvents))
}

// plainerVerbs gives the verb that may take another's place in a story that it contains.
var plainerVerbs = map[storyVerb]storyVerb{
	verbDelete: verbSet, verbRace: verbSet, verbLongWait: verbWait, verbStall: verbCut, verbCutOne: verbCut, verbKill: verbRestart,
}

// plainness is lowest for a story with no verb that has a plainer one.
func (s shortStory) plainness() (n int) {
	for _, e := range s.events {
		if _, ok := plainerVerbs[e.verb]; ok {
			n++
		}
	}
	return n
}

// contained returns the keys of the standard stories that are left when some
// events are dropped or made plainer, or the clients change places.
func (s shortStory) contained() (keys []string) {
	mirrors, own := s.fleet.mirrors(), s.key()
	var choose func(kept, rest []storyEvent)
	choose = func(kept, rest []storyEvent) {
		if len(rest) == 0 {
			if key := (shortStory{s.fleet, kept}).standard(mirrors).key(); key != own {
				keys = append(keys, key)
			}
			return
		}
		e := rest[0]
		choose(kept, rest[1:])
		choose(append(kept, e), rest[1:])
		if verb, ok := plainerVerbs[e.verb]; ok {
			if e.verb = verb; !verb.hasClient() {
				e.client = 0
			}
			choose(append(kept, e), rest[1:])
		}
	}
	choose(nil, s.events)
	if slices.Contains(s.events, storyEvent{verb: verbStart, client: clientBob}) {
		choose(nil, s.withClientsSwapped().events)
	}
	return keys
}

// key is a name that is quick to make.
func (s shortStory) key() string {
	key := []byte{byte(s.fleet.alpha), byte(s.fleet.beta)}
	for _, e := range s.events {
		key = append(key, byte(e.verb), byte(e.server<<1|e.client))
	}
	return string(key)
}
