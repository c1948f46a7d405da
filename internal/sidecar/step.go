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
	// Nobody knows the size of a value before it is read. So a connection's steps
	// start small, and then have as many keys as should come to windowBytes.
	firstWindow = 16
	maxWindow   = 128
	windowBytes = 1 << 20

	readsInFlight  = 1024
	othersInFlight = 4096
)

// step does the first calls, as many as can go together, and answers them. It returns their number.
func (c *conn) step(calls []call) int {
	c.relax()
	calls = calls[:c.together(calls)]
	c.do(calls)
	var size, largest int64
	for i := range calls {
		n := int64(len(calls[i].Item.Value))
		size, largest = size+n, max(largest, n)
	}
	if calls[0].Op == wire.Get && largest > 0 {
		c.window = int(min(max(windowBytes/largest, 1), maxWindow))
	} else if len(calls) == c.window && calls[0].Op == wire.Get {
		c.window = min(2*c.window, maxWindow)
	}
	switch {
	case size <= allowance:
	case c.budget.take(size):
		defer c.budget.give(size)
		c.hurry()
		defer c.relax()
	case len(calls) > 1 && isPlainRead(&calls[0].Request): // there may be room for one at a time
		setResults(calls, wire.Result{})
		c.window = 1
		return 0
	default:
		setResults(calls, wire.Result{Err: wire.ErrNoMemory})
	}
	for i := 0; i < len(calls) && !c.ended; i++ {
		r, result := &calls[i].Request, &calls[i].Result
		if c.stats.count(r, result) {
			c.complain("a request failed", result.Err)
		}
		c.ended = !c.encoder.Reply(c.out, r, result) || r.Fatal || r.Op == wire.Quit
	}
	clear(calls) // the values are no longer counted
	return len(calls)
}

func setResults(calls []call, result wire.Result) {
	for i := range calls {
		calls[i].Result = result
	}
}

// together counts the first calls that need not wait for each other: reads, or one
// command on different keys. Any other order is kept, as of a set and the delete of its lock.
func (c *conn) together(calls []call) (n int) {
	first := &calls[0].Request
	if !c.loggedIn || !hasKey(first) {
		return 1
	}
	plain, most := isPlainRead(first), len(calls)
	if first.Op == wire.Get {
		most = min(most, c.window)
	}
	for n = 1; n < most; n++ {
		r := &calls[n].Request
		if r.Op != first.Op || !hasKey(r) || isPlainRead(r) != plain ||
			!plain && slices.ContainsFunc(calls[:n], func(earlier call) bool { return earlier.Key == r.Key }) {
			break
		}
	}
	return n
}

func hasKey(r *wire.Request) bool { return r.Refusal == nil && r.Op <= wire.Decrement }

// isPlainRead reports whether a batch can answer r.
func isPlainRead(r *wire.Request) bool {
	return r.Op == wire.Get && r.Want&^wire.WantCAS == wire.WantValue && !r.Touches && !r.Creates && r.Refresh == 0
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
	default:
		room, n := c.others, int64(len(calls))
		if isPlainRead(&first.Request) {
			room = c.reads
		}
		if err := room.Acquire(c.work, n); err != nil {
			setResults(calls, wire.Result{Err: highread.ErrClosed})
			return
		}
		defer room.Release(n)
		if room == c.reads {
			c.readAll(ctx, calls)
		} else {
			c.doEach(ctx, calls)
		}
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
