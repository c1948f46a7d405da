//go:build go1.25

package integration_test

import (
	"bytes"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// A gate holds up a client's requests that contain some text, to force one interleaving.
type gate struct{ reached, open chan struct{} }

func gated(f *fleet, text string, servers []*server) (*client, gate) {
	g := gate{reached: make(chan struct{}), open: make(chan struct{})}
	reach := sync.OnceFunc(func() { close(g.reached) })
	return f.NewClient(wrappingSome(servers, func(conn net.Conn) net.Conn {
		return writeHook{conn, func(p []byte) ([]byte, error) {
			if bytes.Contains(p, []byte(text)) {
				reach()
				<-g.open
			}
			return p, nil
		}}
	})), g
}

func TestPromise3AHintThatRunsAheadOfItsWriteStillCounts(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		quick := f.NewClient()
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
	}, patient)
}

// memcached does that to the items that it moves to another page.
func TestPromise3AStaleItemThatGetsANewCASIsStillRemoved(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		writer := f.NewClient()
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
	}, patient)
}

func TestPromise4ATouchDoesNotUndoADelete(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		other := f.NewClient()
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
	}, patient)
}

func TestPromise4ADeleteKeepsTheLeaderMarkedUntilTheFollowersAreEmpty(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		other := f.NewClient()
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
	}, patient)
}
