package pipe

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// A caller that has the client to itself borrows idle connections, and does its
// own I/O on them, which saves waking two goroutines for each. Whatever would
// make it wait for long, it leaves to the writer and the reader.
//
// That makes a lone Get half as fast again.

// maxOwnWrite is what an idle socket is sure to take without blocking.
const maxOwnWrite = 4 << 10

// patientRead is how long a caller reads if it holds up nobody else and has time
// to spare. A nearer deadline makes the kernel program a timer for every
// read, which costs a tenth of the call.
const patientRead = 24 * time.Millisecond

// lend lets a lone caller hold both sides of an idle connection, and reports
// whether it has just begun to. It needs c.mu.
func (c *conn) lend(to *waiter, alone bool) bool {
	switch {
	case c.borrower == to:
		return false
	case c.quiet(): // the reader would only take it back
		c.alone = false
	case alone: // only a plain socket is sure to take a small write at once, and to honour a deadline
		c.alone = c.wire != nil && c.wire.plain
	case c.queued() > 0:
		c.alone = false
	}
	if !alone || !c.alone || c.reading || c.writing {
		return false
	}
	c.borrower, c.reading, c.writing = to, true, true
	return true
}

// readOwnUntil reads patiently, unless ctx ends.
func (c *conn) readOwnUntil(ctx context.Context, sent time.Duration) {
	c.setDeadline(sent, patientRead)
	stop := context.AfterFunc(ctx, c.interruptRead)
	c.readOwn()
	if !stop() {
		<-c.interrupted
		c.deadline = -1 // it has passed
	}
}

// interruptRead ends a caller's own read.
func (c *conn) interruptRead() {
	_ = c.wire.raw.SetReadDeadline(time.Unix(1, 0)) // a failure ends it too
	c.interrupted <- struct{}{}
}

// sendOwn gives up the write side, and reports whether it has sent the requests itself.
func (c *conn) sendOwn() bool {
	c.mu.Lock()
	var out *batch
	c.borrower = nil
	if c.out != nil && len(c.out.text)+len(c.out.keys) <= maxOwnWrite {
		out = c.takeUnsent()
	}
	c.mu.Unlock()
	c.write(out)
	if c.releaseWriteSide() {
		signal(c.wakeWriter)
	}
	return out != nil
}

// setDeadline makes reads end no later than wait after sent.
func (c *conn) setDeadline(sent, wait time.Duration) {
	wait = min(wait, c.options.Timeout)
	if c.deadline < sent+wait*2/3 || c.deadline > sent+wait { // moving it costs more than a read
		c.deadline = sent + wait
		_ = c.wire.raw.SetReadDeadline(time.Now().Add(c.deadline - clock.Now())) // a failure shows in the read
	}
}

// readOwn reads once, and delivers the replies that are all there.
func (c *conn) readOwn() {
	in := c.wire.decoder
	if err := in.Fill(); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.fail(broken(err))
		return
	}
	if in.Len() > 0 {
		c.deliver(false)
	}
}

// giveBack gives up the read side. Bytes that are left over are the reader's to explain.
func (c *conn) giveBack() {
	if c.releaseReadSide() {
		signal(c.wakeReader)
	}
}
