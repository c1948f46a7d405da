package pipe

import (
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// backlogFactor is how many timeouts a request may wait behind others that are
// being answered. A server that works through a burst has not failed.
const backlogFactor = 4

// watch arms the watchdog for the oldest call. It needs c.mu.
func (c *conn) watch() {
	if c.watchdog.armed {
		return
	}
	c.watchdog.armed = true
	now := clock.Now()
	c.setWatchdog(now, max(min(SlowAfter, c.options.Timeout)-(now-c.oldest().sent), 0))
}

func (c *conn) setWatchdog(now, wait time.Duration) {
	c.watchdog.due = now + wait
	if c.watchdog.timer == nil {
		c.watchdog.timer = time.AfterFunc(wait, c.inspect)
	} else {
		c.watchdog.timer.Reset(wait)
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
	if c.queued() == 0 {
		c.watchdog.armed = false
		return nil
	}
	o, now := c.options, clock.Now()
	if now-c.watchdog.due > o.Timeout/8 {
		// This process has been starved or paused, and the reply may be waiting
		// unread. Without this, a busy client would mark every server down.
		c.heard = min(max(c.heard, c.oldest().sent)+now-c.watchdog.due, now)
	}
	age, silentSince := now-c.oldest().sent, max(c.oldest().sent, c.heard)
	left := c.timeLeft(silentSince, now)
	if left <= 0 && c.trial == trialPassed {
		c.excusedAt.Store(int64(now))
		return errForgotten
	} else if left <= 0 {
		return fmt.Errorf("%w after %v", ErrTimeout, age.Round(time.Millisecond))
	}
	if wait, planned := c.untilTrial(now-silentSince, now); planned && wait <= 0 {
		c.startTrial()
	} else if planned {
		left = min(left, wait)
	}
	if age < SlowAfter {
		c.setWatchdog(now, min(left, SlowAfter-age))
		return nil
	}
	c.place.leave()
	if c.place.holding {
		signal(c.place.released)
		if c.unanswered() == 0 { // the server has not been asked yet
			c.setWatchdog(now, min(left, SlowAfter))
			return nil
		}
	}
	// After a pause of this process, the reader gets one chance to find the reply.
	c.watchdog.paused = now-c.watchdog.due > 4*SlowAfter && !c.watchdog.paused
	if silence := now - silentSince; !c.watchdog.paused && (silence >= replyPatience || silence >= SlowAfter && !c.receiving) {
		c.silentSince.Store(int64(silentSince))
	}
	for call := range c.all {
		if call.watched && now-call.sent >= SlowAfter {
			signal(call.waiter.wake)
		}
	}
	c.setWatchdog(now, min(left, max(SlowAfter/2, age/8)))
	return nil
}

// timeLeft returns how much longer the oldest call may wait. It needs c.mu.
func (c *conn) timeLeft(silentSince, now time.Duration) time.Duration {
	o, call := c.options, c.oldest()
	if c.wire == nil {
		// The dial times itself out. This is for a Dial that ignores its context.
		return o.DialTimeout + o.Timeout - (now - c.heard)
	}
	// Nothing shows how far a request has come on its way out, since the kernel
	// takes megabytes at once. So its bytes buy their time in advance.
	return min(
		o.Timeout+o.allowance(call.size)-(now-silentSince),
		backlogFactor*o.Timeout+o.allowance(call.backlog)-c.waited(call, min(now, c.watchdog.due)),
	)
}
