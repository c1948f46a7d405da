//go:build go1.25

package sim_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

func storyNamed(t *testing.T, name string) shortStory {
	t.Helper()
	s, err := parseStory(name)
	require.NoError(t, err)
	return s
}

func TestSymmetryLosesNoStoryAndKeepsNoneTwice(t *testing.T) {
	race.Skip(t)
	for _, text := range []string{"2+2:2:1", "2+2:1:2", "1+1:1:3", "2+0:2:1", "3+3:2:0"} {
		depth, err := parseStoryDepth(text)
		require.NoError(t, err)
		fleet := depth[0].fleet
		events, mirrors, want := fleet.events(), fleet.mirrors(), map[string]bool{}
		// This takes every server and client, and the events of an instant in every order that keeps each server's.
		var extend func(shortStory, storyState)
		extend = func(s shortStory, state storyState) {
			// An exit goes first, and can leave nothing to do for a cut or a heal of that instant.
			if standard, err := parseStory(s.standard(mirrors).String()); err == nil && s.isWorthPlaying() {
				want[standard.key()] = true
			}
			for _, e := range events {
				next := shortStory{fleet, append(s.events, e)}
				if state.allows(e) && !s.hasShorterWayTo(e) && depth.includes(next) {
					extend(next, state.after(e))
				}
			}
		}
		extend(shortStory{fleet: fleet}, newStoryState(fleet))

		got := map[string]bool{}
		for _, s := range depth.stories() {
			require.False(t, got[s.key()], "%v comes twice", s)
			got[s.key()] = true
		}
		for key := range want {
			require.True(t, got[key], "%s lacks %q", text, key)
		}
		require.Len(t, got, len(want), text)
	}
}

func TestAStoryComesAfterThoseThatItContains(t *testing.T) {
	depth, err := parseStoryDepth("1+1:2:1")
	require.NoError(t, err)
	stories, position := depth.stories(), map[string]int{}
	for i, s := range stories {
		position[s.key()] = i
	}
	for i, s := range stories {
		for _, key := range s.contained() {
			require.LessOrEqual(t, position[key], i, s)
		}
	}
}

func TestAStoryContainsItsPartsAndTheirMirrorImages(t *testing.T) {
	contained := storyNamed(t, "2+2/bob-starts,evict-a1,stall-b2,bob-deletes").contained()
	for _, name := range []string{"2+2/evict-a1", "2+2/cut-a1,ann-sets", "2+2/evict-a1,stall-b1"} {
		require.Contains(t, contained, storyNamed(t, name).key(), name)
	}
	for _, name := range []string{"2+2/restart-a1", "2+2/evict-a1,stall-a2", "2+2/ann-sets,cut-a1", "1+1/evict-a1"} {
		require.NotContains(t, contained, storyNamed(t, name).key(), name)
	}
}

func TestBadStoriesAndDepthsAreRefused(t *testing.T) {
	for _, name := range []string{"", "cut-a1", "9+9/cut-a1", "2+2/cut-a3", "2+2/heal-a1", "2+2/bob-sets", "1+1/kill-a1,kill-b1,ann-sets"} {
		_, err := parseStory(name)
		require.Error(t, err, name)
	}
	for _, text := range []string{"3", "2+2", "2+2:3", "2+2:0:1", "2+2:1:1:1", "2+2:1:1,"} {
		_, err := parseStoryDepth(text)
		require.Error(t, err, text)
	}
}

func TestAClientHasAsLongAsAnOutageLastedToFindTheServerAgain(t *testing.T) {
	for name, want := range map[string]serverSet{
		"1+1/cut-a1,heal-a1":                           0b11,
		"1+1/cut-a1,wait,heal-a1":                      0b10,
		"1+1/cut-a1,wait,heal-a1,wait":                 0b11,
		"1+1/cut-a1,long-wait,heal-a1,wait":            0b10,
		"1+1/cut-a1,long-wait,heal-a1,long-wait":       0b11,
		"1+1/cut-a1,wait,heal-a1,ann-exits,ann-starts": 0b11,
	} {
		s := storyNamed(t, name)
		state := newStoryState(s.fleet)
		for _, e := range s.events {
			state = state.after(e)
		}
		require.Equal(t, want, state.found(clientAnn), name)
	}
}

// In these, each write reaches every copy that it can, and a new client reads.
func TestOnlyWhatNoDesignCouldAvoidIsExcused(t *testing.T) {
	const missed = "2+2/cut-a1-from-ann,ann-sets,"
	for name, want := range map[string]struct{ stale, miss storyLimit }{
		missed + "ann-exits,kill-a2,kill-b1":                               {},
		missed + "ann-exits,kill-a2,kill-b1,kill-b2":                       {limitUnheard, limitOutOfReach},
		missed + "ann-exits,restart-a2,restart-b1,restart-b2":              {limitForgotten, limitGone},
		missed + "ann-exits,evict-a2,evict-b1,evict-b2":                    {miss: limitUndecidable},
		missed + "evict-a2,evict-b1,evict-b2":                              {},
		missed + "restart-a2,restart-b1,restart-b2,wait":                   {miss: limitGone},
		missed + "bob-starts,wait,kill-a2,kill-b1,kill-b2":                 {miss: limitOutOfReach},
		"3+3/cut-a1-from-ann,ann-sets,kill-a2,kill-b1,kill-b2":             {miss: limitOutOfReach},
		"1+1/restart-a1,ann-sets":                                          {},
		"1+1/cut-a1,ann-sets,ann-exits,heal-a1,evict-a1":                   {miss: limitLastCopy},
		"1+1/cut-a1,ann-sets,heal-a1,wait,restart-b1":                      {miss: limitGone},
		"1+1/cut-a1,ann-sets,heal-a1,long-wait,restart-b1":                 {},
		"1+1/bob-starts,cut-a1-from-ann,cut-b1-from-bob,bob-sets,ann-sets": {miss: limitUndecidable},
	} {
		s := storyNamed(t, name)
		state, value := newStoryState(s.fleet), "old"
		fate := keyFate{}.written(state, clientAnn, value, s.fleet.copies())
		for _, e := range s.events {
			if e.verb == verbSet {
				value += "er"
				fate = fate.written(state, e.client, value, state.reach(e.client)&s.fleet.copies())
			}
			before := state
			state = state.after(e)
			fate.follow(before, state, e)
		}
		require.Equal(t, want.stale, fate.excuseStale(state, clientCat, "old"), name)
		require.Equal(t, want.miss, fate.excuseMiss(state, clientCat), name)
	}
}
