//go:build go1.25

package discovery_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/highread/highreadtest"
)

type sourceFunc func(context.Context) ([]string, error)

func (f sourceFunc) Servers(ctx context.Context) ([]string, error) { return f(ctx) }

func answer(servers ...string) sourceFunc {
	return func(context.Context) ([]string, error) { return servers, nil }
}

// idleClient returns a client that cannot dial, for tests of its lists alone.
func idleClient(t *testing.T, config highread.Config) *highread.Client {
	config.Dial = func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }
	client, err := highread.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func addresses(client *highread.Client, name highread.Cluster) (list []string) {
	for _, h := range client.Health() {
		if h.Server.Cluster == name {
			list = append(list, h.Server.Addr)
		}
	}
	return list
}

// play watches alpha for as long as the script lasts, one answer to a query.
func play(t *testing.T, client *highread.Client, script ...sourceFunc) (changes [][]string, failures []error) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	source := sourceFunc(func(ctx context.Context) ([]string, error) {
		if len(script) == 0 {
			cancel()
			return nil, ctx.Err()
		}
		next := script[0]
		script = script[1:]
		return next(ctx)
	})
	err := discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{
		OnChange: func(servers []string) { changes = append(changes, servers) },
		OnError:  func(err error) { failures = append(failures, err) },
	})
	require.ErrorIs(t, err, context.Canceled)
	return changes, failures
}

func TestWatchSetsServersOnlyWhenTheListReallyChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := idleClient(t, highread.Config{Beta: []string{"z.test"}})
		changes, failures := play(t, client,
			answer("b.test", "a.test"),
			answer("a.test", "b.test"),
			answer("B.test:11211:1, a.test", "a.test"),
			answer("a.test:11211:2", "b.test"),
			answer("n=c.test", "unix:/no/such.sock"),
		)
		assert.Empty(t, failures)
		assert.Equal(t, [][]string{
			{"a.test:11211", "b.test:11211"},
			{"a.test:11211:2", "b.test:11211"},
			{"/no/such.sock", "n=c.test:11211"},
		}, changes)
		assert.Equal(t, []string{"/no/such.sock", "c.test:11211"}, addresses(client, highread.Alpha))
		assert.Equal(t, []string{"z.test:11211"}, addresses(client, highread.Beta))
	})
}

func TestABadAnswerKeepsTheLastListAndIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := idleClient(t, highread.Config{Beta: []string{"z.test"}})
		broken := errors.New("broken")
		changes, failures := play(t, client,
			answer("a.test"),
			answer(),
			answer("", " , "),
			answer("b.test", "c.test:none"),
			answer("z.test"),
			func(context.Context) ([]string, error) { return []string{"b.test"}, broken },
			func(ctx context.Context) ([]string, error) { <-ctx.Done(); return nil, ctx.Err() },
			answer("a.test"),
		)
		assert.Len(t, changes, 1)
		assert.Equal(t, []string{"a.test:11211"}, addresses(client, highread.Alpha))
		require.Len(t, failures, 6)
		assert.EqualError(t, failures[0], "alpha keeps its servers: the answer lists no server")
		assert.ErrorContains(t, failures[1], "lists no server")
		assert.ErrorContains(t, failures[2], "bad server address")
		assert.ErrorIs(t, failures[3], highread.ErrDuplicateServer)
		assert.ErrorIs(t, failures[4], broken)
		assert.ErrorIs(t, failures[5], context.DeadlineExceeded)
	})
}

func TestAListThatTheClientRefusedIsTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := idleClient(t, highread.Config{Beta: []string{"a.test"}})
		_, failures := play(t, client, answer("a.test"), func(context.Context) ([]string, error) {
			return []string{"a.test"}, client.SetServers(highread.Beta, "z.test")
		})
		assert.Len(t, failures, 1)
		assert.Equal(t, []string{"a.test:11211"}, addresses(client, highread.Alpha))
	})
}

func TestWatchAsksAtOnceAndThenAtEachIntervalAndLogsByDefault(t *testing.T) {
	var logged bytes.Buffer
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&logged, nil)))
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 150*time.Second)
		defer cancel()
		began := time.Now()
		var asked []time.Duration
		source := sourceFunc(func(context.Context) ([]string, error) {
			asked = append(asked, time.Since(began))
			return nil, nil
		})
		err := discovery.Watch(ctx, idleClient(t, highread.Config{}), highread.Beta, source, discovery.Options{Interval: time.Minute})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, []time.Duration{0, time.Minute, 2 * time.Minute}, asked)
	})
	assert.Contains(t, logged.String(), "beta keeps its servers")
}

func TestWatchReturnsWhenItCanNeverSucceed(t *testing.T) {
	ctx, client, source := t.Context(), idleClient(t, highread.Config{}), answer("a.test")
	assert.ErrorContains(t, discovery.Watch(ctx, nil, highread.Alpha, source, discovery.Options{}), "needs a client")
	assert.ErrorContains(t, discovery.Watch(ctx, client, highread.Alpha, nil, discovery.Options{}), "a source")
	assert.ErrorContains(t, discovery.Watch(ctx, client, highread.Gutter, source, discovery.Options{}), "cluster must be")
	assert.ErrorContains(t, discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{Interval: -1}), "negative")
	assert.ErrorContains(t, discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{Interval: 30}), "Interval is 30ns")
	require.NoError(t, client.Close())
	assert.ErrorIs(t, discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{}), highread.ErrClosed)
}

func TestALiveClientFollowsItsEndpointAndKeepsItsValues(t *testing.T) {
	fleet, client := highreadtest.New(t, highreadtest.Servers(1, 1),
		highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))
	require.NoError(t, client.Set(t.Context(), "before", []byte("kept"), 0))
	var published atomic.Pointer[highreadtest.Server]
	published.Store(fleet.Alpha()[0])
	source := discovery.ConfigEndpoint{Addr: startEndpoint(t, nil, func() string {
		return configReply(fmt.Sprintf("|127.0.0.1|%d", addrPort(published.Load()).Port()))
	})}
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	watching.Go(func() {
		err := discovery.Watch(t.Context(), client.Client, highread.Alpha, source, discovery.Options{Interval: 5 * time.Millisecond})
		assert.ErrorIs(t, err, context.Canceled)
	})

	replacement := fleet.AddServer()
	published.Store(replacement)
	require.Eventually(t, func() bool {
		return slices.Equal(addresses(client.Client, highread.Alpha), []string{replacement.Addr()})
	}, patience, time.Millisecond)

	value, err := client.Get(t.Context(), "before")
	require.NoError(t, err)
	assert.Equal(t, "kept", string(value))
	require.Eventually(t, func() bool {
		err := client.Set(t.Context(), "after", []byte("new"), 0)
		value, _ := replacement.Peek("after")
		return err == nil && string(value) == "new"
	}, patience, 5*time.Millisecond)
}
