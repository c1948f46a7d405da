package highread

import (
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica"
)

// Flush removes every key of the client's namespace. A server that it cannot
// reach is hinted, and is not read again until it has been cleaned.
//
// With no namespace, or with WholeServers, it empties the servers with
// flush_all. Otherwise, and with Stagger, it lists each server's keys and
// deletes them, which takes longer and which servers run with -X refuse.
func (c *Client) Flush(ctx context.Context, options ...Option) error {
	const op = "Flush"
	ctx, span := c.startMany(ctx, op, nil)
	s, err := parse(flushCalls, options)
	c.reviewOptions(op, s)
	if err == nil && s.wholeServers && s.pause > 0 {
		err = errors.New("WholeServers cannot be staggered")
	}
	if err == nil {
		err = c.openForWriting()
	}
	if err == nil {
		err = c.flush(ctx, s)
	}
	return span.finish(err)
}

func (c *Client) flush(ctx context.Context, s *settings) error {
	// Writes from before it are done first.
	kept, err := c.writes.room.takeAfterAll(ctx)
	if err != nil {
		return err
	}
	// Close waits for flush_all as for any write. A walk keeps no room: a second
	// Flush would wait for all of it, and every later write behind that one.
	walks := !s.wholeServers && (c.keys.Namespace != "" || s.pause > 0)
	if walks {
		kept.release()
	}
	done := make(chan error, 1)
	go func() {
		out, err := c.flushFleet(ctx, c.fleet, walks, s.pause)
		if c.gutter.inUse() {
			_, gutterErr := c.flushFleet(ctx, c.gutter.fleet, walks, s.pause)
			err = errors.Join(err, gutterErr)
		}
		c.local.clear()
		if !walks {
			kept.release()
		}
		c.reportMissed("Flush", "", &out)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Client) flushFleet(ctx context.Context, f *replica.Fleet, walks bool, pause time.Duration) (model.Outcome, error) {
	// A walk can be long, so Close stops it instead of waiting.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.closing, cancel)()
	var out model.Outcome
	err := f.Ready(ctx)
	if err == nil && walks {
		out, err = f.FlushKeys(ctx, pause)
	} else if err == nil {
		out, err = f.FlushServers()
	}
	if err != nil && c.closed.Load() {
		err = ErrClosed
	}
	return out, err
}
