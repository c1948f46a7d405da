package pipe

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
)

// A caller that has the client to itself borrows idle connections, and does its
// own I/O on them, which saves waking two goroutines for each. Whatever would
// make it wait for long, it leaves to the writer and the reader.

// maxOwnWrite is what an idle socket is sure to take without blocking.
const maxOwnWrite = 4 << 10

// patientRead is how long a caller reads if it holds up nobody else and has time
// to spare. A nearer deadline makes the kernel program a timer for every
// read, which costs a tenth of the call.
const patientRead = 24 * time.Millisecond

// lend reports whether g holds the connection, and lets it if it can. It needs c.mu.
func (c *conn) lend(g *Group) bool {
	if c.borrower == g {
		return true
	}
	// Only a plain socket is sure to take a small write at once, and to honour a deadline.
	if g.Alone {
		c.alone = c.wire != nil && c.wire.plain
	} else if c.head != nil {
		c.alone = false
	}
	if !g.Alone || !c.alone || c.reading || c.writing {
		return false
	}
	c.borrower, c.reading, c.writing = g, true, true
	g.borrowed = append(g.borrowed, c)
	return true
}

// serve sends on every borrowed connection, reads for up to wait, and gives them back.
func (g *Group) serve(wait time.Duration) {
	if len(g.borrowed) > 1 {
		wait = min(wait, SlowAfter)
	}
	for i, c := range g.borrowed {
		if !c.sendOwn() {
			c.giveBack()
			g.borrowed[i] = nil
		}
	}
	for i, c := range g.borrowed {
		if c == nil {
			continue
		}
		if wait > 0 {
			c.setDeadline(g.Now, wait)
			c.readOwn()
		}
		c.giveBack()
		g.borrowed[i] = nil
	}
	g.borrowed = g.borrowed[:0]
}

// serveUntil is serve for a caller whose context may end. To read patiently it must
// watch the context, which allocates. That is worth it beside a deadline's own timer.
func (g *Group) serveUntil(ctx context.Context) {
	patient := len(g.borrowed) == 1 && g.calls[0].expect.Want&meta.Borrow == 0
	if patient {
		deadline, limited := ctx.Deadline()
		patient = limited && time.Until(deadline) >= 8*patientRead
	}
	if !patient {
		g.serve(SlowAfter)
		return
	}
	c := g.borrowed[0]
	g.borrowed[0], g.borrowed = nil, g.borrowed[:0]
	if c.sendOwn() {
		c.setDeadline(g.Now, patientRead)
		stop := context.AfterFunc(ctx, c.interruptRead)
		if c.readOwn(); !stop() {
			<-c.interrupted
			c.deadline = -1 // it has passed
		}
	}
	c.giveBack()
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
	if c.borrower = nil; c.out != nil && len(c.out.text)+len(c.out.shared) <= maxOwnWrite {
		out = c.takeUnsent()
	}
	c.mu.Unlock()
	if c.write(out); c.releaseWriteSide() {
		signal(c.wakeWriter)
	}
	return out != nil
}

// setDeadline makes reads end no later than wait after sent.
func (c *conn) setDeadline(sent, wait time.Duration) {
	wait = min(wait, c.link.options.Timeout)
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
