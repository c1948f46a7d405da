//go:build go1.25

package integration_test

import (
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/keys"
)

var silent = highreadtest.Configure(func(c *highread.Config) { c.Logger = slog.New(slog.DiscardHandler) })

// writeSteadily has a client set keys that are all different.
func writeSteadily(t *testing.T, c *client, perSecond int, value []byte) (stop func()) {
	const writers = 10
	began := time.Now()
	return load(t, writers, 0, func(worker, round int) {
		n := round*writers + worker
		time.Sleep(time.Until(began.Add(time.Duration(n) * time.Second / time.Duration(perSecond))))
		assert.NoError(t, c.Set(ctx, fmt.Sprintf("%07d", n), value, 0))
	})
}

// watchDoubt keeps some clients in use. Its result stops that, and fails the test if one of them was ever cleaning a server.
func watchDoubt(t *testing.T, clients ...*client) (assertNone func()) {
	var looks, doubts atomic.Int64
	stop := load(t, len(clients), 20*time.Millisecond, func(i, round int) {
		if round%5 == 0 {
			use(clients[i])
		}
		looks.Add(1)
		if slices.ContainsFunc(clients[i].Health(), func(h highread.ServerHealth) bool { return h.NeedsCleaning }) {
			doubts.Add(1)
		}
	})
	return func() {
		t.Helper()
		stop()
		t.Logf("a server was doubted at %d of %d looks", doubts.Load(), looks.Load())
		assert.Zero(t, doubts.Load())
	}
}

// A neighbour has taken the memory, so the writes turn over their one page every few seconds. The statuses share it.
func TestFullServersAreNeverDoubted(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
		setAll(t, writer, []string{"first"}, "kept")
		assertNone := watchDoubt(t, writer, f.NewClient())
		for _, s := range f.Servers() {
			churn(s, 100_000, sized(20, 3)<<20)
		}
		stop := writeSteadily(t, writer, sized(1000, 500), make([]byte, 530))
		time.Sleep(time.Duration(sized(60, 12)) * time.Second)
		stop()
		assertNone()
		for _, s := range f.Servers() {
			assert.Greater(t, s.Stat("evictions"), uint64(3000))
		}
	}, namespaced, highreadtest.Args("-m", fmt.Sprint(sized(16, 2))))
}

func TestAFlushAtTheStartDoesNotExcuseRecordsThatAreLostLater(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		writer, away := bystander(t, f), f.Alpha()[0]
		time.Sleep(time.Second)
		operator := f.NewClient()
		require.NoError(t, operator.Flush(ctx))
		require.NoError(t, operator.Close())
		require.NotZero(t, away.Stat("cmd_flush"))
		written := named("key", 6000)
		setAll(t, writer, written, "old")
		time.Sleep(3 * time.Second)
		writer.Cut(away)
		setAll(t, writer, written, "new")
		away.Command("delete " + keys.Journal + "\r\ndelete " + keys.Status)
		requireOldOn(t, away, written[0])
		writer.Heal()
		neverOld(t, written[:sized(1000, 100)], writer)
		requireAll(t, f.NewClient(), written[:100], "new")
	})
}

func TestAnotherClientsFlushCausesNoDoubt(t *testing.T) {
	drill(t, virtualUnlessFull, func(t *testing.T, f *fleet) {
		running, written := []*client{f.NewClient(), f.NewClient()}, named("key", 20)
		setAll(t, running[0], written, "old")
		assertNone := watchDoubt(t, running...)
		writeSteadily(t, running[0], sized(200, 10), []byte("new"))
		for round := range sized(40, 12) {
			time.Sleep(time.Second + time.Duration(round)*7*time.Millisecond)
			operator := f.NewClient()
			for i, s := range f.Servers() { // so that a poll can come between two servers' flushes
				operator.Delay(time.Duration(round%4*i)*20*time.Millisecond, s)
			}
			require.NoError(t, operator.Flush(ctx))
			require.NoError(t, operator.Close())
		}
		time.Sleep(2 * time.Second)
		assertNone()
		require.NotZero(t, f.Alpha()[0].Stat("cmd_flush"))
		requireAll(t, running[1], written, absent)
	})
}
