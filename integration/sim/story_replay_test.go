//go:build go1.25

package sim_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// replayStory prints one story with its messages, and fails if it does harm that could be avoided.
func replayStory(t *testing.T, name string) {
	s, err := parseStory(name)
	require.NoError(t, err)
	type entry struct {
		at   time.Duration
		text string
	}
	var (
		entries  []entry
		findings []storyFinding
	)
	simulate(t, s.setup(storySeed), func(w *world) {
		stop := w.record()
		findings = s.playIn(w, func(text string) { entries = append(entries, entry{w.now(), text}) })
		for _, m := range stop() {
			if bearsOnStory(m) {
				entries = append(entries, entry{m.at, "    " + m.String()})
			}
		}
	})
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Compare(a.at, b.at) })
	for _, e := range entries {
		fmt.Printf("%10.6f  %s\n", e.at.Seconds(), e.text)
	}
	for _, f := range findings {
		if !s.excuses(f) {
			t.Error(storyOutcome{s, f})
		} else {
			t.Logf("%v\n\t%s.", storyOutcome{s, f}, f.Limit.inWords())
		}
	}
}

// bearsOnStory accepts the messages about the story's keys, listings, and changes to the clients' records.
func bearsOnStory(m message) bool {
	verb, key, _ := strings.Cut(m.request, " ")
	ownRecord := strings.HasPrefix(key, namespace+"~hr~") && !strings.HasPrefix(key, namespace+"~hr~same")
	return strings.HasPrefix(key, namespace+storyKeyPrefix) || verb == "lru_crawler" || ownRecord && verb != "mg"
}
