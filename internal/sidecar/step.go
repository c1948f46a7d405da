package sidecar

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

const (
	// Nobody knows the size of a value before it is read. So a connection's first step
	// reads one key, and later ones as many as should come to windowBytes.
	maxWindow   = 128
	windowBytes = 1 << 20

	readsInFlight  = 512
	othersInFlight = 4096
)

// step does the first calls, as many as can go together, and answers them. It returns
// their number, which is zero if they must be tried again.
func (c *conn) step(calls []call) int {
	c.relax()
	if first := &calls[0]; c.loggedIn && isPlainRead(&first.Request) && (c.deaf || c.encoder.Omits(&first.Request)) {
		first.Err = highread.ErrMiss // nobody would see the value
		c.encoder.Reply(c.out, &first.Request, &first.Result)
		return 1
	}
	calls, leave := c.enter(calls)
	held, ok := c.doWithinBudget(calls)
	leave()
	if !ok && len(calls) > 1 && isPlainRead(&calls[0].Request) { // there may be room for one at a time
		setResults(calls, wire.Result{})
		c.window = 1
		return 0
	} else if !ok {
		setResults(calls, wire.Result{Err: wire.ErrNoMemory})
	}
	if held > 0 {
		defer c.budget.give(held)
		c.hurry()
		defer c.relax()
	}
	for i := 0; i < len(calls) && !c.ended; i++ {
		r, result := &calls[i].Request, &calls[i].Result
		if c.stats.count(r, result) {
			c.complain("a request failed", result.Err)
		}
		c.encoder.Reply(c.out, r, result)
		c.ended = r.Fatal || r.Op == wire.Quit
	}
	clear(calls) // the values are no longer counted
	return len(calls)
}

// enter returns the calls of the next step, once they may be in flight.
func (c *conn) enter(calls []call) (_ []call, leave func()) {
	room, n := c.others, c.together(calls)
	if isPlainRead(&calls[0].Request) {
		room = c.reads
	}
	if n == 1 || room.Acquire(c.work, int64(n)) != nil {
		return calls[:1], func() {}
	}
	// During the wait, some of the values may have turned out to be large.
	return calls[:c.together(calls[:n])], func() { room.Release(int64(n)) }
}

// doWithinBudget does the calls, and returns how much of the budget their values have.
// It reports false if there is no room for those.
func (c *conn) doWithinBudget(calls []call) (held int64, ok bool) {
	if held = c.expectedSize(&calls[0].Request); held > 0 && !c.budget.take(held) {
		return 0, false
	}
	c.do(calls)
	if calls[0].Op != wire.Get {
		for i := 0; i < len(calls) && calls[i].Op == wire.Set; i++ {
			c.sizes.note(calls[i].Key, int64(len(calls[i].Value)))
		}
		return 0, true
	}
	var size, largest int64
	for i := range calls {
		n := int64(len(calls[i].Item.Value))
		if size, largest = size+n, max(largest, n); calls[i].Want&wire.WantValue != 0 {
			c.sizes.note(calls[i].Key, n)
		}
	}
	if largest > 0 {
		c.window = int(min(max(windowBytes/largest, 1), maxWindow))
	} else if len(calls) == c.window {
		c.window = min(8*c.window, maxWindow)
	}
	if size <= max(held, allowance) {
		return held, true
	} else if c.budget.take(size - held) {
		return size, true
	}
	c.budget.give(held)
	return 0, false
}

// expectedSize is zero, unless r reads a value that was large the last time.
func (c *conn) expectedSize(r *wire.Request) int64 {
	if !c.loggedIn || r.Op != wire.Get || r.Want&wire.WantValue == 0 {
		return 0
	}
	return min(c.sizes.of(r.Key), c.budget.limit/4) // it may have shrunk, so it must be read at times
}

func setResults(calls []call, result wire.Result) {
	for i := range calls {
		calls[i].Result = result
	}
}

// together counts the first calls that need not wait for each other: reads, or one
// command on different keys. Any other order is kept, as of a set and the delete of its lock.
// A large value goes alone, so that the library reads it on a connection of its own.
func (c *conn) together(calls []call) (n int) {
	first := &calls[0].Request
	if !c.loggedIn || !hasKey(first) || c.expectedSize(first) > 0 {
		return 1
	}
	plain, most := isPlainRead(first), len(calls)
	if first.Op == wire.Get {
		most = min(most, c.window)
	}
	for n = 1; n < most; n++ {
		r := &calls[n].Request
		if r.Op != first.Op || !hasKey(r) || isPlainRead(r) != plain || c.expectedSize(r) > 0 ||
			!plain && slices.ContainsFunc(calls[:n], func(earlier call) bool { return earlier.Key == r.Key }) {
			break
		}
	}
	return n
}

func hasKey(r *wire.Request) bool { return r.Refusal == nil && r.Op <= wire.Decrement }

// isPlainRead reports whether a batch can answer r.
func isPlainRead(r *wire.Request) bool {
	return r.Op == wire.Get && r.Refusal == nil && r.Want&^wire.WantCAS == wire.WantValue && !r.Touches && !r.Creates && r.Refresh == 0
}

// do sets the calls' results. They are done under no context: the library bounds each
// by its timeout, and a write is finished even if its client has gone.
func (c *conn) do(calls []call) {
	ctx, first := context.Background(), &calls[0]
	switch {
	case !c.loggedIn:
		first.Err = c.logIn(&first.Request)
	case !hasKey(&first.Request):
		first.Result = c.control(&first.Request)
	case len(calls) == 1:
		first.Result = c.store.do(ctx, &first.Request)
	case isPlainRead(&first.Request):
		c.readAll(ctx, calls)
	default:
		c.doEach(ctx, calls)
	}
}

func (c *conn) readAll(ctx context.Context, calls []call) {
	var want wire.Want
	for i := range calls {
		c.keys, want = append(c.keys, calls[i].Key), want|calls[i].Want
	}
	var options []highread.Option
	if want&wire.WantCAS != 0 {
		options = append(options, withCAS)
	}
	items, err := c.store.client.GetItems(ctx, c.keys, options...)
	clear(c.keys)
	c.keys = c.keys[:0]
	var failed highread.KeyErrors
	if errors.As(err, &failed) {
		err = nil
	}
	for i := range calls {
		if it, found := items[calls[i].Key]; found {
			calls[i].Item = it
		} else {
			calls[i].Err = cmp.Or(failed[calls[i].Key], err, highread.ErrMiss)
		}
	}
}

// doEach makes the calls at once, so that the library sends their requests together.
func (c *conn) doEach(ctx context.Context, calls []call) {
	var running sync.WaitGroup
	for i := range calls {
		running.Add(1)
		go func() {
			defer running.Done()
			calls[i].Result = c.store.do(ctx, &calls[i].Request)
		}()
	}
	running.Wait()
}

// control does a request that is refused, or is not about a key.
func (c *conn) control(r *wire.Request) (result wire.Result) {
	switch {
	case r.Refusal != nil:
		result.Err = c.store.refuse(c.work, r)
	case r.Op == wire.Flush && !c.AllowFlush:
		result.Err = wire.ErrNoFlush
	case r.Op == wire.Flush:
		result.Err = c.store.client.Flush(c.work)
	case r.Op == wire.Stats:
		result.Stats, result.Err = c.report(r.Key)
	case r.Op == wire.Version:
		result.Item.Value = []byte(version)
	case r.Op == wire.Login, r.Op == wire.Mechanisms:
		result.Err = c.logIn(r)
	}
	return result
}
