//go:build go1.25

package production_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	fleet    = highreadtest.Fleet
	client   = highreadtest.Client
	dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)
)

var ctx = context.Background()

// inVirtualTime runs a drill with the default settings, where its timing is exact.
func inVirtualTime(t *testing.T, drill func(*testing.T, *fleet), options ...highreadtest.Option) {
	synctest.Test(t, func(t *testing.T) {
		f, _ := highreadtest.New(t, append(options, highreadtest.InMemory())...)
		drill(t, f)
	})
}

// onBoth also runs a drill on memcached, if there is one, with a timeout that
// suits a busy machine. There it must not assert how long anything takes.
func onBoth(t *testing.T, timeout time.Duration, drill func(*testing.T, *fleet), options ...highreadtest.Option) {
	t.Run("virtual", func(t *testing.T) { inVirtualTime(t, drill, options...) })
	t.Run("memcached", func(t *testing.T) {
		f, _ := highreadtest.New(t, append(options, highreadtest.Real(), highreadtest.Configure(func(c *highread.Config) { c.Timeout = timeout }))...)
		drill(t, f)
	})
}

// patient is for drills in which a timeout could only be the machine's fault.
const patient = 20 * time.Second

func dialOf(c *highread.Config) dialFunc {
	if c.Dial == nil {
		return new(net.Dialer).DialContext
	}
	return c.Dial
}

// wrapping passes every connection of a client through wrap.
func wrapping(wrap func(conn net.Conn, addr string) net.Conn) func(*highread.Config) {
	return func(c *highread.Config) {
		dial := dialOf(c)
		c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return wrap(conn, addr), nil
		}
	}
}

// writeHook lets a drill see, change or refuse what is written.
type writeHook struct {
	net.Conn
	edit func([]byte) ([]byte, error)
}

func (c writeHook) Write(p []byte) (int, error) {
	edited, err := c.edit(p)
	if err == nil {
		_, err = c.Conn.Write(edited)
	}
	return len(p), err
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// values returns n keys that all have this value.
func values(n int, value []byte) (keys []string, byKey map[string][]byte) {
	byKey = map[string][]byte{}
	for i := range n {
		key := fmt.Sprint("key", i)
		keys, byKey[key] = append(keys, key), value
	}
	return keys, byKey
}

// absent stands for a miss where a value is expected.
const absent = "(absent)"

func get(t *testing.T, c *client, key string) string {
	t.Helper()
	value, err := c.Get(ctx, key)
	if errors.Is(err, highread.ErrMiss) {
		return absent
	}
	require.NoError(t, err)
	return string(value)
}

// assertNoneBlamed allows hints in real time, where a busy machine can leave a copy far behind.
func assertNoneBlamed(t *testing.T, f *fleet, c *client) {
	t.Helper()
	for _, h := range c.Health() {
		assert.True(t, h.Up && h.Errors == 0 && (h.PendingHints == 0 || f.Real()) && !h.NeedsCleaning, "%+v", h)
	}
}

// logbook collects a client's log.
type logbook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logbook) install(c *highread.Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), text)
}
