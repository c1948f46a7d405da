package pipe

const (
	// A TLS record holds up to maxRecord bytes. Package crypto/tls begins with
	// less, and adds a little over recordGrowth for each record that it sends.
	maxRecord    = 16 << 10
	recordGrowth = 1 << 10
)

func (c *conn) writeLoop() {
	yield := newYield()
	for {
		// Callers that are ready to run get to join the batch. This is what turns
		// many small system calls into a few large ones, and makes
		// Get half as fast again for 16 callers.
		held := c.awaitConvoy()
		yield()
		if !held && c.awaitConvoy() {
			yield()
		}
		c.mu.Lock()
		if c.err != nil {
			c.mu.Unlock()
			return
		}
		c.place.sending(c.unsent, c.heard)
		out := c.takeUnsent()
		wakeReader := out != nil && !c.reading
		c.reading = c.reading || wakeReader
		c.mu.Unlock()
		if wakeReader {
			signal(c.wakeReader)
		}
		c.write(out)
		if !c.releaseWriteSide() {
			<-c.wakeWriter
		}
	}
}

// awaitConvoy waits if the convoy holds the next batch back, and reports whether it has.
func (c *conn) awaitConvoy() (held bool) {
	c.mu.Lock()
	held = c.err == nil && c.place.hold(&c.queue, c.heard)
	c.mu.Unlock()
	if held {
		<-c.place.released
	}
	return held
}

// newYield returns a function that lets the goroutines queued on this processor run first.
// runtime.Gosched would also wait for those that have been preempted, which in a
// program that computes a lot takes ten milliseconds each. The scheduler runs next
// the goroutine that it woke last, and moves the one before to the back of the queue.
func newYield() func() {
	woken := make(chan struct{}, 1)
	wake := func() {
		signal(woken)
		go func() {}()
	}
	return func() {
		go wake()
		<-woken
	}
}

func (c *conn) write(out *batch) {
	if out == nil {
		return
	}
	if err := c.writeCommands(out); err != nil {
		c.fail(broken(err))
		return
	}
	out.text, out.ends = out.text[:0], out.ends[:0]
	batches.Put(out)
}

// writeCommands keeps TLS records from ending inside one command and going on
// with the next, which memcached would leave unread while it waits on the
// socket. So each write is one command, or whole commands that fit in one
// record. Any connection but a plain socket may have TLS inside it.
func (c *conn) writeCommands(out *batch) error {
	if c.wire.plain {
		_, err := c.wire.stream.Write(out.text)
		return err
	}
	for start, ends := 0, out.ends; len(ends) > 0; {
		c.recordSize = min(c.recordSize+recordGrowth, maxRecord)
		n := 1
		for n < len(ends) && ends[n]-start <= c.recordSize {
			n++
		}
		if _, err := c.wire.stream.Write(out.text[start:ends[n-1]]); err != nil {
			return err
		}
		start, ends = ends[n-1], ends[n:]
	}
	return nil
}

// releaseWriteSide lets go, unless there is more to write, which it reports.
func (c *conn) releaseWriteSide() (more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writing = c.out != nil
	return c.writing
}
