package pipe

import (
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// bytesPerTimeout is the slowest transfer that counts as progress. Each byte
// buys its share of a timeout, so a large value gets the time that it needs on a
// slow link, and a server that only trickles still runs out.
const bytesPerTimeout = 128 << 10

// allowance returns the time that n bytes buy.
func (o *Options) allowance(n int) time.Duration {
	return time.Duration(min(float64(o.Timeout)/bytesPerTimeout*float64(n), 1<<61))
}

// Read feeds the decoder, and counts the bytes of a reply that has begun as progress.
func (c *conn) Read(p []byte) (int, error) {
	if c.midReply {
		c.beginReceiving()
	}
	n, err := c.wire.stream.Read(p)
	if c.readAt = clock.Now(); c.midReply {
		c.received(n)
	}
	return n, err
}

func (c *conn) beginReceiving() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.receiving && c.err == nil {
		c.receiving, c.heard = true, max(c.heard, c.readAt)
		c.link.pace.receivedTo.Store(int64(c.heard))
		c.link.pace.silentSince.Store(0)
	}
}

func (c *conn) received(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.receiving {
		return
	}
	pace := &c.link.pace
	bought := max(min(c.link.options.allowance(n), c.readAt-c.heard), 0)
	c.heard += bought
	pace.transfer.Add(int64(bought))
	pace.receivedTo.Store(int64(c.heard))
	if c.readAt-c.heard < replyPatience {
		pace.silentSince.Store(0)
	}
}

// endReceiving needs c.mu.
func (c *conn) endReceiving() {
	if c.receiving {
		c.receiving = false
		c.link.pace.receivedTo.Store(0)
	}
}

// waited returns a call's age at now, less the time that replies have taken to arrive.
func (c *conn) waited(call *Call, now time.Duration) time.Duration {
	return now - call.sent - (time.Duration(c.link.pace.transfer.Load()) - call.transfer)
}
