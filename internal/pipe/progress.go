package pipe

import (
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// progress notes a step of the greeting.
func (c *conn) progress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heard = clock.Now()
	c.silentSince.Store(0)
}

// Read feeds the decoder, and counts the bytes of a reply that has begun as progress.
func (c *conn) Read(p []byte) (int, error) {
	if c.midReply {
		c.beginReceiving()
	}
	n, err := c.wire.stream.Read(p)
	c.readAt = clock.Now()
	if c.midReply {
		c.received(n)
	}
	return n, err
}

func (c *conn) beginReceiving() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.receiving && c.err == nil {
		c.receiving, c.heard = true, max(c.heard, c.readAt)
		c.receivedTo.Store(int64(c.heard))
		c.silentSince.Store(0)
	}
}

func (c *conn) received(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.receiving {
		return
	}
	bought := max(min(c.options.allowance(n), c.readAt-c.heard), 0)
	c.heard += bought
	c.transfer.Add(int64(bought))
	c.receivedTo.Store(int64(c.heard))
	if c.readAt-c.heard < replyPatience {
		c.silentSince.Store(0)
	}
}

// endReceiving needs c.mu.
func (c *conn) endReceiving() {
	if c.receiving {
		c.receiving = false
		c.receivedTo.Store(0)
	}
}

// waited returns a call's age at now, less the time that replies have taken to arrive, and any pause of this process.
func (c *conn) waited(call *Call, now time.Duration) time.Duration {
	return now - call.sent - (time.Duration(c.transfer.Load()) - call.transfer)
}
