//go:build go1.25

package sim_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/keys"
)

func anyRecord(string) bool { return true }

// missAndExit has a new client set the key to "new" without some servers.
func (w *world) missAndExit(key string, missed ...*server) {
	writer := w.client("writer")
	defer writer.links(missed...).cut()()
	w.must(writer.Set(ctx, key, []byte("new"), 0))
	writer.exit()
}

func TestAServerThatWasOnceSeenToGoMayStillLoseLaterHints(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		watcher, stale, holders := w.client("watcher"), w.servers[0], w.servers[1:]
		w.must(watcher.Set(ctx, "k", []byte("old"), 0))
		stayBusy(second, watcher)
		defer watcher.links(holders...).cut()()
		stayBusy(2*second, watcher)
		w.must(watcher.Set(ctx, "other", nil, 0)) // which has it store what it saw
		watcher.exit()

		w.missAndExit("k", stale)
		for _, s := range holders {
			s.evict(keys.Journal)
		}
		time.Sleep(second)
		require.False(w.t, w.client("reader").sees("k", "old"))
	})
}

func TestAConditionalWriteThatFindsJournalsGoneDoesNotSpreadTheOldValue(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		writer, other := w.client("writer"), w.client("other")
		w.must(writer.Set(ctx, "k", []byte("old"), 0))
		w.must(other.Set(ctx, "absent", nil, 0))
		stayBusy(time.Second, other) // which then has most of an interval before its next poll
		copies := writer.copies("k")
		defer writer.links(copies[0]).cut()()
		w.must(writer.Set(ctx, "k", []byte("new"), 0))
		time.Sleep(20 * ms)
		for _, s := range copies[1:] {
			s.evictRecords(anyRecord)
		}
		_ = other.Append(ctx, "k", []byte("!")) // with every copy doubted, it may be refused
		require.False(w.t, writer.sees("k", "old!"))
	})
}

func TestAServerThatLostItsStatusIsDoubtedIfTheOtherClusterDidToo(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		first := w.client("first")
		w.must(first.Set(ctx, "k", []byte("old"), 0))
		first.exit()
		w.missAndExit("k", w.a...)
		for _, s := range []*server{w.a[0], w.b[0], w.b[1]} {
			s.evictRecords(anyRecord)
		}
		time.Sleep(second)
		require.False(w.t, w.client("reader").sees("k", "old"))
	})
}

func TestAConditionalWriteThatLosesItsLeaderDoesNotEmptyTheKey(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		c := w.client("c")
		w.must(c.Set(ctx, "n", []byte("7"), 0))
		copies := c.copies("n")
		time.AfterFunc(300*us, func() { copies[1].evict("n") })                             // once it has been surveyed
		time.AfterFunc(900*us, func() { time.AfterFunc(second, c.links(copies[0]).cut()) }) // once it has answered
		_, err := c.Increment(ctx, "n", 1)
		require.ErrorIs(w.t, err, highread.ErrUnknownOutcome)
		require.True(w.t, c.sees("n", "8"))
	})
}

// watchedWithHints stocks some keys with "kept", and leaves hints about every server but the first while a client watches.
func (w *world) watchedWithHints(count int) (watcher *client, unhinted *server) {
	watcher = w.client("watcher")
	watcher.stock(count, "kept")
	stayBusy(second, watcher)
	for _, s := range w.servers[1:] {
		w.missAndExit("other", s)
	}
	return watcher, w.servers[0]
}

func TestOneLostJournalCostsNoKeysWhileEveryServerHasHints(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		const count = 50
		watcher, full := w.watchedWithHints(count)
		full.evictRecords(anyRecord)
		for n := range count {
			full.evict(nthKey(n))
		}
		for range 10 {
			stayBusy(400*ms, watcher)
			require.Equal(w.t, count, watcher.finds(count, "kept"))
		}
	})
}

func TestAClusterThatRestartsDoesNotDiscreditTheOtherForADistantClient(t *testing.T) {
	for lag := 2 * ms; lag < 9*ms; lag += ms {
		for head := time.Duration(0); head < 60*ms; head += 4 * ms {
			simulate(t, setup{}, func(w *world) {
				const count = 3
				first := w.client("first")
				first.stock(count, "kept")
				first.exit()
				for _, s := range w.b {
					s.kill()()
				}
				near, distant := w.client("near"), w.client("distant")
				defer distant.links(w.a...).delay(lag)()
				var both sync.WaitGroup
				both.Go(func() { stayBusy(200*ms, distant) })
				time.Sleep(head)
				stayBusy(200*ms, near)
				both.Wait()
				require.Equal(w.t, count, distant.finds(count, "kept"), "%v away, and %v ahead", lag, head)
			})
		}
	}
}

// oldEverywhere stores "old" under "k", and returns its copies.
func (w *world) oldEverywhere() []*server {
	first := w.client("first")
	defer first.exit()
	w.must(first.Set(ctx, "k", []byte("old"), 0))
	return first.copies("k")
}

func TestAReadOnlyClientOutlivesARollingRestartOfTheHolders(t *testing.T) {
	for _, size := range []int{2, 4} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			simulate(t, setup{alpha: size, beta: size}, func(w *world) {
				copies, reader := w.oldEverywhere(), w.client("reader", func(c *highread.Config) { c.ReadOnly = true })
				stayBusy(2*second, reader)
				w.missAndExit("k", copies[0])
				stayBusy(2*second, reader)
				for _, s := range copies[1:] {
					restart := s.kill()
					stayBusy(second, reader)
					restart()
					stayBusy(3*second, reader)
				}
				stayBusy(10*second, reader)
				require.False(w.t, reader.sees("k", "old"))
			})
		})
	}
}

func TestAWatcherExcusesNoJournalThatWasEvictedWhileItWasCutOff(t *testing.T) {
	for _, away := range []int{2, 3} {
		t.Run(fmt.Sprint(away), func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				copies, watcher := w.oldEverywhere(), w.client("watcher")
				w.must(watcher.Set(ctx, "other", nil, 0))
				stayBusy(2*second, watcher)
				heal := watcher.links(copies[1 : 1+away]...).cut()
				stayBusy(2*second, watcher)
				w.missAndExit("k", copies[0])
				for _, s := range copies[1:] {
					s.evict(keys.Journal)
				}
				stayBusy(second, watcher)
				heal()
				stayBusy(10*second, watcher)
				require.False(w.t, w.client("reader").sees("k", "old"))
			})
		})
	}
}

func TestTheOnlyJournalWithAHintIsNotSpared(t *testing.T) {
	simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
		copies, watcher := w.oldEverywhere(), w.client("watcher")
		stayBusy(2*second, watcher)
		w.missAndExit("k", copies[:3]...)
		copies[3].evict(keys.Journal)
		stayBusy(10*second, watcher)
		require.False(w.t, w.client("reader").sees("k", "old"))
	})
}

func TestAJournalIsNotSparedWhileTheOtherIsOutOfReach(t *testing.T) {
	simulate(t, setup{alpha: 3, beta: 1}, func(w *world) {
		copies := w.oldEverywhere()
		watcher := w.client("watcher")
		heal := watcher.links(copies[2]).cut()
		stayBusy(2*second, watcher)
		w.missAndExit("k", copies[0])
		copies[1].evict(keys.Journal)
		stayBusy(12*second, watcher)
		copies[2].kill()()
		heal()
		stayBusy(10*second, watcher)
		require.False(w.t, w.client("reader").sees("k", "old"))
	})
}

func TestASparedJournalCostsNoKeysLater(t *testing.T) {
	for _, how := range []string{"hints-seen", "newcomer", "newcomer-restart"} {
		t.Run(how, func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				const count = 50
				watcher, full := w.watchedWithHints(count)
				if how == "hints-seen" {
					stayBusy(400*ms, watcher)
				}
				if how == "newcomer-restart" {
					full.kill()()
				} else {
					full.evictRecords(anyRecord)
				}
				for n := range count {
					full.evict(nthKey(n))
				}
				if stayBusy(400*ms, watcher); how != "hints-seen" {
					stayBusy(100*ms, w.client("newcomer"))
				}
				stayBusy(20*second, watcher)
				require.Equal(w.t, count, watcher.finds(count, "kept"))
			})
		})
	}
}

func TestAServerThatDiesWithHintsAboutTheRestCostsNoKeys(t *testing.T) {
	for wait := 400 * ms; wait < 3*second; wait += 600 * ms {
		for _, down := range []time.Duration{0, second, 5 * second} {
			t.Run(fmt.Sprint(wait, down), func(t *testing.T) {
				simulate(t, setup{}, func(w *world) {
					const count = 5
					watcher := w.client("watcher")
					watcher.stock(count, "kept")
					stayBusy(second, watcher)
					for _, s := range w.servers[1:] {
						w.missAndExit(s.name, s)
					}
					stayBusy(wait, watcher)
					time.AfterFunc(down, w.servers[0].kill())
					stayBusy(15*second, watcher)
					require.Equal(w.t, count, watcher.finds(count, "kept"))
				})
			})
		}
	}
}

func TestHoldersThatDieBetweenTwoPollsHaveNoExcuseIfOtherStatusesKnowOfTheHint(t *testing.T) {
	for _, gap := range []time.Duration{0, second} {
		for _, otherHints := range []bool{false, true} {
			simulate(t, setup{alpha: 4, beta: 4}, func(w *world) {
				copies, watcher := w.oldEverywhere(), w.client("watcher")
				stayBusy(2*second, watcher)
				if otherHints {
					w.missAndExit(watcher.keyBeside(copies), copies[0])
				}
				w.missAndExit("k", copies[0])
				for i, s := range copies[1:] {
					time.AfterFunc(time.Duration(i+1)*gap, s.kill())
				}
				stayBusy(15*second, watcher)
				require.False(w.t, w.client("reader").sees("k", "old"), "back %v apart, other hints: %v", gap, otherHints)
			})
		}
	}
}

func TestHoldersThatRestartUnseenAreJudgedTogetherHoweverTheyReturn(t *testing.T) {
	for last := range 3 {
		simulate(t, setup{}, func(w *world) {
			copies := w.oldEverywhere()
			w.missAndExit("k", copies[0])
			var restart func()
			for i, s := range copies[1:] {
				if start := s.kill(); i == last {
					restart = start
				} else {
					start()
				}
			}
			early := w.client("early")
			w.must(early.Set(ctx, "other", nil, 0))
			stayBusy(5*second, early)
			early.exit()
			restart()
			require.False(w.t, w.client("reader").sees("k", "old"), "%v is back last", copies[1+last])
		})
	}
}

// keyBeside returns a key that is on the first of some servers, and on none of the rest.
func (c *client) keyBeside(servers []*server) string {
	for n := 0; ; n++ {
		shared := slices.DeleteFunc(c.copies(nthKey(n)), func(s *server) bool { return !slices.Contains(servers, s) })
		if slices.Equal(shared, servers[:1]) {
			return nthKey(n)
		}
	}
}

func TestAWatcherRemembersTheDoubtInAStatusThatIsEvicted(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		copies := w.oldEverywhere()
		w.missAndExit("k", copies[0])
		for _, s := range copies[1:] {
			s.evict(keys.Journal)
		}
		watcher := w.client("watcher")
		stayBusy(700*ms, watcher) // which finds the hint lost, and has yet to clean
		copies[0].evictRecords(anyRecord)
		stayBusy(10*second, watcher)
		require.False(w.t, w.client("reader").sees("k", "old"))
	})
}

func TestAWatcherOutlivesTheEvictionOfEveryStatusDuringADeploy(t *testing.T) {
	for wait := 4 * second; wait < 8*second; wait += second {
		simulate(t, setup{beta: 3}, func(w *world) {
			copies, watcher := w.oldEverywhere(), w.client("watcher")
			left := copies[slices.IndexFunc(copies, func(s *server) bool { return slices.Contains(w.b, s) })]
			writer := w.client("writer", func(c *highread.Config) {
				c.Beta = slices.DeleteFunc(addrs(w.b), func(addr string) bool { return addr == left.addr() })
			})
			w.must(writer.Set(ctx, "k", []byte("new"), 0))
			writer.exit()
			stayBusy(wait, watcher) // until about when the list goes out of use
			for _, s := range w.servers {
				s.evictRecords(anyRecord)
			}
			stayBusy(15*second, watcher)
			require.False(w.t, w.client("reader").sees("k", "old"), "after %v", wait)
		})
	}
}
