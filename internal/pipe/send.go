package pipe

import (
	"context"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
)

// enqueue reports false if the connection takes no more requests. If it lends
// itself to the caller, that must send the request. Group explains alone and share.
func (c *conn) enqueue(call *Call, req *meta.Request, alone, share bool) (taken, lent bool) {
	c.mu.Lock()
	switch {
	case c.err != nil || c.retired:
		c.mu.Unlock()
		return false, false
	case c.queued() == 0 && c.wire != nil && c.wire.maxIdle > 0 && call.sent-c.askedAt > c.wire.maxIdle:
		// The server is about to close it. A request that crossed that would have an unknown fate.
		c.mu.Unlock()
		c.retire()
		return false, false
	case call.Boot != 0 && c.wire != nil && c.wire.Info.Boot != call.Boot:
		c.mu.Unlock()
		call.finish(errRestarted)
		return true, false
	case c.full():
		c.mu.Unlock()
		call.finish(ErrBusy)
		return true, false
	}
	if c.burst++; call.sent-c.askedAt >= quietAfter {
		c.burst = 1
	}
	lent = c.lend(call.waiter, alone)
	c.account(call)
	if share && req.Shareable() {
		c.pushShared(call, req, c.options.Prefix)
	} else {
		c.push(call, req, c.options.Prefix)
	}
	if c.borrower == call.waiter {
		c.mu.Unlock()
		return true, lent
	}
	if !c.started {
		c.start()
	}
	c.watch()
	c.place.grown(c.load)
	wakeWriter := !c.writing
	c.writing = true
	c.mu.Unlock()
	if wakeWriter {
		signal(c.wakeWriter)
	}
	return true, false
}

// start dials in the background, where no caller's cancellation reaches. It needs c.mu.
func (c *conn) start() {
	c.life, c.end = context.WithCancel(context.Background())
	c.started, c.heard = true, clock.Now()
	go func() {
		wire, err := open(c.life, c.options, c.progress)
		if err != nil {
			c.fail(err)
			return
		}
		if err := c.adopt(wire); err != nil {
			wire.Close()
			c.fail(err)
			return
		}
		go c.readLoop()
		c.writeLoop()
	}()
}

// adopt puts a greeted wire into service, unless the connection has failed
// meanwhile, or has requests for another run of the server.
func (c *conn) adopt(wire *Wire) error {
	c.observer.Connected(wire.Info)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	if !c.suits(wire.Info.Boot) {
		return errRestarted
	}
	c.heard = clock.Now()
	for call := range c.all {
		call.sent = c.heard // the dial has a timeout of its own
	}
	c.wire, c.askedAt = wire, c.heard
	c.refusedAt.Store(0)
	c.starved.socket, _ = wire.stream.(kernelWaiter)
	wire.decoder.SetSource(c)
	c.boot.Store(wire.Info.Boot)
	return nil
}

// handOver moves the requests of a spare that could not connect to the main link's
// connection, if it has one that has not failed. It needs c.mu.
func (c *conn) handOver(to *conn) {
	if to == nil {
		return
	}
	to.mu.Lock()
	defer to.mu.Unlock()
	if !to.started || to.err != nil || to.retired || to.wire != nil && !c.suits(to.wire.Info.Boot) {
		return
	}
	now := clock.Now()
	c.refusedAt.Store(int64(now))
	if c.queued() == 0 {
		return
	}
	for call := range c.all {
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
