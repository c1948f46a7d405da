package handoff

import (
	"context"
	"sync"
	"time"

	"github.com/highread-go/memcache/replica/internal/env"
)

const (
	// finishPatience is how long a closing client lets its chores run, and then
	// releasePatience how long they have to give their leases back. A fleet of
	// clients that each live for a moment still gets its work done.
	finishPatience  = 250 * time.Millisecond
	releasePatience = 50 * time.Millisecond
)

// chores are the background tasks that a closing client waits for briefly.
type chores struct {
	env    *env.Env
	ctx    context.Context // ends when they must stop
	cancel context.CancelFunc

	mu        sync.Mutex
	running   int
	finishing chan struct{} // closed when the last one ends; nil until finish
}

func (c *chores) init(e *env.Env) {
	c.env = e
	c.ctx, c.cancel = context.WithCancel(e.Ctx)
}

// start reports false if it is too late for another chore.
func (c *chores) start(chore func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	started := c.finishing == nil && c.env.Spawn(func() {
		chore()
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.running--; c.running == 0 && c.finishing != nil {
			close(c.finishing)
		}
	})
	if started {
		c.running++
	}
	return started
}

func (c *chores) finish() {
	defer c.cancel()
	c.mu.Lock()
	idle, done := c.running == 0 || c.finishing != nil, make(chan struct{})
	if c.finishing == nil {
		c.finishing = done
	}
	c.mu.Unlock()
	if idle {
		return
	}
	for _, patience := range []time.Duration{finishPatience, releasePatience} {
		timer := time.NewTimer(patience)
		select {
		case <-done:
		case <-timer.C:
		}
		timer.Stop()
		c.cancel()
	}
}
