//go:build go1.25

package integration_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

const (
	// othersLearnWithin is the bound in promise 3.
	othersLearnWithin = time.Second
	// patience only has to turn a hang into a failure.
	patience = 2 * time.Minute
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := 5 * time.Millisecond; !condition(); pause = min(2*pause, 100*time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
		time.Sleep(pause)
	}
}

func healthOf(c *client, s *server) highread.ServerHealth {
	all := c.Health()
	return all[slices.IndexFunc(all, func(h highread.ServerHealth) bool { return h.Server.Addr == s.Addr() })]
}

// use keeps a client polling, which an idle one does not.
func use(c *client) { _, _ = c.Get(ctx, "keep-in-use") }

func doubted(h highread.ServerHealth) bool { return h.PendingHints > 0 || h.NeedsCleaning }

// settled reports whether the client has every server up, and doubts none.
func settled(c *client) bool {
	use(c)
	return !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool { return !h.Up || doubted(h) })
}

// untilSettled checks each client again and again, until all have been settled for two checks running.
func untilSettled(t *testing.T, check func(*client), clients ...*client) {
	t.Helper()
	calm := 0
	eventually(t, "every server is up and believed", func() bool {
		calm++
		for _, c := range clients {
			if !settled(c) {
				calm = 0
			}
			check(c)
		}
		return calm >= 2
	})
}

func awaitSettled(t *testing.T, clients ...*client) {
	t.Helper()
	untilSettled(t, func(*client) {}, clients...)
}

func seesOtherLists(c *client) bool { return c.Health()[0].OtherLists != "" }

// assertNoneBlamed allows hints in real time, where a busy machine can leave a copy far behind.
func assertNoneBlamed(t *testing.T, f *fleet, health []highread.ServerHealth) {
	t.Helper()
	for _, h := range health {
		assert.True(t, h.Up && h.Errors == 0 && (h.PendingHints == 0 || f.Real()) && !h.NeedsCleaning, "%+v", h)
	}
}

// load calls work on several goroutines, each with a pause between its calls,
// until the test ends or the function that it returns is called.
func load(t *testing.T, goroutines int, pause time.Duration, work func(worker, round int)) (stop func()) {
	running, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	for worker := range goroutines {
		workers.Go(func() {
			for round := 0; running.Err() == nil; round++ {
				work(worker, round)
				time.Sleep(pause)
			}
		})
	}
	stop = func() {
		cancel()
		workers.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// repeat is a load of one goroutine.
func repeat(t *testing.T, pause time.Duration, work func()) (stop func()) {
	return load(t, 1, pause, func(int, int) { work() })
}

// bystander returns a client that stays in use, on a key of its own.
func bystander(t *testing.T, f *fleet, configure ...func(*highread.Config)) *client {
	c := f.NewClient(configure...)
	repeat(t, 100*time.Millisecond, func() { use(c) })
	return c
}

// together runs work on several goroutines at once, and waits for them.
func together(goroutines int, work func(worker int)) {
	var workers sync.WaitGroup
	for worker := range goroutines {
		workers.Go(func() { work(worker) })
	}
	workers.Wait()
}
