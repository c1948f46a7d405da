package pipe

import (
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// redialEvery is how often a spare link that could not connect tries again.
const redialEvery = 2 * time.Second

// Spare returns a second link to the server, for requests that would hold up l's.
// If it cannot connect, as at the server's limit on connections, l carries its
// requests until it can. That is no failure of theirs, nor of the server's.
func (l *Link) Spare() *Link {
	options := *l.options
	options.Convoy = nil // which must not wait for such requests
	return &Link{options: &options, observer: l.observer, main: l}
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

// handOver moves the requests of a spare that could not connect to the main link's
// connection, if it has one that has not failed. It needs c.mu.
func (c *conn) handOver() {
	to := c.link.main.current.Load()
	if to == nil {
		return
	}
	to.mu.Lock()
	defer to.mu.Unlock()
	if !to.started || to.err != nil || to.retired || to.wire != nil && !c.suits(to.wire.Info.Boot) {
		return
	}
	now := clock.Now()
	c.link.refusedAt.Store(int64(now))
	if c.head == nil {
		return
	}
	for call := c.head; call != nil; call = call.next {
		call.sent = now
		to.account(call)
	}
	to.takeOver(&c.queue)
	to.watch()
	if !to.writing {
		to.writing = true
		signal(to.wakeWriter)
	}
}
