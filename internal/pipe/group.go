package pipe

import (
	"context"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
)

// Group is the calls that one goroutine waits for.
type Group struct {
	// Eager makes the calls sent from now on end Next as soon as each is done,
	// and now and then while it is slow.
	Eager bool
	// HitOnly limits Eager: a miss ends Next only if it is the last call to be done.
	HitOnly bool
	// Watchful makes the calls sent from now on end WaitOrSlow now and then while they are slow.
	Watchful bool
	// Alone says that no other goroutine is using the client. The calls sent from
	// now on may then be held back until the next wait, which does their I/O.
	Alone bool
	// Share lets plain reads be sent as part of one command with others'. Such a
	// read may be overtaken by requests that are sent after it.
	Share bool
	// Now may be set to the current instant, to save reading the clock again.
	Now time.Duration

	waiter
	pool     *Pool
	calls    []*Call
	used     int
	borrowed []*conn
}

// Pool keeps groups for reuse. The zero value is ready. Each client has its own,
// because a group holds a channel, which may not leave a testing/synctest bubble.
type Pool struct{ idle sync.Pool }

// Group returns an empty group, to be released after use.
func (p *Pool) Group() *Group {
	if g, ok := p.idle.Get().(*Group); ok {
		return g
	}
	return &Group{pool: p, waiter: waiter{wake: make(chan struct{}, 1)}}
}

// Wait waits for every call. That takes a bounded time, because a connection
// that does not answer is closed.
func (g *Group) Wait() {
	g.serve(SlowAfter)
	for g.pending.Load() != 0 {
		<-g.wake
	}
	g.Now = 0
}

// Idle reports whether every call may be read. That can be a moment before each is Done.
func (g *Group) Idle() bool { return g.pending.Load() == 0 }

// WaitOrSlow is Wait that may also return early, with false, if a Watchful call is slow.
func (g *Group) WaitOrSlow() (done bool) {
	g.serve(SlowAfter)
	g.Now = 0
	if g.pending.Load() != 0 {
		<-g.wake
	}
	return g.pending.Load() == 0
}

// Next waits until something may have happened, or ctx ends.
func (g *Group) Next(ctx context.Context) error {
	done := ctx.Done()
	if done == nil {
		g.serve(patientRead)
		g.Now = 0
		<-g.wake
		return nil
	}
	g.serveUntil(ctx)
	g.Now = 0
	select {
	case <-g.wake:
		return nil
	case <-done:
		return ctx.Err()
	}
}

// WaitContext is Wait that gives up when ctx ends.
func (g *Group) WaitContext(ctx context.Context) error {
	for g.pending.Load() != 0 {
		if err := g.Next(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Release ends the use of g and its calls. A group with calls outstanding is
// left to the garbage collector, since their replies are still to be written.
func (g *Group) Release() {
	g.serve(0)
	for _, c := range g.calls[:g.used] {
		if !c.Done() {
			return
		}
		c.Reset()
		c.next = nil // or a pooled group would keep others alive
		clear(c.expect.Keys)
		c.expect.Key = ""
	}
	select {
	case <-g.wake:
	default:
	}
	g.used, g.Eager, g.HitOnly, g.Watchful, g.Alone, g.Share, g.Now = 0, false, false, false, false, false, 0
	g.pool.idle.Put(g)
}

func (g *Group) add(req *meta.Request) *Call {
	if g.used == len(g.calls) {
		g.calls = append(g.calls, &Call{waiter: &g.waiter})
	}
	if g.Now == 0 {
		g.Now = clock.Now()
	}
	c := g.calls[g.used]
	g.used++
	c.expect = meta.Expect{Op: req.Op, Want: req.Want, Keys: append(c.expect.Keys[:0], req.Keys...)}
	if req.Classic() {
		c.expect.Classic = meta.ExpectClassic(req)
	}
	c.Err, c.Fate, c.next, c.sent, c.eager = nil, NotSent, nil, g.Now, g.Eager
	c.Boot, c.size, c.watched, c.hitOnly = 0, len(req.Value), g.Eager || g.Watchful, g.HitOnly
	c.done.Store(false)
	g.pending.Add(1)
	return c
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
		c.readOwnUntil(ctx, g.Now)
	}
	c.giveBack()
}
