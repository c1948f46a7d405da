package highread_test

import (
	"bytes"
	"context"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// coreClient returns a client that has a generous timeout, unless config sets one.
func coreClient(t *testing.T, config highread.Config) *highread.Client {
	t.Helper()
	if config.Timeout == 0 {
		config.Timeout = socketPatience
	}
	client, err := highread.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return client
}

func coreEventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(2 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

func coreSet(t *testing.T, c *highread.Client, key, value string) {
	t.Helper()
	require.NoError(t, c.Set(t.Context(), key, []byte(value), 0))
}

func coreGet(t *testing.T, c *highread.Client, key string) string {
	t.Helper()
	value, err := c.Get(t.Context(), key)
	require.NoError(t, err, "%.60q", key)
	return string(value)
}

func coreGetErr(t *testing.T, c *highread.Client, key string) error {
	_, err := c.Get(t.Context(), key)
	return err
}

// coreValues returns n keys, each with its own name as its value.
func coreValues(n int) (keys []string, values map[string][]byte) {
	values = map[string][]byte{}
	for i := range n {
		key := "key" + strconv.Itoa(i)
		keys, values[key] = append(keys, key), []byte(key)
	}
	return keys, values
}

// coreAssertCopies checks the value on every copy of key.
func coreAssertCopies(t *testing.T, fleet *highreadtest.Fleet, key, want string) {
	t.Helper()
	for _, server := range fleet.Copies(key) {
		value, found := server.Peek(key)
		assert.True(t, found && string(value) == want, "%s has %.60q, want %.60q", server.Addr(), value, want)
	}
}

func coreAssertNoPenalty(t *testing.T, c *highread.Client) {
	t.Helper()
	for _, h := range c.Health() {
		assert.True(t, h.Up && h.Errors == 0, "%+v", h)
	}
}

func coreDial(ctx context.Context, network, addr string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, network, addr)
}

// coreEditedConn passes what is written through edit, which must keep its length.
type coreEditedConn struct {
	net.Conn
	edit func([]byte) []byte
}

func (c coreEditedConn) Write(p []byte) (int, error) { return c.Conn.Write(c.edit(p)) }

// coreTap records what a client of a memoryFleet sends to each address.
type coreTap struct {
	mu   sync.Mutex
	sent map[string][]byte
}

func (tap *coreTap) install(c *highread.Config) {
	tap.sent = map[string][]byte{}
	dial := c.Dial
	c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return coreEditedConn{conn, func(p []byte) []byte {
			tap.mu.Lock()
			defer tap.mu.Unlock()
			tap.sent[addr] = append(tap.sent[addr], p...)
			return p
		}}, nil
	}
}

// take counts text in what each server has been sent since the last call.
func (tap *coreTap) take(text string, servers []*highreadtest.Server) (counts []int, total int) {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	for _, server := range servers {
		n := bytes.Count(tap.sent[server.Addr()], []byte(text))
		counts, total = append(counts, n), total+n
	}
	clear(tap.sent)
	return counts, total
}

// coreLog collects a logger's output.
type coreLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *coreLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *coreLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *coreLog) await(t *testing.T, text string) {
	t.Helper()
	coreEventually(t, "the log has "+text, func() bool { return strings.Contains(l.String(), text) })
}
