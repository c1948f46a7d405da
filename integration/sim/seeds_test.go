//go:build go1.25

package sim_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

var (
	exactFlag    = flag.Bool("exact", false, "build with a Go runtime that makes every run of a seed the same")
	seedFlag     = flag.Uint64("seed", 0, "replay this seed alone, with a full timeline")
	keyFlag      = flag.String("key", "", "with -seed, print this key's whole timeline")
	clientFlag   = flag.String("client", "", "with -seed, print all the messages of this client, such as c2.3")
	firstFlag    = flag.Uint64("first", 1, "the first seed")
	seedsFlag    = flag.Int("seeds", 0, "how many seeds to run; the default is CI's set")
	durationFlag = flag.Duration("duration", 0, "run seeds for this long, in real time")
	workersFlag  = flag.Int("workers", 1, "how many processes share the seeds")
	kindsFlag    = flag.String("kinds", "all", "kinds of fault, with commas between")
	denyFlag     = flag.String("deny", "", "limits of the promises that excuse nothing, with commas between")
	clientsFlag  = flag.Int("clients", 0, "how many clients, from 2 up; by default the seed decides")
	loadFlag     = flag.Int("load", 1, "multiplies the rate of calls")
	readersFlag  = flag.Int("readers", 0, "give half of the seeds this many more callers, which read without a pause")
	failuresFlag = flag.Int("failures", 3, "stop each worker after this many failing seeds")
	againFlag    = flag.Int("again", 0, "rerun each failing seed this many times, and count how often it fails again")
	patienceFlag = flag.Duration("patience", 3*time.Minute, "the real time after which a seed counts as hung")

	builtFlag  = flag.Bool("worker.built", false, "for a worker: it has the runtime that -exact asks for")
	strideFlag = flag.Uint64("worker.stride", 1, "for a worker: the step between its seeds")
	tallyFlag  = flag.String("worker.tally", "", "for a worker: the file for its results")
)

// Most worlds have a small heap and make much garbage, so it is collected less often than usual.
func init() {
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(2 << 30)
}

// A tally sums up some seeds.
type tally struct {
	Counts   map[string]int
	Excused  map[limit]int
	Shares   map[string]*share
	Failures []failure
}

type failure struct {
	Seed   uint64
	Report string
}

func newTally() *tally {
	return &tally{Counts: map[string]int{}, Excused: map[limit]int{}, Shares: map[string]*share{}}
}

func (sum *tally) add(other *tally) {
	for name, n := range other.Counts {
		sum.Counts[name] += n
	}
	for name, n := range other.Excused {
		sum.Excused[name] += n
	}
	for kind, more := range other.Shares {
		sum.Shares[kind] = cmp.Or(sum.Shares[kind], new(share))
		sum.Shares[kind].add(*more)
	}
	sum.Failures = append(sum.Failures, other.Failures...)
}

func TestSeeds(t *testing.T) {
	kinds, err := parseKinds(*kindsFlag)
	require.NoError(t, err)
	for name := range strings.FieldsFuncSeq(*denyFlag, func(r rune) bool { return r == ',' }) {
		require.Contains(t, allLimits, limit(name))
	}
	if *exactFlag && !*builtFlag {
		cmd := overlay{}.testSeeds(t, givenFlags()...)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		require.NoError(t, cmd.Run())
		return
	}
	if *seedFlag != 0 {
		replay(t, runWatched(t, *seedFlag, kinds))
		return
	}
	var sum *tally
	if *workersFlag > 1 {
		sum = runWorkers(t)
	} else {
		sum = runSeeds(t, kinds)
	}
	if *tallyFlag != "" {
		encoded, err := json.Marshal(sum)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(*tallyFlag, encoded, 0o600))
		return
	}
	slices.SortFunc(sum.Failures, func(a, b failure) int { return int(a.Seed - b.Seed) })
	for _, f := range sum.Failures {
		t.Error(f.Report)
	}
	t.Logf("counts: %v\nexcused: %v", sum.Counts, sum.Excused)
	for _, kind := range slices.Sorted(maps.Keys(sum.Shares)) {
		t.Logf("%-17s %v", kind, sum.Shares[kind])
		if len(givenFlags("first", "seeds", "duration", "kinds", "deny", "clients", "load", "readers")) == 0 && !race.Enabled {
			assert.Greater(t, sum.Shares[kind].judged(), leastJudged, "too few of the calls of this kind were judged: %s", kind)
		}
	}
}

// Among other faults, CI's seeds too seldom fit a write between a comparison and its trim.
func TestNoHintIsSettledByAnEarlierRound(t *testing.T) {
	race.Skip(t)
	kinds, err := parseKinds("hint-race")
	require.NoError(t, err)
	for seed := range uint64(2) {
		r := runWatched(t, seed+1, kinds)
		require.Empty(t, r.problems, "with -kinds hint-race, %s", r.explain(false))
	}
}

func seedCount() int {
	switch {
	case *seedsFlag > 0:
		return *seedsFlag
	case *durationFlag > 0:
		return 1 << 30
	}
	return race.Pick(24, 3)
}

func runSeeds(t *testing.T, kinds []*kind) *tally {
	sum, began := newTally(), time.Now()
	for seed := *firstFlag; seed < *firstFlag+uint64(seedCount()); seed += *strideFlag {
		if len(sum.Failures) >= *failuresFlag || *durationFlag > 0 && time.Since(began) > *durationFlag {
			break
		}
		r := runWatched(t, seed, kinds)
		sum.add(r.tally())
		for n := 0; n < *againFlag && len(r.problems) > 0; n++ {
			again := runWatched(t, seed, kinds)
			sum.Counts["reruns"]++
			sum.Counts["reruns that failed"] += min(len(again.problems), 1)
			if again.fingerprint() == r.fingerprint() {
				sum.Counts["reruns with the same messages"]++
			}
		}
	}
	return sum
}

// runWatched names the seed if it panics or hangs. Virtual time stops for good
// while a goroutine waits for a mutex whose holder is asleep.
func runWatched(t *testing.T, seed uint64, kinds []*kind) *run {
	patience := *patienceFlag
	defer time.AfterFunc(patience, func() { panic(fmt.Sprintf("seed %d hangs; GOTRACEBACK=all shows where", seed)) }).Stop()
	if *builtFlag {
		// A collection reorders goroutines, so it comes between seeds if memory allows.
		runtime.GC()
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
	}
	var r *run
	defer func() {
		if r == nil {
			t.Logf("seed %d did not finish", seed)
		}
	}()
	r = runSeed(t, seed, kinds)
	return r
}

// runWorkers shares the seeds among copies of this process, since each can run one world at a time.
func runWorkers(t *testing.T) *tally {
	var workers sync.WaitGroup
	dir, tallies := t.TempDir(), make([]tally, *workersFlag)
	for n := range tallies {
		file := filepath.Join(dir, fmt.Sprint(n))
		cmd := exec.CommandContext(t.Context(), os.Args[0], append(givenFlags(), // the later of two flags counts
			"-test.run=^TestSeeds$", "-workers=1", fmt.Sprint("-first=", *firstFlag+uint64(n)), fmt.Sprint("-seeds=", seedCount()-n),
			fmt.Sprint("-worker.stride=", len(tallies)), "-worker.tally="+file)...)
		workers.Go(func() {
			if n >= seedCount() {
				return
			} else if output, err := cmd.CombinedOutput(); err != nil {
				t.Errorf("a worker failed: %v\n%s", err, output)
			} else if encoded, err := os.ReadFile(file); err != nil {
				t.Error(err)
			} else if err := json.NewDecoder(bytes.NewReader(encoded)).Decode(&tallies[n]); err != nil {
				t.Error(err)
			}
		})
	}
	workers.Wait()
	sum := newTally()
	for n := range tallies {
		sum.add(&tallies[n])
	}
	return sum
}

// givenFlags returns the simulator's flags that were given, or only those with some names.
func givenFlags(names ...string) (args []string) {
	flag.Visit(func(f *flag.Flag) {
		if slices.Contains(names, f.Name) || len(names) == 0 && !strings.HasPrefix(f.Name, "test.") {
			args = append(args, fmt.Sprintf("-%s=%v", f.Name, f.Value))
		}
	})
	return args
}

func (r *run) tally() *tally {
	sum := newTally()
	sum.Excused, sum.Shares = r.excused, r.shares()
	sum.Counts["seeds"], sum.Counts["faults"] = 1, r.strikes
	sum.Counts["operations"] = r.operations
	for _, k := range r.keys {
		for _, c := range k.calls {
			if c.failed() {
				sum.Counts["errors"]++
			} else if c.is(reads) && c.saw != "" {
				sum.Counts["hits"]++
			}
		}
	}
	if len(r.problems) > 0 {
		sum.Counts["failing seeds"] = 1
		sum.Failures = []failure{{r.seed, r.explain(false)}}
	}
	return sum
}

// fingerprint is the same for runs with the same messages at the same times.
func (r *run) fingerprint() uint32 {
	digest := xxhash.New()
	for _, m := range r.messages {
		fmt.Fprint(digest, m.at, m.client, m.request, m.reply)
	}
	return uint32(digest.Sum64())
}

// explain lists the run's problems, with a timeline of the first.
func (r *run) explain(full bool) string {
	var text strings.Builder
	var kinds []string
	for _, k := range r.kinds {
		kinds = append(kinds, k.name)
	}
	fmt.Fprintf(&text, "seed %d: %d+%d servers, %d machines, %v: %d problems (run %08x)\n",
		r.seed, len(r.a), len(r.b), len(r.machines), kinds, len(r.problems), r.fingerprint())
	shown := map[int]int{}
	for _, p := range r.problems {
		if shown[p.promise]++; shown[p.promise] <= 2 {
			fmt.Fprintln(&text, " ", p)
		}
	}
	if len(r.problems) > 0 && r.problems[0].key != nil {
		text.WriteString(r.timeline(r.problems[0], full))
	}
	args := append(givenFlags("exact", "kinds", "deny", "clients", "load", "readers"), fmt.Sprint("-seed=", r.seed))
	fmt.Fprintln(&text, "  replay: go test ./integration/sim -v -run Seeds", strings.Join(args, " "))
	return text.String()
}

func replay(t *testing.T, r *run) {
	for _, m := range r.messages {
		if m.client == *clientFlag {
			fmt.Println(stamp(m.at), m)
		}
	}
	if *keyFlag != "" {
		k := r.byName[*keyFlag]
		require.NotNil(t, k, "no key is called %q", *keyFlag)
		t.Log("\n" + r.timeline(problem{key: k, calls: k.calls[:1], span: span{0, forever}}, true))
	}
	if t.Log(r.explain(*keyFlag == "")); len(r.problems) > 0 {
		t.Fail()
	}
}
