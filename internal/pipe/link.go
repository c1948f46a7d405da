package pipe

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

// Link keeps at most one connection to a server. It is safe for concurrent use.
type Link struct {
	endpoint
	current atomic.Pointer[conn]
	main    *Link // nil unless this is a spare

	mu     sync.Mutex // held while the connection is replaced
	closed bool
}

// NewLink returns a link that has not dialled yet. The convoy may be nil.
func NewLink(options *Options, convoy *Convoy, observer Observer) *Link {
	return &Link{endpoint: endpoint{options: options, convoy: convoy, observer: observer}}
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
		if c != nil {
			taken, lent := c.enqueue(call, req, g.Alone, g.Share)
			if lent {
				g.borrowed = append(g.borrowed, c)
			}
			if taken {
				return call
			}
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
	if c.wire == nil || c.err != nil || c.queued() > 0 {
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
		c = newConn(&l.endpoint)
		l.current.Store(c)
	}
	return c
}

// redialEvery is how often a spare link that could not connect tries again.
const redialEvery = 2 * time.Second

// Spare returns a second link to the server, for requests that would hold up l's.
// If it cannot connect, as at the server's limit on connections, l carries its
// requests until it can. That is no failure of theirs, nor of the server's.
func (l *Link) Spare() *Link {
	spare := NewLink(l.options, nil, l.observer) // the convoy must not wait for such requests
	spare.main, spare.rescue = l, func(c *conn) { c.handOver(l.current.Load()) }
	return spare
}

// Carrier returns the link that carries l's requests now. Requests that must
// keep their order are all sent to one result.
func (l *Link) Carrier() *Link {
	refused := l.refusedAt.Load()
	if refused == 0 {
		return l
	}
	if now := clock.Now(); now-time.Duration(refused) >= redialEvery && l.refusedAt.CompareAndSwap(refused, int64(now)) {
		l.dialAhead()
	}
	return l.main
}

// dialAhead starts a connection that no request waits for, unless there is one.
func (l *Link) dialAhead() {
	for c := l.replace(nil); c != nil; c = l.replace(c) {
		c.mu.Lock()
		failed := c.err != nil
		if !failed && !c.started {
			c.start()
		}
		c.mu.Unlock()
		if !failed {
			return
		}
	}
}
