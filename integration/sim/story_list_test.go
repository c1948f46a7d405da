//go:build go1.25

package sim_test

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// storyListFile has the stories that are expected to fail. It is also its name in expectedFailures.
const storyListFile = "testdata/stories.txt"

const storyListLegend = `# The shortest stories in which the client does harm that some design could avoid.
# Each has its worst harm and its name, and then what happens. docs/contributing/simulator.md says more.
# TestStories rewrites this file with -update.
`

// A storyOutcome is a story and one of its findings.
type storyOutcome struct {
	story shortStory
	storyFinding
}

func (o storyOutcome) String() string {
	return fmt.Sprintf("%s %v\n\t%s", o.Harm, o.story, o.Words)
}

// A storyList has failing stories by their keys.
type storyList map[string]storyOutcome

func (l storyList) sorted() []storyOutcome {
	return slices.SortedFunc(maps.Values(l), func(a, b storyOutcome) int { return compareStories(a.story, b.story) })
}

// worst returns the worst harm that is listed for any of some keys.
func (l storyList) worst(keys []string) (harm storyHarm) {
	for _, key := range keys {
		harm = max(harm, l[key].Harm)
	}
	return harm
}

func readStoryList(t *testing.T) storyList {
	text, err := os.ReadFile(storyListFile)
	require.NoError(t, err)
	list := storyList{}
	for _, entry := range strings.Split(strings.TrimSpace(string(text)), "\n\n")[1:] {
		head, words, _ := strings.Cut(entry, "\n\t")
		harm, name, _ := strings.Cut(head, " ")
		s, err := parseStory(name)
		require.NoError(t, err)
		require.Contains(t, storyHarms[1:], harm)
		list[s.key()] = storyOutcome{s, storyFinding{Harm: storyHarm(slices.Index(storyHarms, harm)), Words: words}}
	}
	return list
}

func (l storyList) write(t *testing.T) {
	text := storyListLegend
	for _, o := range l.sorted() {
		text += fmt.Sprint("\n", o, "\n")
	}
	require.NoError(t, os.WriteFile(storyListFile, []byte(text), 0o644))
}
