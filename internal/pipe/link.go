package pipe

import (
	"context"
	"crypto/tls"
	"errors"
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
)

// Options describe how to reach one server.
type Options struct {
	Dial               func(context.Context) (net.Conn, error)
	TLS                *tls.Config
	Username, Password string
	// Prefix goes before every key.
	Prefix               string
	Timeout, DialTimeout time.Duration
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

	mu     sync.Mutex // held while the connection is replaced
	closed bool
}

// NewLink returns a link that has not dialled yet.
func NewLink(options *Options, observer Observer) *Link {
	return &Link{options: options, observer: observer}
}

// Send queues req, and returns its call without waiting.
func (l *Link) Send(g *Group, req *meta.Request) *Call {
	call := g.add(req)
	for c := l.current.Load(); c == nil || !c.enqueue(call, req); {
		if c = l.replace(c); c == nil {
			call.finish(errs.ErrClosed)
			break
		}
	}
	return call
}

// SendTo is Send for a request that holds a CAS, which means something only to
// the run of the server that issued it. On any other it fails, unsent.
func (l *Link) SendTo(boot uint64, g *Group, req *meta.Request) *Call {
	call := g.add(req)
	if c := l.current.Load(); c == nil || c.boot.Load() != boot || !c.enqueue(call, req) {
		call.finish(ErrBroken)
	}
	return call
}

// Connected reports whether the link has a working connection.
func (l *Link) Connected() bool {
	c := l.current.Load()
	return c != nil && c.boot.Load() != 0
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
