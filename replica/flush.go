package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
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
// that it cannot reach. If it can flush none, it fails and changes nothing. Once
// begun it finishes, within a few timeouts and four seconds.
func (f *Fleet) FlushServers() (out model.Outcome, err error) {
	l, err := f.current()
	if err != nil {
		return out, err
	}
	for _, m := range l.members {
		// Hinting it would take it out of reads for good.
		if info := m.info.Load(); info != nil && (info.Proxy || info.NoFlush && info.NoDump) {
			return out, m.blame(fmt.Errorf("the server does not allow flush_all, and %w", whyUnlisted(info)))
		}
	}
	pass := flushAll(l, (*server).flushForASecond)
	if len(pass.missed) == len(l.members) {
		return out, pass.failure()
	}
	// A repair can carry a value from a server that is not flushed to one that is,
	// and a second pass removes it. If a server was missed, that pass waits until
	// every client knows not to copy from it. It also wipes the hints.
	if len(pass.missed) > 0 {
		if pass.awaitTicks(); f.hintEverything(pass.missed) == nil {
			_ = clock.Sleep(f.ctx, freshFor) // if the fleet is closed, the pass says so
		}
	}
	pass = flushAll(l, (*server).flush)
	if len(pass.missed) == len(l.members) {
		return out, pass.failure()
	}
	pass.awaitTicks()
	return pass.out, multierr.Append(pass.refusals, f.hintEverything(pass.missed))
}

// flushPass is one flush_all to every server.
type flushPass struct {
	missed   []*member
	delayed  []*member // they drop what is written until their clocks tick
	refusals error
	out      model.Outcome
}

func (pass *flushPass) failure() error {
	if pass.refusals != nil {
		return pass.refusals
	}
	return fmt.Errorf("%w: %w", errs.ErrUnavailable, pass.out.Cause)
}

func flushAll(l *layout, flush func(*server) (delayed bool, err error)) (pass flushPass) {
	delayed, failures := make([]bool, len(l.members)), make([]error, len(l.members))
	var running sync.WaitGroup
	for i, m := range l.members {
		running.Go(func() { delayed[i], failures[i] = flush(m.server) })
	}
	running.Wait()
	for i, m := range l.members {
		if failures[i] == nil {
			if delayed[i] {
				pass.delayed = append(pass.delayed, m)
			}
			continue
		}
		cause := m.blame(failures[i])
		if errors.Is(cause, errFlushRefused) {
			pass.refusals = multierr.Append(pass.refusals, cause)
		}
		pass.missed = append(pass.missed, m)
		pass.out.Missed, pass.out.Cause = append(pass.out.Missed, *m.id.Load()), multierr.Append(pass.out.Cause, cause)
	}
	return pass
}

var errFlushRefused = errors.New("the server refused to flush")

// flush empties the server. It uses a connection of its own, because a proxy hangs up on it.
func (s *server) flush() (delayed bool, err error) {
	if !s.usable() {
		return false, s.downError()
	}
	ctx, began := s.fleet.ctx, clock.Now()
	wire, err := pipe.Open(ctx, &s.reach)
	if err != nil {
		return false, err
	}
	defer wire.Close()
	var reply meta.Reply
	if wire.Info.LeakyFlush {
		// This form takes effect at once too, and spares nothing. A managed service may refuse it.
		reply, err = wire.Ask(ctx, "flush_all 1")
		delayed = reply.Status == meta.OK
	}
	if err == nil && !delayed {
		reply, err = wire.Ask(ctx, "flush_all")
	}
	switch {
	case errors.Is(err, pipe.ErrHungUp) && s.journal.poll() == nil:
		return false, fmt.Errorf("%w: it hung up on flush_all, as a proxy does", errFlushRefused)
	case err != nil:
		return false, err
	case reply.Status != meta.OK:
		return false, fmt.Errorf("%w: %.120q", errFlushRefused, reply.Line)
	}
	s.emptyAt.Store(int64(began))
	return delayed, nil
}

// flushForASecond outlasts a server that goes by the time of each item's last
// read, and notes some reads up to a second late.
func (s *server) flushForASecond() (delayed bool, err error) {
	if delayed, err = s.flush(); !delayed {
		return false, err
	}
	s.awaitTick()
	return s.flush()
}

func (pass *flushPass) awaitTicks() {
	var running sync.WaitGroup
	for _, m := range pass.delayed {
		running.Go(m.awaitTick)
	}
	running.Wait()
}

// awaitTick returns once the server's clock has moved on, or it has failed.
func (s *server) awaitTick() {
	const lookEvery, patience = 25 * time.Millisecond, 3 * time.Second
	g := s.fleet.groups.Group()
	defer g.Release()
	second := func() string { return s.ask(g, &meta.Request{Op: meta.Text, Key: "stats"}).Stats["time"] }
	for first, began := second(), clock.Now(); first != "" && clock.Now()-began < patience; {
		if clock.Sleep(s.fleet.ctx, lookEvery) != nil || second() != first {
			return
		}
	}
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
	var missed []*member // and not hinted yet
	for i, m := range l.members {
		if i > len(out.Missed) {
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
			missed = append(missed, m)
			out.Missed, out.Cause = append(out.Missed, *m.id.Load()), multierr.Append(out.Cause, err)
		}
		// As soon as any server has been flushed, so that these are no source for it.
		// Not before, or a Flush that failed would empty them later.
		if len(out.Missed) <= i {
			if err := f.hintEverything(missed); err != nil {
				return out, fmt.Errorf("%w: %w", errs.ErrUnavailable, multierr.Append(out.Cause, err))
			}
			missed = nil
		}
	}
	if len(missed) > 0 {
		return model.Outcome{}, fmt.Errorf("%w: %w", errs.ErrUnavailable, out.Cause)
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
