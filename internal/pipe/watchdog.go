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
	c.watchdog.silence = min(c.watchdog.silence, patientRead) // nobody waits for longer unwatched
}

// owedSince returns when the server began to owe a reply, or last made progress. It needs c.mu.
func (c *conn) owedSince() time.Duration { return max(c.oldest().sent, c.heard) }

func (c *conn) setWatchdog(now, wait time.Duration) {
	c.watchdog.due, c.watchdog.silence = now+wait, now+wait-c.owedSince()
	c.watchedTo.Store(int64(c.watchdog.due))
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
	now := clock.Now()
	c.excusePause(now)
	age, silentSince := now-c.oldest().sent, c.owedSince()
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
	c.setWatchdog(now, min(left, max(SlowAfter/2, c.waited(c.oldest(), now)/8)))
	return nil
}

// excusePause holds no server to time in which this process was starved or paused, since the reply may be
// waiting unread. That shows as a watchdog that runs late, or finds more silence than it expected. It needs c.mu.
func (c *conn) excusePause(now time.Duration) {
	pause := max(now-c.watchdog.due, now-c.owedSince()-c.watchdog.silence)
	if pause <= c.options.Timeout/8 {
		return
	}
	c.heard = min(c.owedSince()+pause, now)
	for call := range c.all {
		call.transfer -= min(pause, max(c.waited(call, now), 0))
	}
	if c.silentSince.Load() != 0 {
		c.silentSince.Store(int64(c.heard))
	}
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
		backlogFactor*o.Timeout+o.allowance(call.backlog)-c.waited(call, now),
	)
}
