package pipe

import (
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

const (
	// shrinkEvery is how long a large read buffer is kept unused.
	shrinkEvery = 500 * time.Millisecond
	// unreadFor is how long an idle connection goes with nobody reading it.
	unreadFor = 100 * time.Millisecond
)

var errUnasked = fmt.Errorf("%w: nothing was asked", meta.ErrProtocol)

func (c *conn) readLoop() {
	in, timer := c.wire.decoder, time.NewTimer(unreadFor)
	defer timer.Stop()
	for {
		if c.deadline != 0 {
			c.deadline = 0
			_ = c.wire.raw.SetReadDeadline(time.Time{}) // a failure shows in the read
		}
		if in.Len() == 0 {
			c.starved.await(c.readAt)
			if err := in.Fill(); err != nil {
				c.fail(broken(err))
				return
			}
		}
		for in.Len() > 0 {
			if !c.deliver(true) {
				return
			}
		}
		if c.readAt-c.shrunk > shrinkEvery {
			c.shrunk = c.readAt
			in.Shrink()
		}
		if !c.releaseReadSide() {
			c.awaitReadSide(timer)
			if c.boot.Load() == 0 {
				return // woken by a failure, perhaps while a lone caller holds the read side
			}
		}
	}
}

// awaitReadSide returns when the reader is woken, or has taken the read side of a
// connection that has gone idle. It must see the server close that, before a request is sent on it.
func (c *conn) awaitReadSide(timer *time.Timer) {
	for taken := false; !taken; {
		timer.Reset(unreadFor)
		select {
		case <-c.wakeReader:
			return
		case <-timer.C:
		}
		c.mu.Lock()
		taken = !c.reading && clock.Now()-c.heard >= unreadFor
		c.reading = c.reading || taken
		c.mu.Unlock()
	}
}

// deliver decodes the replies that are all there into the oldest calls, and
// reports whether the connection still works. With block set it decodes one at
// least, reading as needed. It locks twice, however many replies there are.
func (c *conn) deliver(block bool) bool {
	c.mu.Lock()
	first, due := c.oldest(), c.unanswered()
	c.decoding = due > 0
	c.mu.Unlock()
	if due == 0 {
		c.fail(broken(errUnasked))
		return false
	}
	var last *Call
	decoded, size := 0, 0
	c.midReply = true
	for in, call := c.wire.decoder, first; decoded < due && (block || in.Complete(&call.expect)); block = false {
		if err := in.Decode(&call.expect, &call.Reply); err != nil {
			call.Reset()
			c.fail(broken(err))
			break
		}
		call.Boot, last, size = c.wire.Info.Boot, call, size+call.size
		decoded++
		if decoded < due { // the last call's successor may still be written
			call = call.next
		}
	}
	c.midReply = false

	c.mu.Lock()
	c.decoding = false
	err := c.err
	if err == nil && last != nil {
		c.dequeue(last, decoded, size)
	}
	drained := c.retired && c.queued() == 0
	c.mu.Unlock()

	if last != nil && err == nil {
		c.observer.Answered()
	}
	for range decoded {
		call := first
		first = call.next
		call.finish(call.Refusal())
	}
	if err != nil {
		c.failCalls(first)
	} else if drained {
		c.fail(errs.ErrClosed)
	}
	return err == nil && !drained
}

// dequeue removes n answered calls, up to last, whose values had size bytes. It needs c.mu.
func (c *conn) dequeue(last *Call, n, size int) {
	if c.readAt != c.sampled || c.silentSince.Load() != 0 { // one sample for each read
		c.sampled = c.readAt
		latency := max(c.waited(c.oldest(), c.readAt), 0)
		c.record(latency)
		c.starved.note(latency, c.readAt)
		c.place.timed(latency, c.readAt)
	}
	c.heard, c.answered, c.trial = max(c.heard, c.readAt), true, trialNone
	c.endReceiving()
	if size > 0 {
		c.backlog.Add(-int64(size))
	}
	c.pop(last, n)
	c.place.answered(n)
	if c.quiet() && c.queued() == 0 && c.watchdog.armed {
		c.watchdog.armed = !c.watchdog.timer.Stop()
	}
}

// releaseReadSide lets go if no reply is due, and either a lone caller may want the
// read side or the reader is starved. It reports whether that is still held. If so, the
// reader stays in Read, where it also sees at once if the server closes an idle connection.
func (c *conn) releaseReadSide() (held bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reading = c.unanswered() > 0 || c.err != nil || c.wire.decoder.Len() > 0 || !c.alone && !c.starved.active(c.readAt)
	if c.queued() > 0 {
		c.watch()
	}
	return c.reading
}
