//go:build go1.25

package sim_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

var (
	depthFlag = flag.String("depth", "", "which stories to play: ci, long, or bounds such as 2+2:3:1 (fleet, faults, other events) with commas between")
	storyFlag = flag.String("story", "", "replay the story of this name, with its messages")
)

// Each depth takes in the one before.
const (
	raceDepth  = "2+2:1:1"
	quickDepth = raceDepth + ",2+2:1:2,2+2:2:0,1+1:1:1,1+1:2:0,2+0:1:1,2+0:2:0,3+3:1:0"
	ciDepth    = quickDepth + ",2+2:1:3,2+2:2:1,2+2:4:0,1+1:1:2,1+1:2:1,2+0:1:2,2+0:2:1,3+3:1:2,3+3:2:0"
	longDepth  = ciDepth + ",2+2:2:2,2+2:4:1,1+1:3:1,2+0:3:1,2+0:2:2,3+3:2:1"
)

const storySeed = 1

func TestStories(t *testing.T) {
	if *storyWorkerFlag {
		serveStories(t)
		return
	}
	if *storyFlag != "" {
		replayStory(t, *storyFlag)
		return
	}
	named := map[string]string{"": race.Pick(quickDepth, raceDepth), "ci": ciDepth, "long": longDepth}
	depth, err := parseStoryDepth(cmp.Or(named[*depthFlag], *depthFlag))
	require.NoError(t, err)
	search := storySearch{t: t, failing: storyList{}, limits: map[storyLimitCase]storyList{}}
	search.run(depth.stories())
	t.Log("\n" + search.describeLimits())
}

// A storyOutcome is a story and one of its findings.
type storyOutcome struct {
	story shortStory
	storyFinding
}

func (o storyOutcome) String() string { return fmt.Sprintf("%s: %v\n\t%s", o.Harm, o.story, o.Words) }

// A storyList has outcomes by their stories' keys.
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

// A storySearch plays stories, the shortest first, and keeps those that fail and contain none that fails as badly.
type storySearch struct {
	t       *testing.T
	failing storyList
	limits  map[storyLimitCase]storyList
}

// A storyLimitCase is one way for harm to be excused.
type storyLimitCase struct {
	harm  storyHarm
	limit storyLimit
}

func (search *storySearch) run(stories []shortStory) {
	const batchSize, reportEvery = 200, 50
	var workers []storyWorker
	for *depthFlag != "" && len(workers) < *workersFlag { // even one is quicker, with no list of stories in its heap
		workers = append(workers, startStoryWorker(search.t))
	}
	if len(workers) == 0 { // once, instead of for each world
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	}
	began, done := time.Now(), 0
	for batch := range slices.Chunk(stories, batchSize) {
		if *durationFlag > 0 && time.Since(began) > *durationFlag {
			search.t.Logf("time is up, before %v", batch[0])
			break
		}
		done += len(batch)
		for i, findings := range playStories(search.t, batch, workers) {
			search.judge(batch[i], findings)
		}
		if done%(batchSize*reportEvery) == 0 {
			search.t.Logf("%d of %d stories, up to %v", done, len(stories), stories[done-1])
		}
	}
	search.t.Logf("Of %d stories, %d were played.", len(stories), done)
}

func (search *storySearch) judge(s shortStory, findings []storyFinding) {
	if len(findings) == 0 {
		return
	}
	contained := s.contained()
	for _, f := range findings {
		if s.excuses(f) {
			search.noteLimit(storyOutcome{s, f}, contained)
		} else if f.Harm > max(search.failing.worst(contained), search.failing[s.key()].Harm) {
			search.failing[s.key()] = storyOutcome{s, f}
			search.t.Errorf("This story fails:\n%v\n\treplay: go test ./integration/sim -v -run Stories -story %v", storyOutcome{s, f}, s)
		}
	}
}

// excuses reports whether a finding's limit counts. With four copies, no trade may cost anything for two faults.
func (s shortStory) excuses(f storyFinding) bool {
	return f.Limit != limitNone && (!f.Limit.isTrade() || s.fleet.copies().count() < 4 || s.faults() > 2)
}

func (search *storySearch) noteLimit(o storyOutcome, contained []string) {
	c := storyLimitCase{o.Harm, o.Limit}
	if search.limits[c] == nil {
		search.limits[c] = storyList{}
	}
	if search.limits[c].worst(contained) == harmNone {
		search.limits[c][o.story.key()] = o
	}
}

// describeLimits gives the first few of the shortest stories on each fleet that end at each limit.
func (search *storySearch) describeLimits() string {
	const few = 3
	var text strings.Builder
	for _, c := range slices.SortedFunc(maps.Keys(search.limits), func(a, b storyLimitCase) int {
		return cmp.Or(cmp.Compare(b.harm, a.harm), cmp.Compare(a.limit, b.limit))
	}) {
		fmt.Fprintf(&text, "%s. Shortest stories: %d.\n", c.limit.inWords(), len(search.limits[c]))
		shown := map[storyFleet]int{}
		for _, o := range search.limits[c].sorted() {
			if shown[o.story.fleet]++; shown[o.story.fleet] <= few {
				fmt.Fprintln(&text, o)
			}
		}
		text.WriteString("\n")
	}
	return text.String()
}
