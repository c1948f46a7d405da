package sweep

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// FlushServers empties every server, of other namespaces too, and hints those
// that it cannot reach. If it can flush none, it fails and changes nothing. Once
// begun it finishes, within a few timeouts and four seconds.
func (s *Sweeper) FlushServers() (out model.Outcome, err error) {
	l, err := s.handoff.Current()
	if err != nil {
		return out, err
	}
	for _, m := range l.Members {
		// Hinting it would take it out of reads for good.
		if info := m.Info(); info.Proxy || info.NoFlush && info.NoDump {
			return out, m.Blame(fmt.Errorf("the server does not allow flush_all, and %w", server.WhyUnlisted(info)))
		}
	}
	if err := s.checkReach(l); err != nil {
		return out, err
	}
	pass := s.flushAll(l, (*server.Server).FlushForASecond)
	if len(pass.missed) == len(l.Members) {
		return out, pass.failure()
	}
	// A repair can carry a value from a server that is not flushed to one that is,
	// and a second pass removes it. If a server was missed, that pass waits until
	// every client knows not to copy from it. It also wipes the hints.
	if len(pass.missed) > 0 {
		if pass.awaitTicks(); s.hintEverything(pass.missed) == nil {
			_ = clock.Sleep(s.env.Ctx, timing.Fresh) // if the fleet is closed, the pass says so
		}
	}
	pass = s.flushAll(l, (*server.Server).Flush)
	if len(pass.missed) == len(l.Members) {
		return out, pass.failure()
	}
	pass.awaitTicks()
	return pass.out, multierr.Append(pass.refusals, s.hintEverything(pass.missed))
}

// checkReach refuses to flush other namespaces' servers while a whole cluster is
// down. Their hints about that cluster would go, and nothing would be left to say so.
func (s *Sweeper) checkReach(l *layout.Layout) (err error) {
	var up [2]bool
	for _, m := range l.Members {
		up[m.Side] = up[m.Side] || m.Usable()
	}
	for _, m := range l.Members {
		if s.env.Keys.Namespace != "" && !up[m.Side] {
			err = multierr.Append(err, m.Blame(m.DownError()))
		}
	}
	if err != nil {
		return fmt.Errorf("%w: with a whole cluster down, other namespaces would get old values back from it: %w", errs.ErrUnavailable, err)
	}
	return nil
}

// flushPass is one flush_all to every server.
type flushPass struct {
	missed   []*layout.Member
	delayed  []*layout.Member // they drop what is written until their clocks tick
	refusals error
	out      model.Outcome
}

func (pass *flushPass) failure() error {
	if pass.refusals != nil {
		return pass.refusals
	}
	return fmt.Errorf("%w: %w", errs.ErrUnavailable, pass.out.Cause)
}

func (s *Sweeper) flushAll(l *layout.Layout, flush func(*server.Server) (delayed bool, err error)) (pass flushPass) {
	delayed, failures := make([]bool, len(l.Members)), make([]error, len(l.Members))
	s.handoff.Empty(func() (emptied []*server.Server) {
		atOnce(l.Members, func(i int, m *layout.Member) { delayed[i], failures[i] = flush(m.Server) })
		for i, m := range l.Members {
			if failures[i] == nil {
				emptied = append(emptied, m.Server)
			}
		}
		return emptied
	})
	for i, m := range l.Members {
		if failures[i] == nil {
			if delayed[i] {
				pass.delayed = append(pass.delayed, m)
			}
			continue
		}
		cause := m.Blame(failures[i])
		if errors.Is(cause, server.ErrFlushRefused) {
			pass.refusals = multierr.Append(pass.refusals, cause)
		}
		pass.missed = append(pass.missed, m)
		pass.out.Missed, pass.out.Cause = append(pass.out.Missed, m.ID()), multierr.Append(pass.out.Cause, cause)
	}
	return pass
}

func (pass *flushPass) awaitTicks() {
	atOnce(pass.delayed, func(_ int, m *layout.Member) { m.AwaitTick() })
}

func atOnce(members []*layout.Member, do func(int, *layout.Member)) {
	var running sync.WaitGroup
	for i, m := range members {
		running.Add(1)
		go func() {
			defer running.Done()
			do(i, m)
		}()
	}
	running.Wait()
}

func (s *Sweeper) hintEverything(missed []*layout.Member) (err error) {
	for _, m := range missed {
		err = multierr.Append(err, s.handoff.RecordAll(m.Server))
	}
	return err
}

// FlushKeys deletes the namespace's keys, one server's after another's with a
// pause between, and hints the servers that it cannot reach. Each key goes from
// all of its copies at once, or repair would bring it back.
func (s *Sweeper) FlushKeys(ctx context.Context, pause time.Duration) (out model.Outcome, err error) {
	l, _, err := s.handoff.Ready(ctx)
	if err != nil {
		return out, err
	}
	var missed []*layout.Member // and not hinted yet
	for i, m := range l.Members {
		if i > len(out.Missed) {
			if err := clock.Sleep(ctx, pause); err != nil {
				return out, err
			}
		}
		if m.Usable() {
			err = s.flushListed(ctx, m)
		} else {
			err = m.Blame(m.DownError())
		}
		if ctx.Err() != nil || errors.Is(err, errs.ErrClosed) || errors.Is(err, meta.ErrDumpRefused) || errors.Is(err, spool.ErrStorage) {
			return out, multierr.Append(err, ctx.Err())
		} else if err != nil {
			missed = append(missed, m)
			out.Missed, out.Cause = append(out.Missed, m.ID()), multierr.Append(out.Cause, err)
		}
		// As soon as any server has been flushed, so that these are no source for it.
		// Not before, or a Flush that failed would empty them later.
		if len(out.Missed) <= i {
			if err := s.hintEverything(missed); err != nil {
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

// flushListed deletes the keys that one server lists.
func (s *Sweeper) flushListed(ctx context.Context, m *layout.Member) error {
	listed, err := s.list(ctx, m)
	if err != nil {
		return err
	}
	defer listed.Close()
	if nested, err := nestedIn(listed, nil); err == nil {
		s.warnOfNested("Flush also removes the keys of a longer namespace that begins with this one", nested)
	}
	return s.walk(ctx, listed, func(_ context.Context, key keys.Key) error { return s.flushKey(m, key) })
}

// flushKey deletes a key that m has listed. If m is not one of its copies, the
// item is left over from another list of servers, and only it goes.
func (s *Sweeper) flushKey(m *layout.Member, key keys.Key) error {
	if owners := s.handoff.Layout().Locate(key.Hash); owners.Index(m.Server) >= 0 {
		_, err := s.writer.Set(key, &model.Deletion)
		return err
	}
	g := s.env.Groups.Group()
	defer g.Release()
	return failure(m, m.Ask(g, &meta.Request{Op: meta.Delete, Key: key.Name}))
}
