package integration_test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/drill"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// A gate holds up a client's requests that contain some text, to force one interleaving.
type gate struct {
	text          string
	reached, open chan struct{}
	once          sync.Once
}

type gatedConn struct {
	net.Conn
	*gate
}

func (c gatedConn) Write(b []byte) (int, error) {
	if bytes.Contains(b, []byte(c.text)) {
		c.once.Do(func() { close(c.reached) })
		<-c.open
	}
	return c.Conn.Write(b)
}

func gated(f *fleet, text string, servers []*server) (*client, *gate) {
	g := &gate{text: text, reached: make(chan struct{}), open: make(chan struct{})}
	return f.NewClient(func(config *highread.Config) {
		config.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dialOf(f)(ctx, network, addr)
			if err == nil && slices.ContainsFunc(servers, func(s *server) bool { return s.Addr() == addr }) {
				conn = gatedConn{conn, g}
			}
			return conn, err
		}
	}), g
}

func TestPromise3AHintThatRunsAheadOfItsWriteStillCounts(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, quick := start(t, patient)
		copies := f.Copies("key")
		setAll(t, quick, []string{"key"}, "0")
		slow, g := gated(f, "ma key", copies)
		slow.Cut(copies[0])
		done := make(chan error)
		go func() { done <- second(slow.Increment(ctx, "key", 1)) }()
		<-g.reached
		// This write sees the hint, and reaches the hinted copy; but it is not the last.
		require.NoError(t, second(quick.Increment(ctx, "key", 1)))
		close(g.open)
		require.NoError(t, <-done)
		require.NoError(t, slow.Close())
		awaitSettled(t, quick)
		requireAll(t, quick, []string{"key"}, "2")
	})
}

func second[T any](_ T, err error) error { return err }

func TestPromise4ATouchDoesNotUndoADelete(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, other := start(t, patient)
		copies := f.Copies("key")
		setAll(t, other, []string{"key"}, "value")
		deleter, g := gated(f, "ms key 0", copies[1:])
		done := make(chan error)
		go func() { done <- second(deleter.Delete(ctx, "key")) }()
		<-g.reached
		eventually(t, "the leader has its tombstone", func() bool { return holds(copies[0], "key", "") })
		require.NoError(t, other.Touch(ctx, "key", time.Hour))
		_, _ = other.GetItem(ctx, "key", highread.WithToken()) // this would refill an empty leader
		close(g.open)
		require.NoError(t, <-done)
		requireAll(t, deleter, []string{"key"}, absent)
	})
}

func TestPromise4RepairDoesNotUndoAFlushThatMissedAServer(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, flusher := start(t, patient)
		keys, reader := named("key", 50), f.NewClient()
		setAll(t, flusher, keys, "old")
		flusher.Cut(f.Servers()[0])
		flusher.Delay(2*time.Millisecond, f.Servers()[1:]...)
		requireAll(t, reader, keys, "old")
		stop := load(t, 4, func(int, int) { _, _ = reader.GetMulti(ctx, keys) })
		require.NoError(t, flusher.Flush(ctx))
		flusher.Heal()
		requireUntilSettled(t, flusher, keys, absent)
		stop()
	})
}

// memcached does that to the items that it moves to another page.
func TestPromise3AStaleItemThatGetsANewCASIsStillRemoved(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, writer := start(t, patient)
		keys, away := []string{"key"}, f.Servers()[0]
		setAll(t, writer, keys, "old")
		writer.Cut(away)
		setAll(t, writer, keys, "new")
		require.NoError(t, writer.Close())

		c, removal := gated(f, "md key ", []*server{away})
		require.False(t, settled(c))
		<-removal.reached
		require.Equal(t, "HD\r\n", away.Command("ms key 3\r\nold"))
		close(removal.open)
		awaitSettled(t, c)
		assert.False(t, holds(away, "key", "old"))
	})
}

func TestPromise7CleaningAFullServerDoesNotStallIt(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient)
		away := f.Servers()[0]
		var items strings.Builder
		count := race.Pick(300_000, 20_000) // a listing that is more than the sockets can hold
		for i := range count {
			fmt.Fprintf(&items, "ms some:longer:key:%d 1 q\r\nx\r\n", i)
		}
		away.Command(items.String() + "version")
		require.EqualValues(t, count, away.Stat("curr_items"))
		c.Cut(away)
		require.NoError(t, c.Flush(ctx))
		c.Heal(away)
		eventually(t, "it is up", func() bool { return healthOf(c, away).Up })
		errors := healthOf(c, away).Errors
		awaitSettled(t, c)
		assert.Equal(t, errors, healthOf(c, away).Errors)
		assert.Less(t, away.Stat("curr_items"), uint64(5), "the client's own four records")
	})
}

func TestPromise3AClientThatCannotSeeHalfTheFleetKeepsProbing(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, writer := start(t)
		keys := named("key", 10)
		setAll(t, writer, keys, "old")
		blind := f.NewClient(func(c *highread.Config) {
			c.Backoff = backoff.Policy{Initial: time.Millisecond, Multiplier: 1e9, Max: time.Hour}
		})
		blind.Cut(f.Alpha()...)
		eventually(t, "the backoff is long", func() bool {
			get(t, blind, keys[0])
			return !slices.ContainsFunc(f.Alpha(), func(s *server) bool { return healthOf(blind, s).Backoff < time.Minute })
		})
		writer.Cut(f.Beta()...)
		setAll(t, writer, keys, "new") // only alpha has the hints
		require.NoError(t, writer.Close())
		blind.Heal()
		awaitSettled(t, blind)
		requireAll(t, blind, keys, "new")
	})
}

func TestPromise4ADeleteKeepsTheLeaderMarkedUntilTheFollowersAreEmpty(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, other := start(t, patient)
		copies := f.Copies("key")
		setAll(t, other, []string{"key"}, "value")
		deleter, g := gated(f, "ms key", copies[1:2])
		done := make(chan error)
		go func() { done <- second(deleter.Delete(ctx, "key")) }()
		<-g.reached
		copies[1].Command("set key 0 0 5\r\nvalue") // as a repair would that read the leader before it was marked
		eventually(t, "the other followers have lost the value", func() bool { return !holds(copies[2], "key", "value") && !holds(copies[3], "key", "value") })
		_, _ = other.GetItem(ctx, "key", highread.WithToken()) // this would refill an empty leader
		close(g.open)
		require.NoError(t, <-done)
		requireAll(t, deleter, []string{"key"}, absent)
	})
}
