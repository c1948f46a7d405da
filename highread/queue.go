package highread

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/serial"
	"github.com/highread-go/memcache/replica"
)

// writeQueue runs this client's writes to one key one at a time, in order. A
// write can outlive its call, by Async or by cancellation, and must not then
// land on top of a later one.
type writeQueue struct {
	lanes serial.Lanes[*job]
	room  room
}

// job is one write: a Set or Delete of edit, unless another field says otherwise.
type job struct {
	op, userKey string
	key         keys.Key
	edit        model.Edit
	change      *model.Change // a conditional write, which may use edit
	touches     bool          // only sets edit.Expiry
	leads       bool          // only reads the leader, in turn with the writes
	gutter      bool          // a change or a read of the leader that may go to the gutter
	async       bool

	ctx      context.Context
	share    share
	absorbed []*job
	done     chan struct{}
	out      model.Outcome
	err      error
}

func (j *job) isSet() bool { return j.change == nil && !j.touches && !j.leads }

// absorbs lets a Set stand in for the one waiting before it, which it would
// overwrite at once. A hot key thus takes any number of Sets per turn.
func absorbs(j, last *job) bool {
	if !j.isSet() || !last.isSet() || j.edit.Deletes() || last.edit.Deletes() {
		return false
	}
	j.absorbed, last.absorbed = last.absorbed, nil
	j.absorbed = append(j.absorbed, last)
	return true
}

func (j *job) runOn(f *replica.Fleet) (model.Outcome, error) {
	switch {
	case j.change != nil:
		return f.Modify(j.ctx, j.key, j.change)
	case j.touches:
		return f.Touch(j.key, j.edit.Expiry)
	case j.leads:
		it, err := f.Lead(j.ctx, j.key)
		return model.Outcome{Item: it}, err
	}
	return f.Set(j.key, &j.edit)
}

// write does a job for a user's key.
func (c *Client) write(ctx context.Context, j *job) (out model.Outcome, err error) {
	if j.key, err = c.keys.Map(j.userKey); err != nil {
		return out, err
	}
	return c.submit(ctx, j)
}

// submit does a job in its turn, and waits for it unless it is async.
func (c *Client) submit(ctx context.Context, j *job) (model.Outcome, error) {
	if err := c.check(ctx, j); errors.Is(err, ErrTooLarge) && j.isSet() {
		// The value that it was to replace is outdated all the same.
		j.edit = model.Deletion
		_, failure := c.enqueue(ctx, j)
		return model.Outcome{}, multierr.Append(err, failure)
	} else if err != nil {
		return model.Outcome{}, err
	}
	return c.enqueue(ctx, j)
}

func (c *Client) enqueue(ctx context.Context, j *job) (_ model.Outcome, err error) {
	if j.share, err = c.writes.room.take(ctx, len(j.edit.Value)+len(j.userKey)); err != nil {
		return model.Outcome{}, err
	}
	if c.closed.Load() {
		j.share.release()
		return model.Outcome{}, ErrClosed
	}
	mayLeave := j.async || ctx.Done() != nil
	if j.ctx = ctx; j.async {
		j.ctx = context.WithoutCancel(ctx)
	}
	if mayLeave {
		j.edit.Value = bytes.Clone(j.edit.Value)
	}
	j.done = make(chan struct{})
	if c.writes.lanes.Enter(j.key.Name, j.key.Hash, j, absorbs) {
		if !mayLeave {
			c.run(j)
			return j.out, j.err
		}
		go c.run(j)
	}
	if j.async {
		return model.Outcome{}, nil
	}
	select {
	case <-j.done:
		return j.out, j.err
	case <-ctx.Done():
		return model.Outcome{}, ctx.Err()
	}
}

// check returns why a job cannot be done, or nil once it can.
func (c *Client) check(ctx context.Context, j *job) (err error) {
	if j.leads {
		err = c.open()
	} else {
		err = c.openForWriting()
	}
	if err == nil {
		err = c.fleet.Ready(ctx)
	}
	if err == nil && len(j.edit.Value) > 0 {
		err = c.fleet.CheckSize(j.key, len(j.edit.Value), j.edit.Flags)
	}
	return err
}

// run does the job whose turn it is, and starts the next.
func (c *Client) run(j *job) {
	// A write whose caller has gone before it began is not begun.
	if j.err = j.ctx.Err(); j.err == nil || len(j.absorbed) > 0 {
		c.execute(j)
	}
	if next, ok := c.writes.lanes.Leave(j.key.Name, j.key.Hash); ok {
		go c.run(next)
	}
	j.share.release()
	for _, earlier := range j.absorbed {
		earlier.share.release()
	}
	for _, earlier := range j.absorbed {
		earlier.out, earlier.err = j.out, j.err
		c.complete(earlier)
	}
	c.complete(j)
}

func (c *Client) execute(j *job) {
	j.out, j.err = j.runOn(c.fleet)
	if j.err != nil && (j.isSet() || j.gutter) && c.divert(j.key, j.err) {
		j.out, j.err = c.gutter.run(j, c.fleet)
	} else if !j.leads {
		c.gutter.forget(j.key)
	}
	if !j.leads {
		c.local.evict(j.key)
	}
}

// complete runs the hooks, and then lets the caller go.
func (c *Client) complete(j *job) {
	c.reportMissed(j.op, j.userKey, &j.out)
	if j.async {
		c.hide(j.op, j.userKey, j.err)
	}
	close(j.done)
}

func (c *Client) reportMissed(op, key string, out *model.Outcome) {
	if len(out.Missed) > 0 && c.hooks.OnMissedWrite != nil {
		c.hooks.OnMissedWrite(MissedWrite{Op: op, Key: key, Servers: out.Missed, Err: out.Cause})
	}
}

// lead returns the leader's item with its token. With ErrMiss, the item is the
// marker that the leader has, if any.
func (c *Client) lead(ctx context.Context, key keys.Key, gutter bool) (model.Item, error) {
	out, err := c.submit(ctx, &job{key: key, leads: true, gutter: gutter})
	out.Item.Size = len(out.Item.Value)
	return out.Item, err
}

// maxParallel is how many keys of one call are written at once. Their requests
// share each server's batches.
const maxParallel = 512

// eachKey calls do for every key, several at a time, and returns their errors.
func eachKey(keys []string, do func(key string) error) KeyErrors {
	var (
		next    atomic.Int64
		workers sync.WaitGroup
		mu      sync.Mutex
		failed  KeyErrors
	)
	for range min(len(keys), maxParallel) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(keys)); i = next.Add(1) - 1 {
				if err := do(keys[i]); err != nil {
					mu.Lock()
					failed.add(keys[i], err)
					mu.Unlock()
				}
			}
		})
	}
	workers.Wait()
	return failed
}

func storing(value []byte, flags uint32, expiry meta.Expiry) model.Edit {
	return model.Edit{Op: meta.Set, Value: value, Flags: flags, Expiry: expiry}
}
