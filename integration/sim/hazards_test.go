//go:build go1.25

package sim_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func nthKey(n int) string { return fmt.Sprintf("key%04d", n) }

// stock gives the first count keys one value.
func (c *client) stock(count int, value string) {
	for n := range count {
		c.world.must(c.Set(ctx, nthKey(n), []byte(value), 0))
	}
}

// finds returns how many of the first count keys are read with this value.
func (c *client) finds(count int, value string) (found int) {
	for n := range count {
		if got, err := c.Get(ctx, nthKey(n)); err == nil && string(got) == value {
			found++
		}
	}
	return found
}

// sees reports whether reading a key from each copy in turn ever gives this value.
func (c *client) sees(key, value string) bool {
	for range 8 {
		if got, err := c.Get(ctx, key); err == nil && string(got) == value {
			return true
		}
	}
	return false
}

// stayBusy has some clients read an absent key for a while.
func stayBusy(d time.Duration, clients ...*client) {
	var all sync.WaitGroup
	for _, c := range clients {
		all.Go(func() {
			for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(100 * ms) {
				_, _ = c.Get(ctx, "absent")
			}
		})
	}
	all.Wait()
}

func listing(alpha, beta []*server) func(*highread.Config) {
	return func(c *highread.Config) { c.Alpha, c.Beta = addrs(alpha), addrs(beta) }
}

func isJournal(key string) bool { return strings.HasPrefix(key, "~hr~hints") }

// appendToJournal adds bytes to a server's journal, as no client would.
func (s *server) appendToJournal(data []byte) {
	conn, err := s.world.net.Host(neighbourHost).Dial(ctx, "tcp", s.addr())
	s.world.must(err)
	defer conn.Close()
	_, err = fmt.Fprintf(conn, "ms %s~hr~hints1 %d MA\r\n%s\r\n", namespace, len(data), data)
	s.world.must(err)
	reply, err := bufio.NewReader(conn).ReadString('\n')
	s.world.must(err)
	require.Equal(s.world.t, "HD\r\n", reply)
}

func TestAFlushThatAClientSleptThroughExcusesNoLaterHint(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		sleeper, operator := w.client("sleeper"), w.client("operator")
		sleeper.stock(1, "first")
		time.Sleep(10 * second)
		w.must(operator.Flush(ctx, highread.WholeServers()))
		operator.stock(100, "old")
		stayBusy(3*second, operator)
		operator.links(w.a[0]).cut()
		operator.stock(100, "new")
		for n := range 1000 { // more than a journal lists one by one
			w.must(operator.Set(ctx, strings.Repeat("k", 200)+nthKey(n), nil, 0))
		}
		operator.exit()

		stayBusy(5*second, sleeper)
		require.Zero(t, sleeper.finds(100, "old"))
	})
}

func TestAHintIsSeenThatTakesThePlaceOfAnotherOfItsSize(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		writer, reader := w.client("writer"), w.client("reader")
		writer.stock(2, "old")
		reader.links(w.a[0]).cut()
		stayBusy(2*second, reader)

		heal := writer.links(w.a[0]).cut()
		stayBusy(second, writer)
		w.must(writer.Set(ctx, nthKey(0), []byte("new"), 0))
		stayBusy(second, reader)
		time.Sleep(3 * second) // the reader goes idle
		heal()
		stayBusy(10*second, writer)

		writer.links(w.b[0]).cut()
		stayBusy(second, writer)
		w.must(writer.Set(ctx, nthKey(1), []byte("new"), 0))
		time.Sleep(2 * second)
		require.False(t, reader.sees(nthKey(1), "old"))
	})
}

func TestOneServerThatReturnsEmptyDoesNotEmptyTheOthers(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		first := w.client("app")
		first.stock(200, "kept")
		stayBusy(2*second, first)
		restart := w.b[1].kill()
		stayBusy(5*second, first)
		first.exit()

		// After a deploy, each of the others misses one write, which is soon put right.
		app := w.client("app")
		for _, s := range w.servers[:3] {
			heal := app.links(s).cut()
			w.must(app.Set(ctx, "other", []byte("v"), 0))
			heal()
			stayBusy(10*second, app)
		}
		require.Equal(t, 200, app.finds(200, "kept"))

		restart()
		stayBusy(20*second, app)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestAReaderWithAMistakenListCostsNoKeys(t *testing.T) {
	simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
		app := w.client("app")
		app.stock(200, "kept")
		job := w.client("job", listing(w.a[:1], nil))
		_, _ = job.Get(ctx, "absent")
		job.exit()
		stayBusy(20*second, app)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestManyListsOfOneClusterLeaveTheOtherTrusted(t *testing.T) {
	simulate(t, setup{alpha: 2, beta: 10}, func(w *world) {
		apps := []*client{w.client("app", listing(w.a, w.b[:2]))}
		apps[0].stock(200, "kept")
		for size := 3; size <= 10; size++ { // discovery reaches each client at another moment
			apps = append(apps, w.client(fmt.Sprint("app", size), listing(w.a, w.b[:size])))
			stayBusy(second, apps...)
		}
		stayBusy(10*second, apps...)
		last := apps[len(apps)-1]
		for _, c := range apps[:len(apps)-1] {
			c.exit()
		}
		stayBusy(30*second, last)
		require.Equal(t, 200, last.finds(200, "kept"))
	})
}

func TestAnOccasionalWriterTellsEveryStatusOfItsHint(t *testing.T) {
	simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
		writer := w.client("writer")
		writer.stock(1, "old")
		time.Sleep(10 * second)
		copies := writer.copies(nthKey(0))
		writer.links(copies[0]).cut()
		_, err := writer.Delete(ctx, nthKey(0))
		w.must(err)
		time.Sleep(10 * second)
		for _, holder := range copies[1:] {
			holder.kill()()
			time.Sleep(2 * second)
		}
		require.False(t, w.client("reader").sees(nthKey(0), "old"))
	})
}

func TestAServerIsNotReadBeforeItHasBeenReviewed(t *testing.T) {
	var stale []time.Duration
	for stall := 410 * ms; stall < 900*ms; stall += 40 * ms {
		simulate(t, setup{}, func(w *world) {
			writer := w.client("writer")
			writer.stock(1, "old")
			writer.links(w.a[0]).cut()
			_, err := writer.Delete(ctx, nthKey(0))
			w.must(err)
			writer.exit()
			for _, s := range w.servers[1:] {
				s.evictRecords(isJournal)
			}
			time.Sleep(5 * second)

			time.AfterFunc(stall, w.a[0].freeze())
			reader := w.client("reader", func(c *highread.Config) { c.Timeout = second })
			for range 100 {
				if reader.sees(nthKey(0), "old") {
					stale = append(stale, stall)
				}
				time.Sleep(10 * ms)
			}
		})
	}
	require.Empty(t, slices.Compact(stale), "the stalls after which a deleted value was read")
}

func TestHintsAreSettledOnAFullServerThatNeverEvicts(t *testing.T) {
	simulate(t, setup{args: []string{"-M", "-m", "4"}}, func(w *world) {
		app := w.client("app")
		app.stock(10, "old")
		stayBusy(2*second, app)
		w.a[0].churn(540, 10000) // about the size of a status
		heal := app.links(w.a[0]).cut()
		app.stock(10, "new")
		heal()
		stayBusy(time.Minute, app)
		for _, s := range app.Health() {
			require.Zero(t, s.PendingHints, "%+v", s)
		}
	})
}

func TestAnOccasionalCallerDoesNotWaitForAnUnrelatedServerDuringAReview(t *testing.T) {
	simulate(t, setup{alpha: 20, beta: 20}, func(w *world) {
		c := w.client("c")
		w.must(c.Set(ctx, "k", []byte("v"), 0))
		copies := c.copies("k")
		others := slices.DeleteFunc(slices.Clone(w.servers), func(s *server) bool { return slices.Contains(copies, s) })
		time.Sleep(3 * second)
		defer others[20].freeze()()
		copies[0].kill()()
		for range 10 {
			time.Sleep(3 * second)
			began := w.now()
			_, err := c.Get(ctx, "k")
			w.must(err)
			require.Less(t, w.now()-began, 50*ms)
		}
	})
}

func TestAClientWhoseListIsEmptyForAMomentCostsNoKeys(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		app, late := w.client("app"), w.client("late")
		app.stock(200, "kept")
		stayBusy(second, app, late)
		w.must(late.SetServers(highread.Alpha))
		w.must(late.SetServers(highread.Beta))
		w.must(late.SetServers(highread.Alpha, addrs(w.a)...))
		w.must(late.SetServers(highread.Beta, addrs(w.b)...))
		stayBusy(30*second, app, late)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestAJournalLostDuringAnOutageCostsNoKeys(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		app := w.client("app")
		app.stock(200, "kept")
		stayBusy(2*second, app)
		w.b[1].kill()
		stayBusy(2*second, app)
		for _, s := range w.servers[:3] {
			heal := app.links(s).cut()
			w.must(app.Set(ctx, "other", []byte("v"), 0))
			heal()
			stayBusy(10*second, app)
		}
		// Hours later, with every hint long settled, a journal is evicted.
		w.a[0].evictRecords(isJournal)
		stayBusy(2*time.Minute, app)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestClientsThatChangeTheirListTogetherShareOneWalk(t *testing.T) {
	simulate(t, setup{alpha: 2, beta: 3}, func(w *world) {
		var apps []*client
		for n := range 8 {
			apps = append(apps, w.client(fmt.Sprint("app", n), listing(w.a, w.b[:2])))
		}
		apps[0].stock(50, "kept")
		stayBusy(2*second, apps...)
		used := w.meter(nil, w.b[2])
		for _, c := range apps {
			w.must(c.SetServers(highread.Beta, addrs(w.b)...))
			stayBusy(500*ms, apps...)
		}
		stayBusy(40*second, apps...)
		require.LessOrEqual(t, used().listings, 3)
	})
}

func TestAServerThatMissedAFlushDoesNotDiscreditTheOthers(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		earlier := w.client("app", listing(w.a, w.b[:1]))
		earlier.stock(1, "old")
		earlier.exit()
		app := w.client("app")
		stayBusy(30*second, app) // the list has changed once, long ago

		heal := w.links(w.a[0]).cut()
		stayBusy(second, app)
		w.must(app.Flush(ctx, highread.WholeServers()))
		app.stock(200, "kept")
		stayBusy(5*second, app)
		heal()
		stayBusy(30*second, app)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestAServerThatReturnsDoesNotDiscreditTheOnlyOtherOneLeft(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		app := w.client("app")
		app.stock(1, "old")
		heal := w.links(w.b[1]).cut()
		stayBusy(2*second, app)
		w.a[0].kill()()
		stayBusy(5*second, app)
		app.stock(200, "kept")
		w.a[1].kill()
		w.b[0].kill()
		stayBusy(2*second, app)
		require.Equal(t, 200, app.finds(200, "kept"))
		heal()
		stayBusy(20*second, app)
		require.Equal(t, 200, app.finds(200, "kept"))
	})
}

func TestAnOccasionalClientWithAnotherListCausesFewWalks(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		app, straggler := w.client("app"), w.client("straggler", listing(w.a, w.b[:2]))
		app.stock(50, "kept")
		used := w.meter(nil, w.b[2])
		for range 20 {
			_, _ = straggler.Get(ctx, "absent")
			stayBusy(15*second, app)
		}
		require.LessOrEqual(t, used().listings, 3)
	})
}

func TestAnOccasionalReaderObeysTheHintsOfAWriteToTheGutter(t *testing.T) {
	for seed := range uint64(4) {
		simulate(t, setup{seed: seed, alpha: 21, beta: 20}, func(w *world) {
			configure := func(c *highread.Config) { c.Alpha, c.Gutter = addrs(w.a[1:]), addrs(w.a[:1]) }
			writer, reader := w.client("writer", configure), w.client("reader", configure)
			writer.stock(1, "old")
			require.Equal(t, 1, reader.finds(1, "old"))
			writer.links(writer.copies(nthKey(0))...).cut()
			stayBusy(3*second, writer)
			writer.stock(1, "new")
			writer.exit()
			time.Sleep(time.Minute)
			require.Zero(t, reader.finds(1, "old"))
		})
	}
}

func TestAServerThatCannotBeListedSurvivesTheUpgrade(t *testing.T) {
	simulate(t, setup{args: []string{"-X"}}, func(w *world) {
		earlier := w.client("app")
		earlier.stock(10, "kept")
		earlier.links(w.a[0]).cut()
		earlier.stock(1, "kept")
		earlier.exit()
		for _, s := range w.servers { // the first release keeps only journals
			s.evictRecords(func(key string) bool { return !isJournal(key) })
		}
		app := w.client("upgraded")
		stayBusy(time.Minute, app)
		for _, s := range app.Health() {
			require.False(t, s.NeedsCleaning, "%v: %v", s.Server, s.CleaningErr)
		}
	})
}

func TestAHintWithAnOrdinalFromTheFutureIsSettled(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		app := w.client("app")
		app.stock(1, "v")
		record := binary.BigEndian.AppendUint64([]byte("A"), xxhash.Sum64String(w.a[0].addr()))
		record = binary.AppendUvarint(binary.BigEndian.AppendUint64(record, 2), 1<<40)
		w.a[1].appendToJournal(record)
		stayBusy(time.Minute, app)
		for _, s := range app.Health() {
			require.False(t, s.NeedsCleaning, "%v: %v", s.Server, s.CleaningErr)
		}
	})
}

func TestATouchGivesNoLongLifeToTheTombstoneOfADeleterThatDies(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		deleter, toucher := w.client("deleter"), w.client("toucher")
		w.must(deleter.Set(ctx, "k", []byte("v"), 0))
		w.must(toucher.Touch(ctx, "k", time.Hour))
		go func() { _, _ = deleter.Delete(ctx, "k") }()
		time.Sleep(1100 * us) // its tombstones have arrived, and the replies have not
		deleter.crash()
		w.must(toucher.Touch(ctx, "k", time.Hour, highread.Async())) // which does not look first
		time.Sleep(10 * ms)
		for i, s := range toucher.copies("k") {
			item, found := s.peek("k")
			require.Equal(w.t, i == 0, found && isMarker(item), "only the leader's is needed")
			require.Less(w.t, item.TTL, 10*second)
		}
	})
}

func TestAReadThatCloseCutsShortIsNoMiss(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c")
		w.must(c.Set(ctx, "k", []byte("v"), 0))
		for _, s := range w.servers[1:] {
			s.evict("k")
		}
		defer c.links(w.servers[0]).blackHole()()
		time.AfterFunc(10*ms, c.exit)
		var reads sync.WaitGroup
		reads.Go(func() {
			_, err := c.Get(ctx, "k")
			assert.ErrorIs(w.t, err, highread.ErrClosed)
		})
		_, err := c.GetMulti(ctx, []string{"k"})
		assert.ErrorIs(w.t, err, highread.ErrClosed)
		reads.Wait()
	})
}

func TestAListIsFoundOnTheLastServerThatHasIt(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 3}, func(w *world) {
		isList := func(key string) bool { return strings.HasPrefix(key, "~hr~list") }
		for _, beta := range [][]*server{w.b[1:], {w.b[0], w.b[2]}, w.b} {
			app := w.client("app", listing(w.a, beta))
			app.stock(1, "kept")
			app.exit()
		}
		for _, s := range w.servers[:5] {
			s.evictRecords(isList)
		}
		w.b[2].evictRecords(func(key string) bool { return strings.HasPrefix(key, "~hr~status") })
		reader := w.client("reader", func(c *highread.Config) { c.ReadOnly = true })
		stayBusy(second, reader)
		require.Len(t, reader.Lists(), 3)
	})
}
