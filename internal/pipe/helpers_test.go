//go:build go1.25

package pipe

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// patience only has to turn a hang into a failure.
const patience = 20 * time.Second

var groups Pool

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// watchedLink is a Link that is its own observer.
type watchedLink struct {
	*Link
	dials, losses atomic.Int32
	info          atomic.Pointer[Info]
}

func (l *watchedLink) Connected(info *Info)      { l.info.Store(info) }
func (l *watchedLink) Answered()                 {}
func (l *watchedLink) Lost(error, time.Duration) { l.losses.Add(1) }

func optionsFor(addr string) *Options {
	return &Options{
		Dial:    func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", addr) },
		Timeout: patience, DialTimeout: patience,
	}
}

func watch(t *testing.T, o *Options) *watchedLink { return watchIn(t, o, nil) }

func watchIn(t *testing.T, o *Options, convoy *Convoy) *watchedLink {
	l, dial := new(watchedLink), o.Dial
	o.Dial = func(ctx context.Context) (net.Conn, error) {
		l.dials.Add(1)
		return dial(ctx)
	}
	l.Link = NewLink(o, convoy, l)
	t.Cleanup(l.Close)
	return l
}

func (l *watchedLink) do(req *meta.Request) *Call {
	g := groups.Group()
	defer g.Wait()
	return l.Send(g, req)
}

// SendAlone is Send by a caller that has the client to itself.
func (l *watchedLink) SendAlone(g *Group, req *meta.Request) *Call {
	g.Alone = true
	return l.Send(g, req)
}

// awaitLonePath returns once the next SendAlone will do its own I/O.
func (l *watchedLink) awaitLonePath(t *testing.T) {
	t.Helper()
	require.Eventually(t, func() bool {
		if c := l.current.Load(); c != nil {
			c.mu.Lock()
			idle := !c.reading && !c.writing
			c.mu.Unlock()
			if idle {
				return true
			}
		}
		g := groups.Group()
		l.SendAlone(g, get("absent"))
		g.Wait()
		return false
	}, patience, time.Millisecond)
}

func get(key string) *meta.Request { return &meta.Request{Key: key, Want: meta.WantValue} }

func set(key, value string) *meta.Request {
	return &meta.Request{Op: meta.Set, Key: key, Value: []byte(value)}
}

func startServer(t *testing.T, args ...string) *memserver.Server {
	t.Helper()
	s, err := memserver.Start("127.0.0.1:0", args...)
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

// startScript runs a server that passes the greeting, misses the key "absent",
// and gives any other get to answer. It returns the server's address.
func startScript(t *testing.T, answer func(conn net.Conn, opaque string)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	serveScript(t, listener, "", answer)
	return listener.Addr().String()
}

// scriptInMemory is startScript for virtual time, with a server that has these statistics.
func scriptInMemory(t *testing.T, stats string, answer func(conn net.Conn, opaque string)) *Options {
	network := &memnet.Network{Default: memnet.Link{Delay: 20 * time.Millisecond}}
	listener, err := network.Listen("server:1")
	require.NoError(t, err)
	serveScript(t, listener, stats, answer)
	return &Options{
		Dial: func(ctx context.Context) (net.Conn, error) {
			return network.Host("client").Dial(ctx, "tcp", "server:1")
		},
		Timeout: time.Second, DialTimeout: time.Second,
	}
}

func serveScript(t *testing.T, listener net.Listener, stats string, answer func(conn net.Conn, opaque string)) {
	var running sync.WaitGroup
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			running.Go(func() {
				defer conn.Close()
				for lines := bufio.NewScanner(conn); lines.Scan(); {
					switch words := strings.Fields(lines.Text()); {
					case words[0] == "version":
						say(conn, "VERSION 1.6.18\r\n")
					case words[0] == "stats":
						say(conn, stats+"END\r\n")
					case words[1] == "absent":
						say(conn, "EN\r\n")
					default:
						answer(conn, words[len(words)-1])
					}
				}
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
	})
}

func say(conn net.Conn, text string) {
	_, _ = io.WriteString(conn, text) // the client may have hung up
}
