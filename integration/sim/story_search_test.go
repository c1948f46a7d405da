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
	ciDepth    = quickDepth + ",2+2:1:3,2+2:2:1,2+2:4:0,1+1:1:2,1+1:2:1,2+0:1:2,2+0:3:1,3+3:1:2,3+3:2:0"
	longDepth  = ciDepth + ",2+2:2:2,2+2:4:1,1+1:3:1,2+0:2:2,3+3:2:1"
)

const (
	storySeed = 1
	// storyRetellings is how often a story is played before a surprise is believed. Go varies
	// the order of what happens at one instant, which now and then decides how a story ends.
	storyRetellings = 24
)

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
	search := storySearch{t: t, listed: readStoryList(t), failing: storyList{}, limits: map[storyLimitCase]storyList{}}
	stories := depth.stories()
	if *depthFlag != "" { // so that a pass is noticed, however long the story
		for _, o := range search.listed {
			if !depth.includes(o.story) {
				stories = append(stories, o.story)
			}
		}
		slices.SortFunc(stories, compareStories)
	}
	search.run(stories)
	t.Log("\n" + search.describeLimits())
	search.conclude()
}

// A storySearch plays stories, the shortest first, and keeps those that fail and contain none that fails as badly.
type storySearch struct {
	t       *testing.T
	listed  storyList
	failing storyList
	cured   []storyOutcome // listed, and no longer failing so, or no longer the shortest
	limits  map[storyLimitCase]storyList
}

// A storyLimitCase is one way for harm to be unavoidable.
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
	began, done, played := time.Now(), 0, 0
	for batch := range slices.Chunk(stories, batchSize) {
		if *durationFlag > 0 && time.Since(began) > *durationFlag {
			search.t.Logf("time is up, before %v", batch[0])
			break
		}
		done += len(batch)
		batch = slices.DeleteFunc(slices.Clone(batch), func(s shortStory) bool {
			return search.listed[s.key()].Harm == harmNone && search.failing.worst(s.contained()) >= s.worstPossible()
		})
		played += len(batch)
		for i, findings := range playStories(search.t, batch, workers) {
			search.judge(batch[i], findings)
		}
		if done%(batchSize*reportEvery) == 0 {
			search.t.Logf("%d of %d stories, up to %v", done, len(stories), stories[done-1])
		}
	}
	search.t.Logf("Of %d stories, %d were played, and %d contain a shorter one that fails as badly as they could.", len(stories), played, done-played)
}

func (search *storySearch) judge(s shortStory, findings []storyFinding) {
	listed := search.listed[s.key()]
	if len(findings) == 0 && listed.Harm == harmNone {
		return
	}
	contained := s.contained()
	for _, f := range findings {
		if f.Limit != limitNone {
			search.noteLimit(storyOutcome{s, f}, contained)
		}
	}
	known, worst := search.failing.worst(contained), worstAvoidable(findings)
	if worst.Harm > max(known, listed.Harm) && !search.confirm(s, worst.Harm) {
		search.t.Logf("This fails only now and then:\n%v", storyOutcome{s, worst})
		worst = storyFinding{}
	}
	if listed.Harm > max(known, worst.Harm) && search.everDoes(s, listed.Harm) {
		worst = listed.storyFinding
	}
	if worst.Harm > known {
		search.failing[s.key()] = storyOutcome{s, worst}
	}
	if search.failing[s.key()].Harm < listed.Harm {
		search.cured = append(search.cured, listed)
	}
}

func worstAvoidable(findings []storyFinding) (worst storyFinding) {
	for _, f := range findings {
		if f.Limit == limitNone && f.Harm > worst.Harm {
			worst = f
		}
	}
	return worst
}

// worstPossible is stale only for a story with a write.
func (s shortStory) worstPossible() storyHarm {
	if slices.ContainsFunc(s.events, func(e storyEvent) bool { return e.verb.writes() }) {
		return harmStale
	}
	return harmLost
}

// confirm reports whether a story that has done some harm always does. To be listed, it need only do so again.
func (search *storySearch) confirm(s shortStory, harm storyHarm) bool {
	if *updateFlag {
		return search.everDoes(s, harm)
	}
	for range storyRetellings {
		if worstAvoidable(s.play(search.t, storySeed)).Harm < harm {
			return false
		}
	}
	return true
}

// everDoes varies the delays too, so that a fault which a change of timing has only hidden stays listed.
func (search *storySearch) everDoes(s shortStory, harm storyHarm) bool {
	for n := range uint64(storyRetellings) {
		if worstAvoidable(s.play(search.t, storySeed)).Harm >= harm || worstAvoidable(s.play(search.t, storySeed+1+n)).Harm >= harm {
			return true
		}
	}
	return false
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
		fmt.Fprintf(&text, "No design could avoid these, because %s. Shortest stories: %d.\n", c.limit, len(search.limits[c]))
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

// conclude holds the failing stories to the list of those that are expected to, or rewrites that.
func (search *storySearch) conclude() {
	t := search.t
	if *updateFlag {
		for _, o := range search.cured {
			delete(search.listed, o.story.key())
		}
		maps.Copy(search.listed, search.failing)
		search.listed.write(t)
		return
	}
	for _, o := range search.cured {
		t.Errorf("This passes now, or contains a shorter story that fails. Take it out of %s with -update:\n%v", storyListFile, o)
	}
	var expected []string
	for _, o := range search.failing.sorted() {
		if o.Harm == search.listed[o.story.key()].Harm {
			expected = append(expected, o.String())
		} else {
			conclude(t, o.story.String(), fmt.Sprintf("%v: %s", o.Harm, o.Words), "replay: go test ./integration/sim -v -run Stories -story "+o.story.String())
		}
	}
	if len(expected) > 0 || len(search.listed) == 0 { // or else all are beyond this depth
		conclude(t, storyListFile, expected...)
	}
}
