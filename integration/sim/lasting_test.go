//go:build go1.25

package sim_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/keys"
)

const minute = time.Minute

var small = []byte("new")

func TestLastingDeadServer(t *testing.T) {
	last(t, "a dead server", setup{alpha: 4, beta: 4}, func(s *service) {
		s.startReading(sized(3, 40))
		s.a[0].kill()
		s.startWriting(s.client("writer"), sized(100, 1000), small)
		time.Sleep(5 * second)
		s.checkReaders(s.watch(sized(minute, 5*minute)), 10)
	})
}

func TestLastingLargeServerReturns(t *testing.T) {
	for name, trickle := range map[string]int{"a large server returns": 0, "it returns to all but one writer": 200} {
		t.Run(name, func(t *testing.T) {
			last(t, name, setup{args: []string{"-m", "256"}}, func(s *service) {
				stored := s.store(numbered("large:server:key:", sized(6000, 500_000)), "old")
				s.startReading(2)
				restart := s.a[0].killWarm()
				rewritten := s.store(stored[:sized(4000, 40_000)], "new")
				if trickle > 0 {
					unlucky := s.client("unlucky")
					unlucky.links(s.a[0]).cut()
					s.startWriting(unlucky, trickle, small)
				}
				used := s.meter(nil, s.a[0])
				restart()
				out := s.outOfReads(s.a[0], rewritten, sized(15*second, 2*minute))
				s.check("it is read within 10 s", out < 10*second, "%v", out.Round(100*ms))
				s.check("it is not listed", used().listings == 0, "%d listings", used().listings)
				lost, stale := s.count(sample(rewritten, 200), "new")
				s.check("every key has its new value", lost+stale == 0, "%d of 200 lost, %d stale", lost, stale)
			})
		})
	}
}

func TestLastingBadLink(t *testing.T) {
	last(t, "a bad link", setup{args: []string{"-m", "256"}}, func(s *service) {
		s.startReading(2)
		unlucky := s.client("unlucky")
		heal := unlucky.links(s.a[0]).cut()
		s.startWriting(unlucky, sized(500, 1500), small)
		time.Sleep(2 * second)
		w, missed := s.watch(sized(15*second, 3*minute)), numbered("missed", 100)
		unlucky.setAll(missed, "new")
		s.checkReaders(w, 200)
		s.check("the server is not listed", w.listings == 0, "%d listings", w.listings)
		heal()
		out := s.outOfReads(s.a[0], missed, sized(10*second, 2*minute))
		s.check("it is read within 5 s of the heal", out < 5*second, "%v", out.Round(100*ms))
	})
}

func TestLastingZoneGoneForGood(t *testing.T) {
	last(t, "a zone is gone for good", setup{}, func(s *service) {
		stored := s.store(numbered("session", 500), "kept")
		s.b[0].kill()
		s.b[1].kill()
		s.startReading(2) // the service is deployed again
		s.startWriting(s.client("writer"), 10, small)
		time.Sleep(10 * second)
		thaw := s.a[0].freeze()
		time.Sleep(2 * second)
		thaw()
		s.checkReaders(s.watch(sized(minute, 20*minute)), 10)
		restart := s.a[1].kill()
		time.Sleep(second)
		restart()
		time.Sleep(45 * second)
		lost, _ := s.count(stored, "kept")
		s.check("a later restart loses no key", lost == 0, "%d of %d lost", lost, len(stored))
	})
}

func TestLastingZoneSplit(t *testing.T) {
	last(t, "a long split", setup{}, func(s *service) {
		near, far := s.client("near"), s.client("far")
		s.store([]string{"first"}, "kept")
		healNear, healFar := near.links(s.b...).cut(), far.links(s.a...).cut()
		stopNear, stopFar := s.startWriting(near, 10, small), s.startWriting(far, sized(100, 200), small)
		nearOnly := numbered("near", 2000)
		near.setAll(nearOnly, "kept")
		time.Sleep(sized(minute, 5*minute))
		stopNear()
		stopFar()
		healNear()
		healFar()
		s.startReading(2)
		time.Sleep(40 * second)
		lost, _ := s.count(sample(nearOnly, 200), "kept")
		s.check("keys that one side wrote survive", lost == 0, "%d of 200 lost", lost)
	})
}

func TestLastingHotCounters(t *testing.T) {
	last(t, "hot counters after a split", setup{}, func(s *service) {
		counters, cold := s.store(numbered("counter", 50), "0"), s.store(numbered("cold", 200), "kept")
		near, far := s.client("near"), s.client("far")
		healNear, healFar := near.links(s.b...).cut(), far.links(s.a...).cut()
		for _, c := range []*client{near, far} {
			c.setAll(overflowing(), "new")
			s.busy.every(sized(10*ms, 500*us), func(n int) {
				if _, err := c.Increment(ctx, counters[n%len(counters)], 1); err != nil {
					_ = c.Add(ctx, counters[n%len(counters)], []byte("0"), 0)
				}
			})
		}
		time.Sleep(3 * second)
		healNear()
		healFar()
		out := s.untilTrusted(sample(overflowing(), 20), sized(15*second, minute))
		s.check("the servers are trusted within 10 s", out < 10*second, "%v", out.Round(100*ms))
		lost, _ := s.count(cold, "kept")
		s.check("no other key is lost", lost == 0, "%d of %d lost", lost, len(cold))
	})
}

func TestLastingReplacedServer(t *testing.T) {
	last(t, "a replaced server", setup{}, func(s *service) {
		unread := s.store(numbered("session", 300), "kept")
		s.startReading(2)
		dead, writer := s.a[0], s.client("writer")
		dead.kill()
		s.startWriting(writer, 10, small)
		writer.setAll(numbered("missed", 1000), "new")
		fresh := s.newServer("a3")
		s.a = []*server{fresh, s.a[1]}
		for _, c := range s.running() {
			s.must(c.SetServers(highread.Alpha, addrs(s.a)...))
		}
		time.Sleep(30 * second)
		s.checkReaders(s.watch(sized(minute, 10*minute)), 10)

		hints, name := 0, binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(dead.addr()))
		for _, holder := range slices.Concat(s.a, s.b) {
			journal, _ := holder.peek(keys.Journal)
			hints += bytes.Count(journal.Value, name)
		}
		s.check("the hints about the old one go", hints == 0, "%d are left", hints)
		lacking := slices.DeleteFunc(slices.Clone(unread), func(key string) bool { _, has := fresh.peek(key); return has })
		s.check("the new one is filled", len(lacking) == 0, "it lacks %d of %d keys", len(lacking), len(unread))
	})
}

func TestLastingRestartsInTurn(t *testing.T) {
	last(t, "restarts in turn", setup{alpha: 3, beta: 3}, func(s *service) {
		unread := s.store(numbered("session", sized(1000, 100_000)), "kept")
		s.startReading(2)
		s.startWriting(s.client("writer"), sized(10, 200), small)
		for _, server := range s.servers {
			restart := server.kill()
			time.Sleep(second)
			restart()
			time.Sleep(sized(5*second, 15*second))
		}
		s.check("no call fails", s.counts().failures == 0, "%d did", s.counts().failures)
		lost, _ := s.count(sample(unread, 500), "kept")
		s.check("keys that nobody reads survive", lost == 0, "%d of 500 lost", lost)
	})
}

func TestLastingRecordsLostLongAfterAFlush(t *testing.T) {
	last(t, "records lost long after a flush", setup{}, func(s *service) {
		writer, stored := s.client("writer"), overflowing()
		s.busy.every(readEvery, func(int) { _, _ = writer.Get(ctx, "any") })
		time.Sleep(second)
		operator := s.client("operator", func(config *highread.Config) { config.Namespace = "" })
		s.must(operator.Flush(ctx))
		operator.exit()
		writer.setAll(stored, "old")
		time.Sleep(sized(10*second, 10*minute))
		heal := s.links(s.a[0]).cut()
		writer.setAll(stored, "new")
		s.a[0].evictRecords(func(string) bool { return true })
		heal()
		time.Sleep(20 * second)
		_, stale := s.count(sample(stored, 200), "new")
		s.check("no read is stale", stale == 0, "%d of 200 were", stale)
	})
}

func TestLastingFullServers(t *testing.T) {
	last(t, "full servers", setup{args: []string{"-m", fmt.Sprint(sized(4, 16))}}, func(s *service) {
		s.startReading(2)
		s.startWriting(s.client("writer"), sized(400, 1000), make([]byte, 530)) // which shares a status's slab class
		used := s.meter(nil)
		w := s.watch(sized(20*second, 3*minute))
		s.check("no call fails", w.failures == 0, "%d did", w.failures)
		s.check("none is doubted", used().listings == 0 && w.readsPerGet < 1.05, "%d listings, %.2f requests for a hit", used().listings, w.readsPerGet)
	})
}
