package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/spool"
)

// FlushServers empties every server, of other namespaces too, and hints those
// that it cannot reach. Once begun it finishes, within a few timeouts.
func (f *Fleet) FlushServers() (out model.Outcome, err error) {
	l, err := f.current()
	if err != nil {
		return out, err
	}
	began := clock.Now()
	// A repair can carry a value from a server that is not flushed yet to one
	// that is. The second pass removes it.
	var calls, first []*pipe.Call
	g := pipe.NewGroup()
	defer g.Release()
	for range 2 {
		first, calls = calls, askAll(g, l.members, "flush_all")
		g.Wait()
	}
	var missed []*member
	var refusals error
	flushed, reached := 0, false
	for i, m := range l.members {
		cause := failure(m, calls[i])
		reached = reached || first[i] != nil && (first[i].OK() || first[i].Fate != pipe.NotSent)
		if cause == nil {
			flushed++
			m.emptyAt.Store(int64(began))
			continue
		}
		if calls[i] != nil && calls[i].Status == meta.Refused {
			refusals = multierr.Append(refusals, cause)
		}
		missed = append(missed, m)
		out.Missed, out.Cause = append(out.Missed, *m.id.Load()), multierr.Append(out.Cause, cause)
	}
	if flushed > 0 || reached {
		err = f.hintEverything(missed)
	}
	if flushed == 0 && refusals == nil {
		return model.Outcome{}, fmt.Errorf("%w: %w", errs.ErrUnavailable, out.Cause)
	}
	return out, multierr.Append(refusals, err)
}

func (f *Fleet) hintEverything(missed []*member) (err error) {
	for _, m := range missed {
		err = multierr.Append(err, f.publish(f.holders(nil), m.server, hint.Record{Ranges: hint.All}))
	}
	return err
}

// FlushKeys deletes the namespace's keys, one server's after another's with a
// pause between, and hints the servers that it cannot reach. Each key goes from
// all of its copies at once, or repair would bring it back.
func (f *Fleet) FlushKeys(ctx context.Context, pause time.Duration) (out model.Outcome, err error) {
	l, _, err := f.ready(ctx)
	if err != nil {
		return out, err
	}
	if !slices.ContainsFunc(l.members, (*member).usable) {
		// With no hint, or a flush that failed would empty a server later.
		for _, m := range l.members {
			err = multierr.Append(err, m.blame(m.downError()))
		}
		return out, fmt.Errorf("%w: %w", errs.ErrUnavailable, err)
	}
	for i, m := range l.members {
		if i > 0 {
			if err := clock.Sleep(ctx, pause); err != nil {
				return out, err
			}
		}
		if m.usable() {
			err = f.walk(ctx, m, func(_ context.Context, key keys.Key) error { return f.flushKey(m, key) })
		} else {
			err = m.blame(m.downError())
		}
		if ctx.Err() != nil || errors.Is(err, errs.ErrClosed) || errors.Is(err, meta.ErrDumpRefused) || errors.Is(err, spool.ErrStorage) {
			return out, multierr.Append(err, ctx.Err())
		} else if err != nil {
			// At once, so that it is not a source for the servers walked already.
			if hintErr := f.hintEverything([]*member{m}); hintErr != nil {
				return out, fmt.Errorf("%w: %w", errs.ErrUnavailable, multierr.Append(err, hintErr))
			}
			out.Missed, out.Cause = append(out.Missed, *m.id.Load()), multierr.Append(out.Cause, err)
		}
	}
	return out, nil
}

// flushKey deletes a key that m has listed. If m is not one of its copies, the
// item is left over from another list of servers, and only it goes.
func (f *Fleet) flushKey(m *member, key keys.Key) error {
	if owners := f.layout.Load().locate(key.Hash); owners.has(m.server) {
		_, err := f.Set(key, &model.Deletion)
		return err
	}
	g := pipe.NewGroup()
	defer g.Release()
	return failure(m, m.ask(g, &meta.Request{Op: meta.Delete, Key: key.Name}))
}
