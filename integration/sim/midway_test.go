//go:build go1.25

package sim_test

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// midway starts a call, and returns when the server has run a request with this
// verb and key, before the reply arrives. The call's error comes from finish.
func (s *server) midway(verb, key string, call func() error) (finish func() error) {
	heard, done := make(chan struct{}), make(chan error, 1)
	hear := sync.OnceFunc(func() { close(heard) })
	defer s.world.overhear(func(at *server, e memserver.Exchange) {
		if at == s && bytes.HasPrefix(e.Request, []byte(verb+" "+namespace+key+" ")) {
			hear()
		}
	})()
	go func() { done <- call() }()
	select {
	case <-heard:
	case <-time.After(second):
		s.world.t.Fatalf("%v got no %s of %s", s, verb, key)
	}
	return func() error { return <-done }
}

func waitsLong(config *highread.Config) { config.Timeout = time.Minute }

func TestAWriteThatOutlastsItsHintLeavesAnother(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		writer, reader := w.client("writer", waitsLong), w.client("reader")
		w.must(writer.Set(ctx, "k", []byte("old"), 0))
		writer.links(w.b[0]).cut()
		w.must(writer.Set(ctx, "other", nil, 0)) // so that the next hint comes before its write

		finish := w.a[0].midway("ms", keys.Journal, func() error { return writer.Set(ctx, "k", []byte("new"), 0) })
		heal := writer.links(w.a[0]).delay(4 * second)
		stayBusy(3500*ms, reader)
		require.False(t, unsettled(reader))
		require.Equal(t, 1, w.a[0].holding([]string{"k"}, "old"))
		heal()
		require.NoError(t, finish())
		writer.exit()
		assert.False(t, w.client("next reader").sees("k", "old"))
	})
}

func TestARepairDoesNotCopyFromALeaderThatIsHintedMeanwhile(t *testing.T) {
	simulate(t, setup{}, func(w *world) {
		writer, repairer := w.client("writer"), w.client("repairer", waitsLong)
		w.must(writer.Set(ctx, "k", []byte("old"), 0))
		copies := writer.copies("k")
		leader, empty := copies[0], copies[3]
		empty.evict("k")
		writer.links(leader, empty).cut()

		finish := empty.midway("ms", "k", func() error {
			_, err := repairer.Check(ctx, highread.Repair())
			return err
		})
		time.Sleep(100 * us) // the survey has reached every copy
		heal := repairer.links(leader).delay(700 * ms)
		time.Sleep(ms)
		heal()
		w.must(writer.Set(ctx, "k", []byte("new"), 0))
		stayBusy(800*ms, repairer)
		assert.Zero(t, empty.holding([]string{"k"}, "old"))
		require.NoError(t, finish())
	})
}

func TestATouchReachesACopyThatIsRepairedMeanwhile(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		toucher, repairer := w.client("toucher", waitsLong), w.client("repairer")
		w.must(toucher.Set(ctx, "k", []byte("v"), time.Minute))
		copies := toucher.copies("k")
		leader, empty := copies[0], copies[1]
		empty.evict("k")
		toucher.links(leader).delay(50 * ms)

		finish := empty.midway("mg", "k", func() error { return toucher.Touch(ctx, "k", time.Hour, highread.Async()) })
		_, err := repairer.Check(ctx, highread.Repair())
		require.NoError(t, err)
		require.Equal(t, 1, empty.holding([]string{"k"}, "v"))
		require.NoError(t, finish())
		time.Sleep(2 * time.Minute)
		assert.Equal(t, 1, empty.holding([]string{"k"}, "v"))
	})
}

func TestCopiesThatWereFoundEqualAreBelievedOnlyUntilTheNextHint(t *testing.T) {
	withOneKey(t, "old", func(appender, setter *client, copies []*server) {
		for _, s := range copies {
			appender.world.doubtEveryKey(s)
		}
		setter.links(copies[0]).cut()
		stayBusy(400*ms, appender, setter)
		finish := copies[0].midway("ms", nthKey(0), func() error { return appender.Append(ctx, nthKey(0), []byte("+")) })
		heal := appender.links(copies...).delay(9 * ms)
		setter.stock(1, "new")
		heal()
		assert.ErrorIs(t, finish(), highread.ErrUnknownOutcome)
		assert.Equal(t, []string{"new", "new", "new"}, valuesOf(&key{name: nthKey(0)}, copies[1:]))
	})
}

func TestASetThatHasLostARaceKeepsTheKeyWhenItsLeaderEvictsIt(t *testing.T) {
	for _, after := range []string{"ms", "mg"} { // the winner's store, or the loser's look at the result
		withOneKey(t, "old", func(loser, winner *client, copies []*server) {
			finish := copies[0].midway("ms", nthKey(0), func() error { return loser.Set(ctx, nthKey(0), []byte("new"), 0) })
			time.Sleep(50 * us) // it has reached every copy
			loser.links(copies...).delay(9 * ms)
			winner.stock(1, "new")
			if after == "mg" {
				finish = copies[0].midway("mg", nthKey(0), finish)
			}
			copies[0].evict(nthKey(0))
			require.NoError(t, finish())
			winner.keepsFor("new")
		})
	}
}

// These are why a loaded value goes to the leader first, though storing it on every claimed copy at once would save a round trip.
func TestADeleteThatOverlapsTheEndOfALoadWins(t *testing.T) {
	for name, trouble := range map[string]func(loader, third *client, copies []*server, endLoad func()){
		"its leader evicts the tombstone": func(_, _ *client, copies []*server, endLoad func()) {
			copies[0].evict("k")
			endLoad()
		},
		"a client that has lost the leader repairs": func(loader, third *client, copies []*server, endLoad func()) {
			loader.links(copies[2:]...).delay(6 * ms)
			endLoad()
			time.Sleep(5 * ms)
			third.sees("k", "old")
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				clients := w.warmClients(3)
				loader, deleter, copies := clients[0], clients[1], clients[0].copies("k")
				clients[2].links(copies[0]).cut()
				stayBusy(2*second, clients...)
				loaded := make(chan struct{})
				fetched := copies[0].midway("ms", "k", func() error {
					_, err := loader.Fetch(ctx, "k", 0, func(context.Context) ([]byte, error) { <-loaded; return []byte("old"), nil })
					return err
				})
				time.Sleep(ms)
				deleter.links(copies...).delay(4 * ms)
				deleted := copies[0].midway("ms", "k", func() error { return deleter.DeleteMulti(ctx, []string{"k"}) })
				trouble(loader, clients[2], copies, func() { close(loaded) })
				require.NoError(t, errors.Join(deleted(), fetched()))
				assert.False(t, deleter.sees("k", "old"))
			})
		})
	}
}

func TestADeleteThatMissesTheLeaseOfADoubtedKeyStillWins(t *testing.T) {
	withOneKey(t, "old", func(loader, deleter *client, copies []*server) {
		for _, s := range copies {
			s.evict(nthKey(0))
			loader.world.doubtEveryKey(s)
		}
		deleter.links(copies[0]).cut()
		stayBusy(900*ms, loader, deleter)
		_, err := loader.Fetch(ctx, nthKey(0), 0, func(context.Context) ([]byte, error) {
			return []byte("old"), deleter.DeleteMulti(ctx, []string{nthKey(0)})
		})
		require.NoError(t, err)
		for _, s := range copies {
			_, held := s.peek(nthKey(0))
			assert.False(t, held, "%v has the value or the lease", s)
		}
	})
}

func TestALeaderWhoseReservationIsReplacedByAnotherValueIsHinted(t *testing.T) {
	withOneKey(t, "1", func(c, _ *client, copies []*server) {
		c.world.doubtEveryKey(copies[0])
		stayBusy(400*ms, c)
		finish := copies[1].midway("ma", nthKey(0), func() error { _, err := c.Increment(ctx, nthKey(0), 1); return err })
		_, err := copies[0].process().Plant(memserver.Item{Key: namespace + nthKey(0), Value: []byte("1")})
		require.NoError(t, errors.Join(err, finish()))
		journal, _ := copies[1].peek(keys.Journal)
		assert.Contains(t, string(journal.Value), nthKey(0))
	})
}
