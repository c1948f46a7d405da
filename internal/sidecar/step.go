package sidecar

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

// A step has at most so many calls, and reads about so many bytes unless one value has more.
const (
	stepCalls = 128
	stepBytes = 256 << 10

	// callsInFlight bounds the goroutines of the steps that have one for each call.
	callsInFlight = 4096
)

// step does the first calls, as many as can go together, answers them, and returns their number.
func (c *conn) step(calls []call) int {
	c.relax()
	var held int64
	switch first := &calls[0]; {
	case !c.loggedIn:
		calls, first.Err = calls[:1], c.logIn(&first.Request)
	case !hasKey(&first.Request):
		calls, first.Result = calls[:1], c.control(&first.Request)
	case isPlainRead(&first.Request) && (c.deaf || c.encoder.Omits(&first.Request)):
		first.Err = highread.ErrMiss // nobody would see the value
		c.encoder.Reply(c.out, &first.Request, &first.Result)
		return 1
	case first.Op == wire.Get:
		all := calls
		if calls, held = c.read(all[:together(all)]); len(calls) == 0 {
			calls, held = c.read(all[:1])
		}
	default:
		calls = calls[:together(calls)]
		c.write(calls)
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

// read does the first of some reads, and returns those, with how much of the budget their values have.
// It returns none if it finds no room for several, but might for one.
func (c *conn) read(calls []call) (done []call, held int64) {
	done, expected, unknown := c.within(stepBytes, calls)
	if unknown > 0 && c.guesses.TryAcquire(unknown) {
		defer c.guesses.Release(unknown)
	} else if unknown > 0 {
		c.measure(done)
		done, expected, _ = c.within(stepBytes, done)
	}
	if len(done) == 1 && expected >= largeValue {
		defer c.await(c.large, min(expected, largeInFlight))()
	}
	if expected > allowance {
		held = min(expected, c.budget.limit/4) // it may have shrunk, so it must be read at times
		if !c.budget.take(held) {
			held = 0
			if done, expected, _ = c.within(allowance, done); expected > allowance {
				setResults(done, wire.Result{Err: wire.ErrNoMemory})
				return done, 0
			}
		}
	}
	c.do(done)
	var size int64
	for i := range done {
		if read := &done[i]; readsValue(&read.Request) {
			size += int64(len(read.Item.Value))
			c.noteSize(read.Key, len(read.Item.Value), read.Err)
		}
	}
	if size <= max(held, allowance) {
		return done, held
	} else if c.budget.take(size - held) {
		return done, size
	}
	c.budget.give(held)
	if len(done) > 1 && isPlainRead(&done[0].Request) {
		setResults(done, wire.Result{})
		return nil, 0
	}
	setResults(done, wire.Result{Err: wire.ErrNoMemory})
	return done, 0
}

func (c *conn) write(calls []call) {
	c.do(calls)
	for i := range calls {
		if set := &calls[i]; set.Op == wire.Set && set.Err == nil {
			c.sizes.note(set.Key, len(set.Value))
		}
	}
}

func setResults(calls []call, result wire.Result) {
	for i := range calls {
		calls[i].Result = result
	}
}

// together counts the first calls that need not wait for each other: reads, or one
// command on different keys. Any other order is kept, as of a set and the delete of its lock.
func together(calls []call) (n int) {
	first := &calls[0].Request
	plain := isPlainRead(first)
	for n = 1; n < len(calls); n++ {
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
	return r.Op == wire.Get && r.Refusal == nil && r.Want&^wire.WantCAS == wire.WantValue && !r.Touches && !r.Creates && r.Refresh == 0
}

// do sets the calls' results. They are done under no context: the library bounds each
// by its timeout, and a write is finished even if its client has gone.
func (c *conn) do(calls []call) {
	ctx, first := context.Background(), &calls[0]
	switch {
	case len(calls) > 1 && isPlainRead(&first.Request):
		c.readAll(ctx, calls)
	case len(calls) > 1:
		c.atOnce(len(calls), func(i int) { calls[i].Result = c.store.do(ctx, &calls[i].Request) })
	case first.Err == nil:
		first.Result = c.store.do(ctx, &first.Request)
	}
}

// readAll leaves out the calls that have already missed or failed.
func (c *conn) readAll(ctx context.Context, calls []call) {
	var want wire.Want
	for i := range calls {
		if calls[i].Err == nil {
			c.keys, want = append(c.keys, calls[i].Key), want|calls[i].Want
		}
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
			calls[i].Result = wire.Result{Item: it}
		} else {
			calls[i].Err = cmp.Or(calls[i].Err, failed[calls[i].Key], err, highread.ErrMiss)
		}
	}
}

// atOnce makes n calls at the same time, so that the library sends their requests together.
func (c *conn) atOnce(n int, do func(i int)) {
	if n == 1 {
		do(0)
		return
	}
	defer c.await(c.goroutines, int64(n))()
	var running sync.WaitGroup
	for i := range n {
		running.Add(1)
		go func() {
			defer running.Done()
			do(i)
		}()
	}
	running.Wait()
}

// await waits its turn for some of a semaphore, unless there is no more time to drain.
func (c *conn) await(s *semaphore.Weighted, n int64) (release func()) {
	if s.Acquire(c.work, n) != nil {
		return func() {}
	}
	return func() { s.Release(n) }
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
