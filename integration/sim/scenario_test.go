//go:build go1.25

package sim_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

var updateFlag = flag.Bool("update", false, "rewrite the scenarios' golden files")

// A story is a scenario whose messages are kept in testdata, to be read.
type story struct {
	*world
	mu    sync.Mutex
	lines []line
}

const storyKey = "user:1"

const legend = `# Milliseconds, client > server, the request, and after "<" the reply.
# Greetings are left out, and so are polls that fetch nothing.

`

// tell runs a script on 2+2 servers, and compares its messages with testdata/name.txt.
func tell(t *testing.T, name string, script func(*story)) {
	s := new(story)
	simulate(t, setup{}, func(w *world) {
		s.world = w
		stop := w.record()
		script(s)
		for _, m := range stop() {
			poll := strings.HasPrefix(m.request, "mg "+namespace+"~hr~") && !strings.HasPrefix(m.reply, "VA ")
			greeting := !strings.Contains(m.request, namespace) || strings.Contains(m.request, "~hr~same")
			if !poll && !greeting {
				s.lines = append(s.lines, line{m.at, "  " + m.String()})
			}
		}
	})
	slices.SortStableFunc(s.lines, func(a, b line) int { return cmp.Compare(a.at, b.at) })
	text := legend
	for _, l := range s.lines {
		text += fmt.Sprintf("%7.1f  %s\n", l.at.Seconds()*1000, l.text)
	}
	file := filepath.Join("testdata", name+".txt")
	if *updateFlag {
		require.NoError(t, os.WriteFile(file, []byte(text), 0o644))
	}
	golden, err := os.ReadFile(file)
	require.NoError(t, err)
	// Messages of one instant may come in any order.
	require.ElementsMatch(t, strings.Split(string(golden), "\n"), strings.Split(text, "\n"), "if the protocol has changed on purpose, run this test with -update")
}

func (s *story) say(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lines = append(s.lines, line{s.now(), fmt.Sprintf(format, args...)})
}

func (s *story) set(c *client, value string) {
	s.say("%v calls Set(%q).", c, value)
	s.say("%v's Set returns %v.", c, c.Set(ctx, storyKey, []byte(value), 0))
}

func (s *story) get(c *client, want string) {
	value, err := c.Get(ctx, storyKey)
	s.say("%v's Get returns %q, %v.", c, value, err)
	require.Equal(s.t, want, string(value))
}

// expect says what the copies hold, the leader first.
func (s *story) expect(c *client, want ...string) {
	copies := c.copies(storyKey)
	got := valuesOf(&key{name: storyKey}, copies)
	s.say("%v hold %q.", copies, got)
	require.Equal(s.t, want, got)
}

func TestOneSet(t *testing.T) {
	tell(t, "set", func(s *story) {
		ann := s.client("ann")
		s.set(ann, "one")
		s.expect(ann, "one", "one", "one", "one")
		s.get(ann, "one")
	})
}

func TestOneRace(t *testing.T) {
	tell(t, "race", func(s *story) {
		ann, bob := s.client("ann"), s.client("bob")
		s.say("ann is far from beta and bob from alpha, so the clusters see their Sets in opposite orders.")
		ann.links(s.b...).delay(2 * ms)
		bob.links(s.a...).delay(2 * ms)
		var racers sync.WaitGroup
		racers.Go(func() { s.set(ann, "ann") })
		time.Sleep(500 * us)
		s.set(bob, "bob")
		racers.Wait()
		winner := valuesOf(&key{name: storyKey}, ann.copies(storyKey))[0]
		require.NotEmpty(t, winner)
		s.expect(ann, winner, winner, winner, winner)
	})
}

func TestOneMissedWrite(t *testing.T) {
	tell(t, "missed-write", func(s *story) {
		ann := s.client("ann")
		s.set(ann, "old")
		stale := ann.copies(storyKey)[0]
		s.say("ann loses its link to %v.", stale)
		ann.links(stale).cut()
		s.set(ann, "new")
		s.expect(ann, "old", "new", "new", "new")
		ann.exit()
		s.say("ann exits. bob starts, and reaches every server.")
		bob := s.client("bob")
		s.get(bob, "new")
		time.Sleep(2 * second)
		s.expect(bob, "new", "new", "new", "new")
	})
}

// costs requires a call to take so many requests, and so many round trips of about 0.4 ms.
func (c *client) costs(requests, trips int, call func()) {
	w := c.world
	w.t.Helper()
	used, began := w.meter(c), w.now()
	call()
	took := w.now() - began
	time.Sleep(ms) // for what the caller does not wait for
	require.Equal(w.t, [2]int{requests, trips}, [2]int{used().requests, int(took / (380 * us))})
}

// This is the table "What they cost" in docs/promises.md.
func TestRequestsPerCall(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		c := w.client("c")
		w.must(c.Set(ctx, "k", []byte("1"), 0))
		for range 15 { // until the polls are under way, and between two of them
			_, _ = c.Get(ctx, "k")
			time.Sleep(10 * ms)
		}
		costs := c.costs
		costs(1, 1, func() { _, _ = c.Get(ctx, "k") })
		costs(4, 2, func() { _, _ = c.Get(ctx, "absent") })
		costs(8, 2, func() { _ = c.Set(ctx, "k", []byte("2"), 0) })
		costs(13, 3, func() { _, _ = c.Increment(ctx, "k", 1) })
		costs(13, 3, func() { _ = c.Replace(ctx, "k", []byte("3"), 0) })
		var read highread.Item
		costs(8, 1, func() { read, _ = c.GetItem(ctx, "k", highread.WithToken()) })
		costs(5, 2, func() { w.must(c.CompareAndSwap(ctx, "k", []byte("3"), 0, read.Token)) })
		read, _ = c.GetItem(ctx, "k", highread.WithToken())
		time.Sleep(11 * ms)
		costs(13, 3, func() { w.must(c.CompareAndSwap(ctx, "k", []byte("3"), 0, read.Token)) })
		costs(17, 3, func() { _, _ = c.Delete(ctx, "k") })
		costs(8, 1, func() { _, _ = c.Delete(ctx, "k") })
		costs(12, 3, func() { _ = c.Add(ctx, "k", []byte("4"), 0) })
		costs(14, 5, func() { c.fetchNew("absent") })
	})
}

func (c *client) fetchNew(key string) {
	_, err := c.Fetch(ctx, key, 0, func(context.Context) ([]byte, error) { return []byte("5"), nil })
	c.world.must(err)
}

// These are the rows of that table about a cold cache.
func TestAColdCacheIsAskedInOneStep(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		c := w.client("c")
		for _, key := range numbered("earlier", 20) {
			c.fetchNew(key)
			time.Sleep(7 * ms)
		}
		c.costs(14, 4, func() { c.fetchNew("k") })
		c.costs(4, 1, func() { _, _ = c.Get(ctx, "absent") })
		c.costs(4, 1, func() { _, _ = c.Get(ctx, "k") })
		_, _ = c.Get(ctx, "k")
		time.Sleep(ms)
		c.costs(1, 1, func() { _, _ = c.Get(ctx, "k") })
	})
}

func TestAHitInAColdCacheRepairsAnEmptyCopyThatAnswersLast(t *testing.T) {
	withOneKey(t, "v", func(c, _ *client, copies []*server) {
		for _, key := range numbered("absent", 20) {
			_, _ = c.Get(ctx, key)
		}
		copies[3].evict(nthKey(0))
		c.links(copies[3]).delay(300 * us)
		require.Equal(t, 1, c.finds(1, "v"))
		time.Sleep(10 * ms)
		require.Equal(t, 1, copies[3].holding([]string{nthKey(0)}, "v"))
	})
}

func TestABusyClientAsksAllCopiesAtOnceForAKeyThatKeepsMissing(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		const callers = 8
		c, other := w.client("c"), w.client("other")
		other.stock(1, "v")
		// A read that begins while a crowd of others is in flight costs so many requests and round trips.
		costs := func(want [2]int, wantErr error) {
			t.Helper()
			stop := w.record()
			var crowd sync.WaitGroup
			for range callers {
				crowd.Go(func() { _, _ = c.Get(ctx, nthKey(0)) })
			}
			time.Sleep(10 * us)
			began := w.now()
			_, err := c.Get(ctx, "sought")
			require.ErrorIs(w.t, err, wantErr)
			got := [2]int{0, int((w.now() - began) / (380 * us))}
			crowd.Wait()
			time.Sleep(ms)
			for _, m := range stop() {
				got[0] += strings.Count(m.request, "sought")
			}
			require.Equal(w.t, want, got)
		}
		require.Equal(t, 1, c.finds(1, "v"))
		costs([2]int{4, 2}, highread.ErrMiss)
		costs([2]int{4, 2}, highread.ErrMiss)
		costs([2]int{4, 1}, highread.ErrMiss)
		w.must(other.Set(ctx, "sought", nil, 0))
		costs([2]int{4, 1}, nil)
		costs([2]int{1, 1}, nil)
	})
}

func TestAKeyThatKeptMissingIsStillReadFromThePreferredCluster(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c", func(c *highread.Config) { c.Prefer = highread.Alpha })
		for range 2 {
			_, err := c.Get(ctx, nthKey(0))
			require.ErrorIs(w.t, err, highread.ErrMiss)
		}
		w.client("other").stock(1, "v")
		stop := w.record()
		var crowd sync.WaitGroup
		for range 50 {
			crowd.Go(func() { _, _ = c.Get(ctx, nthKey(0)) })
		}
		crowd.Wait()
		time.Sleep(ms)
		far := 0
		for _, m := range stop() {
			if slices.Contains(w.b, m.server) {
				far += strings.Count(m.request, nthKey(0))
			}
		}
		require.LessOrEqual(w.t, far, 4, "a sampled comparison may ask the other cluster")
	})
}

func TestASwapJustAfterItsReadStillMeetsWhatCameBetween(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c, other := w.client("c"), w.client("other")
		other.stock(1, "first")
		read, err := c.GetItem(ctx, nthKey(0), highread.WithToken())
		w.must(err)
		other.stock(1, "between")
		require.ErrorIs(w.t, c.CompareAndSwap(ctx, nthKey(0), []byte("late"), 0, read.Token), highread.ErrConflict)

		read, err = c.GetItem(ctx, nthKey(0), highread.WithToken())
		w.must(err)
		c.copies(nthKey(0))[2].evict(nthKey(0))
		w.must(c.CompareAndSwap(ctx, nthKey(0), []byte("last"), 0, read.Token))
		for _, s := range w.servers {
			item, _ := s.peek(nthKey(0))
			require.Equal(w.t, "last", string(item.Value))
		}
	})
}

func TestTwoHundredClientsDialADeadServerAFewTimesEach(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		w.a[0].kill()
		used := w.meter(nil, w.a[0])
		for n := range 200 {
			_, err := w.client(fmt.Sprint("c", n)).Get(ctx, "k")
			require.ErrorIs(t, err, highread.ErrMiss)
		}
		time.Sleep(time.Minute)
		require.InDelta(t, 10, float64(used().dials)/200, 3)
	})
}
