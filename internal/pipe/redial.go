package pipe

import (
	"fmt"
	"time"
)

// A firewall can forget a connection and tell neither end. That looks like a
// frozen server, except that a new connection works. So while a connection is
// silent, another is tried beside it. If that one is greeted, the silent one
// counts as broken, and its callers try again. A frozen server costs no extra wait.

const (
	// restedAfter is how long a connection must have gone unused to be suspect.
	restedAfter = time.Second
	// restedPatience is how long a suspect connection may be silent.
	restedPatience = 100 * time.Millisecond
	// excuseEvery is the number of timeouts in which one connection that was in
	// use may take the blame. A server that greets and then stalls must be marked down.
	excuseEvery = 10
)

// rested reports whether nothing has been heard since a long rest. It needs c.mu.
func (c *conn) rested() bool { return c.oldest().sent-c.heard >= restedAfter }

// untilTrial returns how much longer the connection may be silent before
// another is tried, and false if none will be. It needs c.mu.
func (c *conn) untilTrial(silence, now time.Duration) (time.Duration, bool) {
	timeout := c.options.Timeout
	switch {
	case c.wire == nil || c.trial != trialNone:
		return 0, false
	case c.rested():
		return min(restedPatience+3*c.Usual(), timeout/2) - silence, true
	}
	excused := time.Duration(c.excusedAt.Load())
	return timeout/2 - silence, c.answered && now-excused >= excuseEvery*timeout
}

// startTrial needs c.mu.
func (c *conn) startTrial() {
	c.trial = trialRunning
	heard := c.heard
	go func() {
		wire, err := Open(c.life, c.options)
		if err == nil {
			wire.Close()
		}
		c.mu.Lock()
		stillSilent := err == nil && c.trial == trialRunning && c.queued() > 0
		if stillSilent {
			c.trial = trialPassed
		}
		giveUp := stillSilent && c.heard == heard && c.rested()
		c.mu.Unlock()
		if giveUp {
			c.fail(errForgotten)
		}
	}()
}

var errForgotten = fmt.Errorf("%w: it %w, though the server takes new connections", ErrBroken, ErrTimeout)
