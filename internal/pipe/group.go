package pipe

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
)

// Fate says what may have become of a request whose connection failed.
type Fate uint8

// The fates.
const (
	NotSent   Fate = iota // it was certainly not applied
	Sent                  // it may have been applied
	Lingering             // it may have been applied, or may yet be, when the server resumes
)

// Call is one request and its reply. Its fields may be read once it is Done,
// and until its Group is released.
type Call struct {
	meta.Reply
	// Err is the connection's failure or the server's refusal.
	Err error
	// Fate qualifies Err.
	Fate Fate
	// Boot identifies the run of the server that answered. Until then it is
	// the run that must, or zero for any.
	Boot uint64

	expect  meta.Expect
	group   *Group
	next    *Call
	sent    time.Duration
	eager   bool
	hitOnly bool
	watched bool // its caller hears that it is slow
	done    atomic.Bool

	size     int           // of the value that it sends
	backlog  int           // the sizes of the calls that it found unanswered, and its own
	transfer time.Duration // the link's, when it was sent
}

// Done reports whether the call has been answered or has failed.
func (c *Call) Done() bool { return c.done.Load() }

// OK reports whether the call is a hit, or was applied.
func (c *Call) OK() bool { return c.Err == nil && c.Status == meta.OK }

// FirstError returns the first failure among some calls that are done, or nil.
func FirstError(calls []*Call) error {
	for _, call := range calls {
		if call != nil && call.Err != nil {
			return call.Err
		}
	}
	return nil
}

func (c *Call) finish(err error) {
	// Once done is set, the caller may reuse c.
	g, eager := c.group, c.eager && (!c.hitOnly || c.Status != meta.NotFound)
	c.Err = err
	last := g.pending.Add(-1) == 0
	c.done.Store(true)
	if last || eager {
		g.signal()
	}
}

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

	pool     *Pool
	wake     chan struct{}
	pending  atomic.Int32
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
	return &Group{pool: p, wake: make(chan struct{}, 1)}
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
	if g.Now = 0; g.pending.Load() != 0 {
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
		g.calls = append(g.calls, &Call{group: g})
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

func (g *Group) signal() { signal(g.wake) }

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
