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
// that it cannot reach. Once begun it finishes, within a few timeouts and a second.
func (f *Fleet) FlushServers() (out model.Outcome, err error) {
	l, err := f.current()
	if err != nil {
		return out, err
	}
	pass := f.flushOnce(l)
	if !pass.reached {
		if pass.refusals == nil {
			return out, fmt.Errorf("%w: %w", errs.ErrUnavailable, pass.out.Cause)
		}
		return out, pass.refusals
	}
	// A repair can carry a value from a server that is not flushed to one that is,
	// and a second pass removes it. If a server was missed, that pass waits until
	// every client knows not to copy from it. It also wipes the hints.
	if len(pass.missed) > 0 && f.hintEverything(pass.missed) == nil {
		_ = clock.Sleep(f.ctx, freshFor) // if the fleet is closed, the pass says so
	}
	pass = f.flushOnce(l)
	if err = f.hintEverything(pass.missed); len(pass.missed) == len(l.members) && pass.refusals == nil {
		return out, fmt.Errorf("%w: %w", errs.ErrUnavailable, pass.out.Cause)
	}
	return pass.out, multierr.Append(pass.refusals, err)
}

// flushPass is one flush_all to every server.
type flushPass struct {
	reached  bool // some server was flushed, or may yet be
	missed   []*member
	refusals error
	out      model.Outcome
}

func (f *Fleet) flushOnce(l *layout) (pass flushPass) {
	g := f.groups.Group()
	defer g.Release()
	began, calls := clock.Now(), askAll(g, l.members, "flush_all")
	g.Wait()
	for i, m := range l.members {
		call := calls[i]
		if call != nil && errors.Is(call.Err, pipe.ErrBroken) && call.Fate != pipe.Lingering && m.usable() {
			call = m.ask(g, &meta.Request{Op: meta.Text, Key: "flush_all"})
		}
		pass.reached = pass.reached || call != nil && (call.OK() || call.Fate != pipe.NotSent)
		cause := failure(m, call)
		if cause == nil {
			m.emptyAt.Store(int64(began))
			continue
		}
		if call != nil && call.Status == meta.Refused {
			pass.refusals = multierr.Append(pass.refusals, cause)
		}
		pass.missed = append(pass.missed, m)
		pass.out.Missed, pass.out.Cause = append(pass.out.Missed, *m.id.Load()), multierr.Append(pass.out.Cause, cause)
	}
	return pass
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
	g := f.groups.Group()
	defer g.Release()
	return failure(m, m.ask(g, &meta.Request{Op: meta.Delete, Key: key.Name}))
}
