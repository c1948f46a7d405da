package pipe

import (
	"runtime"
	"time"
)

const (
	// With deepPipeline requests out on a link quicker than nearLink, the next
	// batch waits for their replies. That costs under a millisecond, and makes it
	// much larger.
	deepPipeline = 3
	nearLink     = time.Millisecond
)

func (c *conn) writeLoop() {
	for {
		// Callers that are ready to run get to join the batch. This one yield
		// is what turns many small system calls into a few large ones.
		runtime.Gosched()
		c.mu.Lock()
		if c.err != nil {
			c.mu.Unlock()
			return
		}
		if c.holding = c.unanswered() >= deepPipeline && c.link.Usual() < nearLink; c.holding {
			c.mu.Unlock()
			<-c.wakeWriter
			continue
		}
		out := c.takeUnsent()
		c.mu.Unlock()
		if c.write(out); !c.releaseWriteSide() {
			<-c.wakeWriter
		}
	}
}

func (c *conn) write(out *batch) {
	if out == nil {
		return
	}
	if _, err := c.wire.stream.Write(out.text); err != nil {
		c.fail(broken(err))
		return
	}
	out.text = out.text[:0]
	batches.Put(out)
}

// releaseWriteSide lets go, unless there is more to write, which it reports.
func (c *conn) releaseWriteSide() (more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writing = c.out != nil
	return c.writing
}
