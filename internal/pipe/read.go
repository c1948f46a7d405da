package pipe

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

// shrinkEvery is how long a large read buffer is kept unused.
const shrinkEvery = 500 * time.Millisecond

var errUnasked = fmt.Errorf("%w: nothing was asked", meta.ErrProtocol)

func (c *conn) readLoop() {
	in := c.wire.decoder
	for {
		if c.deadline != 0 {
			c.deadline = 0
			_ = c.wire.raw.SetReadDeadline(time.Time{}) // a failure shows in the read
		}
		if in.Len() == 0 {
			if err := in.Fill(); err != nil {
				c.fail(broken(err))
				return
			}
		}
		now := clock.Now()
		for first := true; in.Len() > 0; first = false {
			if !c.deliver(now, first) {
				return
			}
		}
		if now-c.shrunk > shrinkEvery {
			c.shrunk = now
			in.Shrink()
		}
		if !c.releaseReadSide(false) {
			<-c.wakeReader
			if c.boot.Load() == 0 {
				return // woken by a failure, perhaps while a lone caller holds the read side
			}
		}
	}
}

// deliver decodes the next reply into the oldest call, and reports whether the
// connection still works. The first reply of a batch is a sample of latency.
func (c *conn) deliver(now time.Duration, first bool) bool {
	c.mu.Lock()
	call := c.head
	c.decoding = call != nil
	c.mu.Unlock()
	if call == nil {
		c.fail(broken(errUnasked))
		return false
	}
	if err := c.wire.decoder.Decode(&call.expect, &call.Reply); err != nil {
		c.fail(broken(err))
	}

	c.mu.Lock()
	c.decoding = false
	if err := c.err; err != nil {
		c.mu.Unlock()
		call.Fate = c.fate
		call.finish(err)
		return false
	}
	c.head, c.heard = call.next, now
	c.queued--
	if first {
		c.link.pace.record(now - call.sent)
	}
	drained := c.retired && c.head == nil
	c.mu.Unlock()

	if first {
		c.link.observer.Answered()
	}
	call.Boot = c.wire.Info.Boot
	call.finish(call.Refusal())
	if drained {
		c.fail(errs.ErrClosed)
	}
	return !drained
}

// releaseReadSide lets go if no reply is due and a lone caller may want the
// read side, and reports whether it is still held. Otherwise the reader stays
// in Read, where it also sees at once if the server closes an idle connection.
func (c *conn) releaseReadSide(byCaller bool) (held bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reading = c.head != nil || c.err != nil || !c.alone && !byCaller
	if c.head != nil {
		c.watch()
	}
	return c.reading
}

// exchange sends a request and reads its reply on the caller's goroutine. It
// returns nil, having done nothing, unless the connection is idle. If the reply
// is not all there after one short read, the reader takes over.
func (c *conn) exchange(g *Group, req *meta.Request) *Call {
	c.mu.Lock()
	// Only a plain socket is sure to take a small write at once, and to honour a deadline.
	c.alone = c.wire != nil && c.wire.plain
	if !c.alone || c.reading || c.writing || c.err != nil || c.retired {
		c.mu.Unlock()
		return nil
	}
	call := g.add(req)
	c.push(call, req)
	out, sent := c.out, call.sent
	c.out, c.reading, c.writing = nil, true, true
	c.mu.Unlock()

	c.write(out)
	if c.releaseWriteSide() {
		signal(c.wakeWriter)
	}
	if c.deadline < sent+SlowAfter/2 { // moving it costs more than the rest of this function
		c.deadline = sent + SlowAfter
		_ = c.wire.raw.SetReadDeadline(time.Now().Add(SlowAfter)) // a failure shows in the read
	}
	in := c.wire.decoder
	switch err := in.Fill(); {
	case err == nil && in.Complete():
		c.deliver(clock.Now(), true)
	case err != nil && !errors.Is(err, os.ErrDeadlineExceeded):
		c.fail(broken(err))
	}
	if in.Len() > 0 && call.Done() {
		signal(c.wakeReader) // these bytes are another caller's reply, or nobody's
	} else if c.releaseReadSide(true) {
		signal(c.wakeReader)
	}
	return call
}
