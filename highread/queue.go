package highread

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/serial"
)

// writeQueue runs this client's writes to one key a turn at a time. A write can
// outlive its call, by Async or by cancellation, and must not then land on top of
// a later one. Writes that wait together share a turn: see combine.go.
type writeQueue struct {
	lanes serial.Lanes[job]
	room  room
}

// write does a job for a user's key.
func (c *Client) write(ctx context.Context, j job) (out model.Outcome, err error) {
	t := j.base()
	if t.key, err = c.keys.Map(t.userKey); err != nil {
		return out, err
	}
	return c.submit(ctx, j)
}

// submit does a job in its turn, and waits for it unless it is async.
func (c *Client) submit(ctx context.Context, j job) (model.Outcome, error) {
	err := c.check(ctx, j)
	if set, ok := j.(*setJob); ok && errors.Is(err, ErrTooLarge) {
		// The value that it was to replace is outdated all the same.
		set.edit = model.Deletion
		_, failure := c.enqueue(ctx, j)
		return model.Outcome{}, multierr.Append(err, failure)
	} else if err != nil {
		return model.Outcome{}, err
	}
	return c.enqueue(ctx, j)
}

// check returns why a job cannot be done, or nil once it can.
func (c *Client) check(ctx context.Context, j job) (err error) {
	key := j.base().key
	if writes(j) {
		err = c.openForWriting()
	} else {
		err = c.open()
	}
	if err == nil {
		err = c.fleet.ReadyFor(ctx, key)
	}
	if err == nil && writes(j) && !j.base().async {
		err = c.fleet.Introduce(ctx)
	}
	if edit := j.data(); err == nil && edit != nil && len(edit.Value) > 0 {
		err = c.fleet.CheckSize(key, len(edit.Value), edit.Flags)
	}
	return err
}

func (c *Client) enqueue(ctx context.Context, j job) (_ model.Outcome, err error) {
	t, edit := j.base(), j.data()
	size := len(t.userKey)
	if edit != nil {
		size += len(edit.Value)
	}
	if t.share, err = c.writes.room.take(ctx, size); err != nil {
		return model.Outcome{}, err
	}
	if c.closed.Load() {
		t.share.release()
		return model.Outcome{}, ErrClosed
	}
	mayLeave := t.async || ctx.Done() != nil
	if t.ctx = ctx; t.async {
		t.ctx = context.WithoutCancel(ctx)
	}
	if mayLeave && edit != nil {
		edit.Value = bytes.Clone(edit.Value)
	}
	if mayLeave && !t.async {
		t.done = make(chan struct{})
	}
	if c.writes.lanes.Enter(t.key.Name, t.key.Hash, j, prepareToWait) {
		if !mayLeave {
			c.runAlone(j)
			return t.out, t.err
		}
		go c.runAlone(j)
	}
	if t.async {
		return model.Outcome{}, nil
	}
	select {
	case <-t.done:
		return t.out, t.err
	case <-ctx.Done():
		return model.Outcome{}, ctx.Err()
	}
}

func prepareToWait(j job) {
	if t := j.base(); t.done == nil && !t.async {
		t.done = make(chan struct{})
	}
}

// runAlone does a job that has a turn to itself, and starts the next turn.
func (c *Client) runAlone(j job) {
	t := j.base()
	// A write whose caller has gone before it began is not begun.
	if t.err = t.ctx.Err(); t.err == nil {
		t.out, t.err = c.execute(j)
	}
	c.startNextTurn(t.key)
	c.complete(j)
}

// runTurn does jobs that share a turn, and starts the next.
func (c *Client) runTurn(jobs []job) {
	t := turn{client: c, jobs: jobs}
	ended := t.step()
	for len(t.jobs) > 0 {
		go c.complete(ended...) // a hook may write to this key
		ended = t.step()
	}
	c.startNextTurn(ended[0].base().key)
	c.complete(ended...)
}

func (c *Client) startNextTurn(key keys.Key) {
	if jobs := c.writes.lanes.Leave(key.Name, key.Hash, shares); len(jobs) > 0 {
		go c.runTurn(jobs)
	}
}

func (c *Client) execute(j job) (model.Outcome, error) {
	key := j.base().key
	out, err := j.runOn(c.fleet)
	if spare, ok := j.(gutterJob); ok && err != nil && spare.suitsGutter() && c.divert(key, err) {
		out, err = c.gutter.run(spare, c.fleet)
	} else if writes(j) {
		c.gutter.forget(key)
	}
	if writes(j) {
		c.local.evict(key)
	}
	return out, err
}

// complete frees the jobs' room, runs their hooks, and then lets their callers go.
func (c *Client) complete(jobs ...job) {
	for _, j := range jobs {
		j.base().share.release()
	}
	for _, j := range jobs {
		t := j.base()
		c.reportMissed(t.op, t.userKey, &t.out)
		if t.async {
			c.hide(t.op, t.userKey, t.err)
		} else if t.done != nil {
			close(t.done)
		}
	}
}

func (c *Client) reportMissed(op, key string, out *model.Outcome) {
	if len(out.Missed) > 0 && c.hooks.OnMissedWrite != nil {
		c.hooks.OnMissedWrite(MissedWrite{Op: op, Key: key, Servers: out.Missed, Err: out.Cause})
	}
}

// lead returns the leader's item with its token. With ErrMiss, the item is the
// marker that the leader has, if any.
func (c *Client) lead(ctx context.Context, key keys.Key, gutter bool) (model.Item, error) {
	out, err := c.submit(ctx, &leadJob{ticket: ticket{key: key}, gutter: gutter})
	out.Item.Size = len(out.Item.Value)
	return out.Item, err
}

// maxParallel is how many keys of one call are written at once. Their requests
// share each server's batches.
const maxParallel = 512

// growStack gives a new goroutine the stack that a conditional write needs, while there is little
// to copy. Growing it step by step costs a FetchMulti of absent keys a tenth of its speed.
//
//go:noinline
func growStack() {
	var frame [10 << 10]byte
	runtime.KeepAlive(&frame)
}

// inParallel calls do for each number below n, several at a time.
func inParallel(n int, do func(i int)) {
	var (
		next    atomic.Int64
		workers sync.WaitGroup
	)
	work := func() {
		defer workers.Done()
		growStack()
		for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
			do(int(i))
		}
	}
	for range min(n, maxParallel) {
		workers.Add(1)
		go work()
	}
	workers.Wait()
}

// eachKey calls do for every key, several at a time, and returns their errors.
func eachKey(keys []string, do func(key string) error) (failed KeyErrors) {
	var mu sync.Mutex
	inParallel(len(keys), func(i int) {
		if err := do(keys[i]); err != nil {
			mu.Lock()
			defer mu.Unlock()
			failed.add(keys[i], err)
		}
	})
	return failed
}

func storing(value []byte, flags uint32, expiry meta.Expiry) model.Edit {
	return model.Edit{Op: meta.Set, Value: value, Flags: flags, Expiry: expiry}
}
