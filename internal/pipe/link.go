package pipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

var (
	// ErrTimeout means that the server did not answer in time. It is not a
	// context error, which callers would take for their own.
	ErrTimeout = errors.New("timed out")
	// ErrBroken means that a working connection was lost. A new one may well work.
	ErrBroken = errors.New("connection lost")
	// ErrBusy means that the connection's queue is full.
	ErrBusy = errors.New("too many requests are waiting for this server")

	errRestarted = fmt.Errorf("%w: the server has restarted", ErrBroken)
)

// Options describe how to reach one server.
type Options struct {
	Dial               func(context.Context) (net.Conn, error)
	TLS                *tls.Config
	Username, Password string
	// Prefix goes before every key.
	Prefix               string
	Timeout, DialTimeout time.Duration
	// Convoy may be nil.
	Convoy *Convoy
}

// Observer hears how a Link's connections fare. Its methods must not block.
type Observer interface {
	// Connected is called after each greeting.
	Connected(*Info)
	// Answered is called after each batch of replies.
	Answered()
	// Lost is called once for each connection that fails with requests on it,
	// before any of them is done.
	Lost(err error, opened time.Duration)
}

// Link keeps at most one connection to a server. It is safe for concurrent use.
type Link struct {
	options  *Options
	observer Observer
	current  atomic.Pointer[conn]
	pace     pace
	// excusedAt is when a timeout was last put down to the connection.
	excusedAt atomic.Int64
	// main is nil unless this is a spare, and refusedAt zero unless main carries its requests.
	main      *Link
	refusedAt atomic.Int64

	mu     sync.Mutex // held while the connection is replaced
	closed bool
}

// NewLink returns a link that has not dialled yet.
func NewLink(options *Options, observer Observer) *Link {
	return &Link{options: options, observer: observer}
}

// Send queues req, and returns its call without waiting.
func (l *Link) Send(g *Group, req *meta.Request) *Call { return l.SendTo(0, g, req) }

// SendTo is Send for a request that holds a CAS, which means something only to
// the run of the server that issued it. On any other it fails, unsent.
func (l *Link) SendTo(boot uint64, g *Group, req *meta.Request) *Call {
	call := g.add(req)
	call.Boot = boot
	for {
		l = l.Carrier()
		c := l.current.Load()
		if c != nil && c.enqueue(call, req) {
			return call
		}
		if l.replace(c) == nil {
			call.finish(errs.ErrClosed)
			return call
		}
	}
}

// Backlog returns the bytes of the values that are on their way to the server.
func (l *Link) Backlog() int {
	if c := l.current.Load(); c != nil {
		return int(c.backlog.Load())
	}
	return 0
}

// Boot identifies the run of the server that the link is connected to. It is zero if there is none.
func (l *Link) Boot() uint64 {
	if c := l.current.Load(); c != nil {
		return c.boot.Load()
	}
	return 0
}

// Connected reports whether the link has a working connection.
func (l *Link) Connected() bool { return l.Boot() != 0 }

// Idle returns how long the link's connection has been open and unused.
func (l *Link) Idle(now time.Duration) time.Duration {
	c := l.current.Load()
	if c == nil {
		return 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wire == nil || c.err != nil || c.head != nil {
		return 0
	}
	return now - c.heard
}

// Abort fails the connection's calls with err. The next request dials again.
func (l *Link) Abort(err error) {
	if c := l.current.Load(); c != nil {
		c.fail(err)
	}
}

// Reset closes the connection once it has answered what it was asked. The next
// request dials again.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.current.Swap(nil); c != nil {
		c.retire()
	}
}

// Close fails every waiting call, and every later one.
func (l *Link) Close() {
	l.mu.Lock()
	l.closed = true
	c := l.current.Swap(nil)
	l.mu.Unlock()
	if c != nil {
		c.fail(errs.ErrClosed)
	}
}

// replace returns the successor of a connection that takes no more requests,
// or nil if the link is closed.
func (l *Link) replace(old *conn) *conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.current.Load()
	if !l.closed && (c == old || c == nil) {
		c = newConn(l)
		l.current.Store(c)
	}
	return c
}
