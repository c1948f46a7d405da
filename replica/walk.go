package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// walkWorkers is how many keys a walk handles at once, which fills the pipelines.
const walkWorkers = 128

// walk calls visit, from several goroutines, for each key of the namespace on one server.
func (f *Fleet) walk(parent context.Context, m *member, visit func(context.Context, keys.Key) error) error {
	ctx, cancel := f.bind(parent)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	found := make(chan keys.Key, walkWorkers)
	for range walkWorkers {
		group.Go(func() error {
			for key := range found {
				if err := f.Ready(ctx); err != nil {
					return err
				} else if err := visit(ctx, key); err != nil {
					return err
				}
			}
			return nil
		})
	}
	group.Go(func() error {
		defer close(found)
		err := m.dump(ctx, func(entries []meta.Entry) error {
			for _, e := range entries {
				if key, ours := f.options.Keys.FromName(e.Key); ours {
					select {
					case found <- key:
					case <-ctx.Done():
						return ctx.Err()
					}
				}
			}
			return nil
		})
		if err != nil {
			return m.blame(err)
		}
		return nil
	})
	err := group.Wait()
	if err != nil && f.ctx.Err() != nil {
		return errs.ErrClosed
	}
	return err
}

// Sweep compares the copies of every key that the servers of a cluster hold,
// or of both if from is empty, and repairs them as the mode says. It calls pace
// before each key, and report after it, from several goroutines.
func (f *Fleet) Sweep(ctx context.Context, from cluster.Name, mode model.SweepMode, pace func(context.Context) error, report func(key string, verdict model.Verdict, repaired bool)) error {
	l, _, err := f.ready(ctx)
	if err != nil {
		return err
	}
	if err := f.awaitClean(ctx, l, mode); err != nil {
		return err
	}
	walked := func(id cluster.ID) bool { return from == "" || id.Cluster == from }
	for _, m := range l.members {
		id := *m.id.Load()
		if !walked(id) {
			continue
		}
		err := f.walk(ctx, m, func(ctx context.Context, key keys.Key) error {
			if owners := l.locate(key.Hash); !owners.has(m.server) {
				return nil // left over from another layout
			}
			copies, err := f.inspect(ctx, key, wantState)
			if err != nil {
				return err
			}
			// Several servers list each key. It belongs to the first in the list
			// that has it, whose walk is also the first to meet it.
			if slices.ContainsFunc(copies, func(c model.Copy) bool {
				return c.Found && !c.Hinted && walked(c.Server) && (c.Server.Cluster < id.Cluster || c.Server.Cluster == id.Cluster && c.Server.Number < id.Number)
			}) {
				return nil
			}
			if err := pace(ctx); err != nil {
				return err
			}
			verdict, repaired, err := f.mend(ctx, key, copies, mode)
			if err == nil {
				report(key.Name, verdict, repaired)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// mend judges one key, given its copies without their values, and repairs it as the mode says.
func (f *Fleet) mend(ctx context.Context, key keys.Key, copies []model.Copy, mode model.SweepMode) (verdict model.Verdict, repaired bool, err error) {
	// A write in flight looks like a difference, so one must be seen twice.
	for look := 0; look < 2 && mode != model.Fill; look++ {
		if copies, err = f.Inspect(ctx, key); err != nil {
			return verdict, false, err
		}
		if verdict = model.Judge(copies); verdict.Agree() {
			break
		}
	}
	for _, c := range copies {
		if c.Err != nil {
			return verdict, false, fmt.Errorf("%w: %w", errs.ErrUnavailable, c.Err)
		}
	}
	if verdict = model.Judge(copies); mode == model.Fill {
		verdict.Differing = nil
	}
	if verdict.Agree() || mode == model.Compare {
		return verdict, false, nil
	}
	return verdict, true, f.repair(key, len(verdict.Differing) > 0)
}

// awaitClean waits for ranges to be cleaned, which would undo a sweep's repairs.
func (f *Fleet) awaitClean(ctx context.Context, l *layout, mode model.SweepMode) error {
	for _, m := range l.members {
		for {
			status := m.status()
			switch {
			case !status.Up:
				return fmt.Errorf("%w: %w", errs.ErrUnavailable, m.blame(m.downError()))
			case status.NeedsCleaning && status.CleaningFailed != nil && mode != model.Compare:
				return m.blame(status.CleaningFailed)
			}
			if !status.NeedsCleaning || mode == model.Compare {
				break
			}
			if err := errors.Join(clock.Sleep(ctx, pollEvery/4), f.Ready(ctx)); err != nil {
				return err
			}
		}
	}
	return nil
}
