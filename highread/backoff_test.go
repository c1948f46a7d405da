//go:build go1.25

package highread_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// coreOneServer returns a client of a single server in memory.
func coreOneServer(t *testing.T, configure ...func(*highread.Config)) (*highreadtest.Server, *highreadtest.Client) {
	t.Helper()
	fleet, _ := memoryFleet(t, highreadtest.Servers(1, 0))
	return fleet.Alpha()[0], fleet.NewClient(configure...)
}

func TestAThreeSecondOutageUnderLoadCausesFewDials(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		coreSet(t, c.Client, "k", "v")
		c.Cut()
		before := c.Dials()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		var callers sync.WaitGroup
		for range 8 {
			callers.Go(func() {
				pace := time.NewTicker(2 * time.Millisecond)
				defer pace.Stop()
				for ; ctx.Err() == nil; <-pace.C {
					assert.ErrorIs(t, coreGetErr(t, c.Client, "k"), highread.ErrUnavailable)
				}
			})
		}
		<-ctx.Done()
		assert.Less(t, c.Dials()-before, 80)
		callers.Wait()
		c.Heal()
		coreEventually(t, "reads recover", func() bool { return coreGetErr(t, c.Client, "k") == nil })
	})
}

func TestADownServerIsLeftAloneUntilItIsTheLastResort(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t, highreadtest.Servers(1, 1))
		c := fleet.NewClient(func(c *highread.Config) { c.Backoff = backoff.Policy{Initial: time.Hour, Jitter: -1} })
		coreSet(t, c.Client, "k", "v")
		alpha := fleet.Alpha()[0]
		c.Cut(alpha)
		coreEventually(t, "alpha is down", func() bool { return coreGet(t, c.Client, "k") == "v" && !c.Health()[0].Up })
		h, dials := c.Health()[0], c.Dials(alpha)
		assert.Error(t, h.Err)
		assert.Equal(t, time.Hour, h.Backoff)
		coreAssertTTL(t, time.Hour, h.RetryIn)
		c.Heal()
		for range 200 {
			coreGet(t, c.Client, "k")
		}
		assert.LessOrEqual(t, c.Dials(alpha), dials+1, "one may have been under way")

		c.Cut(fleet.Beta()...)
		coreEventually(t, "alpha is tried ahead of its backoff", func() bool { return coreGetErr(t, c.Client, "k") == nil })
	})
}

func TestAServerThatPassesProbesAndFailsUnderTrafficBacksOffFurther(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c := coreClient(t, highread.Config{
			Alpha: []string{"a"}, Backoff: backoff.Policy{Initial: 5 * time.Millisecond, Jitter: -1},
			Dial: coreStub(t, "1.6.18", func(conn net.Conn, _ string) { conn.Close() }),
		})
		coreEventually(t, "the backoff has doubled five times", func() bool {
			require.ErrorIs(t, coreGetErr(t, c, "k"), highread.ErrUnavailable)
			return c.Health()[0].Backoff >= 160*time.Millisecond
		})
	})
}

// coreWatchDowns counts the times that a client marks a server down.
func coreWatchDowns(downs *atomic.Int32) func(*highread.Config) {
	return func(c *highread.Config) {
		c.Hooks.OnStateChange = func(change highread.StateChange) {
			if !change.Up {
				downs.Add(1)
			}
		}
	}
}

func TestConnectionsClosedWhileIdleAreReplacedUnseenHoweverOften(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var downs atomic.Int32
		_, c := highreadtest.New(t, highreadtest.InMemory(), highreadtest.Servers(1, 0), highreadtest.Configure(coreWatchDowns(&downs)))
		coreSet(t, c.Client, "k", "5")
		for range 3 {
			for _, name := range []string{"Get", "GetMulti", "Delete", "Set", "Increment", "Touch"} {
				c.Cut()
				c.Heal()
				require.NoError(t, coreCalls(t.Context(), c.Client, "k")[name](), name)
			}
		}
		assert.Zero(t, downs.Load())
	})
}

func TestALoneCallerReplacesAConnectionThatTheServerClosed(t *testing.T) {
	t.Parallel()
	fleet, _ := socketFleet(t, highreadtest.Servers(1, 0))
	var downs atomic.Int32
	config := fleet.Config()
	coreWatchDowns(&downs)(&config)
	conns := make(chan *net.TCPConn, 100)
	config.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := coreDial(ctx, network, addr)
		if err == nil {
			conns <- conn.(*net.TCPConn)
		}
		return conn, err
	}
	c := coreClient(t, config)
	coreSet(t, c, "k", "v")
	for range 5 {
		_, err := (<-conns).Write([]byte("quit\r\n"))
		require.NoError(t, err)
		for range 5 {
			assert.Equal(t, "v", coreGet(t, c, "k"))
		}
	}
	assert.Zero(t, downs.Load())
}

func TestEachDialIsGivenTheConfiguredName(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t, highreadtest.Servers(2, 0))
		var record atomic.Int32
		c := coreClient(t, highread.Config{Alpha: []string{"cache.test"}, Dial: func(ctx context.Context, network, addr string) (net.Conn, error) {
			assert.Equal(t, "cache.test:11211", addr)
			return fleet.Config().Dial(ctx, network, fleet.Alpha()[record.Load()].Addr())
		}})
		coreSet(t, c, "k", "old host")
		fleet.Alpha()[1].Command("set k 0 0 8\r\nnew host")
		record.Store(1)
		fleet.Alpha()[0].Kill()
		coreEventually(t, "the new record is followed", func() bool {
			value, _ := c.Get(t.Context(), "k")
			return string(value) == "new host"
		})
	})
}

func TestABurstSharesOneDialThatNoCallerCanCancel(t *testing.T) {
	virtually(t, func(t *testing.T) {
		dialling, proceed := make(chan struct{}, 1000), make(chan struct{})
		_, c := coreOneServer(t, func(c *highread.Config) {
			dial := c.Dial
			c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				dialling <- struct{}{}
				<-proceed
				return dial(ctx, network, addr)
			}
		})
		ctx, cancel := context.WithCancel(t.Context())
		var first, rest sync.WaitGroup
		first.Go(func() {
			_, err := c.Get(ctx, "k")
			assert.Equal(t, context.Canceled, err)
		})
		<-dialling
		for range 200 {
			rest.Go(func() { assert.Equal(t, highread.ErrMiss, coreGetErr(t, c.Client, "k")) })
		}
		synctest.Wait()
		cancel()
		first.Wait()
		close(proceed)
		rest.Wait()
		assert.Equal(t, 1, c.Dials())
		coreAssertNoPenalty(t, c.Client)
	})
}

func TestACallersDeadlineSaysNothingAboutHealth(t *testing.T) {
	virtually(t, func(t *testing.T) {
		server, c := coreOneServer(t)
		coreSet(t, c.Client, "k", "5")
		server.Freeze()
		for name := range coreCalls(t.Context(), c.Client, "k") {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
			assert.ErrorIs(t, coreCalls(ctx, c.Client, "k")[name](), context.DeadlineExceeded, name)
			cancel()
		}
		server.Thaw()
		coreSet(t, c.Client, "k", "v")
		coreAssertNoPenalty(t, c.Client)
		assert.Equal(t, 1, c.Dials())
	})
}

func TestNothingOfTheCallersIsTouchedAfterACancelledCall(t *testing.T) {
	virtually(t, func(t *testing.T) {
		server, c := coreOneServer(t)
		keys, values := coreValues(50)
		require.NoError(t, c.SetMulti(t.Context(), values, 0))
		server.Freeze()
		briefly := func() context.Context {
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
			t.Cleanup(cancel)
			return ctx
		}
		got, multiErr := c.GetMulti(briefly(), keys)
		dst, value := []byte("untouched"), []byte("given")
		_, intoErr := c.GetInto(briefly(), keys[0], dst[:0])
		for _, err := range []error{multiErr, intoErr, c.Set(briefly(), "k", value, 0)} {
			assert.ErrorIs(t, err, context.DeadlineExceeded)
		}
		clear(keys)
		copy(value, "later")
		server.Thaw()
		assert.NotErrorIs(t, c.Append(t.Context(), "k", nil), highread.ErrUnavailable) // it waits behind them all
		assert.Empty(t, got)
		assert.Equal(t, "untouched", string(dst))
		stored, _ := server.Peek("k")
		assert.Contains(t, []string{"given", ""}, string(stored))
		coreAssertNoPenalty(t, c.Client)
	})
}

func TestAFullQueueHonoursDeadlinesAndCloseReleasesEveryone(t *testing.T) {
	virtually(t, func(t *testing.T) {
		server, c := coreOneServer(t, func(c *highread.Config) { c.Timeout = 2 * time.Second })
		coreSet(t, c.Client, "k", "v")
		server.Freeze()
		value := []byte(strings.Repeat("x", 900<<10))
		var callers sync.WaitGroup
		for i := range 24 { // more than the queue holds
			callers.Go(func() { assert.Error(t, c.Set(context.Background(), fmt.Sprint(i), value, 0)) })
			callers.Go(func() { assert.Error(t, coreGetErr(t, c.Client, "k")) })
		}
		for range 5 {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
			err := c.Set(ctx, "k", value, 0)
			assert.True(t, errors.Is(err, context.DeadlineExceeded) || !c.Health()[0].Up, "%v", err)
			cancel()
		}
		for range 2 {
			callers.Go(func() { assert.NoError(t, c.Client.Close()) })
		}
		callers.Wait()
		coreAssertAllFail(t, coreCalls(t.Context(), c.Client, "k"), highread.ErrClosed)
		assert.ErrorIs(t, c.Flush(t.Context()), highread.ErrClosed)
		assert.ErrorIs(t, c.RegisterBetaServer("b", 1), highread.ErrClosed)
	})
}
