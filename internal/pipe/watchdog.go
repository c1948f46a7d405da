package pipe

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// SlowAfter is the age from which a request counts as slow. Below it, a pause
// is as likely to be the client's own scheduling as the server.
const SlowAfter = 4 * time.Millisecond

// backlogFactor is how many timeouts a request may wait behind others that are
// being answered. A server that works through a burst has not failed.
const backlogFactor = 4

// watch arms the watchdog for the oldest call. It needs c.mu.
func (c *conn) watch() {
	if c.watching {
		return
	}
	c.watching = true
	now := clock.Now()
	c.setWatchdog(now, max(min(SlowAfter, c.link.options.Timeout)-(now-c.head.sent), 0))
}

func (c *conn) setWatchdog(now, wait time.Duration) {
	if c.due = now + wait; c.watchdog == nil {
		c.watchdog = time.AfterFunc(wait, c.inspect)
	} else {
		c.watchdog.Reset(wait)
	}
}

func (c *conn) inspect() {
	if err := c.checkOldest(); err != nil {
		c.fail(err)
	}
}

// checkOldest returns an error if the oldest call has timed out. Otherwise it
// wakes the callers of slow eager calls, and sets the watchdog again.
func (c *conn) checkOldest() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.head == nil {
		c.watching = false
		return nil
	}
	o, now := c.link.options, clock.Now()
	if now-c.due > o.Timeout/8 {
		// This process has been starved or paused, and the reply may be waiting
		// unread. Without this, a busy client would mark every server down.
		c.heard = min(max(c.heard, c.head.sent)+now-c.due, now)
	}
	age, silentSince := now-c.head.sent, max(c.head.sent, c.heard)
	left := min(o.Timeout-(now-silentSince), backlogFactor*o.Timeout-min(age, c.due-c.head.sent))
	if c.wire == nil {
		// The dial times itself out. This is for a Dial that ignores its context.
		left = o.DialTimeout + o.Timeout - (now - c.heard)
	}
	if left <= 0 {
		return fmt.Errorf("%w after %v", ErrTimeout, age.Round(time.Millisecond))
	}
	if age < SlowAfter {
		c.setWatchdog(now, min(left, SlowAfter-age))
		return nil
	}
	if now-silentSince >= SlowAfter {
		c.link.pace.silentSince.Store(int64(silentSince))
	}
	for call := c.head; call != nil; call = call.next {
		if call.eager && now-call.sent >= SlowAfter {
			call.group.signal()
		}
	}
	c.setWatchdog(now, min(left, max(SlowAfter/2, age/8)))
	return nil
}

// pace is how quickly a link has been answering.
type pace struct {
	silentSince atomic.Int64    // zero unless a reply is overdue
	best, worst atomic.Int64    // of the last three samples
	samples     [2]atomic.Int64 // the two before the next
}

func (p *pace) record(latency time.Duration) {
	a, b, c := int64(latency), p.samples[0].Load(), p.samples[1].Load()
	p.samples[0].Store(a)
	p.samples[1].Store(b)
	p.best.Store(min(a, b, c))
	p.worst.Store(max(a, b, c))
	p.silentSince.Store(0)
}

// Silence returns how long the server has owed a reply and sent nothing, or
// zero if that is under SlowAfter.
func (l *Link) Silence(now time.Duration) time.Duration {
	if since := l.pace.silentSince.Load(); since != 0 {
		return now - time.Duration(since)
	}
	return 0
}

// Usual returns how long the server has lately taken to answer, at best.
func (l *Link) Usual() time.Duration { return time.Duration(l.pace.best.Load()) }

// AtLeast returns a low estimate of how long a request would take. One slow
// reply does not raise it, and one quick reply lowers it.
func (l *Link) AtLeast(now time.Duration) time.Duration {
	return max(l.Usual(), l.Silence(now))
}

// AtMost returns a high estimate of how long a request would take.
func (l *Link) AtMost(now time.Duration) time.Duration {
	return max(time.Duration(l.pace.worst.Load()), l.Silence(now))
}
