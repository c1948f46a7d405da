package replica

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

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
		err := m.list(ctx, func(entries []meta.Entry) error {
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
// or of both if from is empty, and repairs them as the mode says. From several
// goroutines, it calls pace for each key that a server lists, saying whether
// the key is only being passed over, and report once for each key.
func (f *Fleet) Sweep(ctx context.Context, from cluster.Name, mode model.SweepMode, pace func(ctx context.Context, passed bool) error, report func(key string, verdict model.Verdict, repaired bool)) error {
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
			copies, err := f.inspectAll(ctx, key, wantState)
			if err != nil {
				return err
			}
			passed := firstHolder(copies, walked) != id
			if err := pace(ctx, passed); err != nil || passed {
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

// firstHolder returns the server whose walk deals with a key that several list:
// the first to be walked of those that have it. It is zero if none has.
func firstHolder(copies []model.Copy, walked func(cluster.ID) bool) (first cluster.ID) {
	for _, c := range copies {
		if id := c.Server; c.Found && !c.Hinted && walked(id) &&
			(first == cluster.ID{} || cmp.Or(cmp.Compare(id.Cluster, first.Cluster), id.Number-first.Number) < 0) {
			first = id
		}
	}
	return first
}

// inspectAll is inspect that needs an answer from every copy.
func (f *Fleet) inspectAll(ctx context.Context, key keys.Key, want meta.Want) ([]model.Copy, error) {
	copies, err := f.inspect(ctx, key, want)
	for _, c := range copies {
		if c.Err != nil {
			return nil, fmt.Errorf("%w: %w", errs.ErrUnavailable, c.Err)
		}
	}
	return copies, err
}

// mend judges one key, given its copies without their values, and repairs it as the mode says.
func (f *Fleet) mend(ctx context.Context, key keys.Key, copies []model.Copy, mode model.SweepMode) (verdict model.Verdict, repaired bool, err error) {
	if mode == model.Fill {
		verdict.Missing = model.Judge(copies).Missing
	} else if verdict, err = f.compare(ctx, key); err != nil {
		return verdict, false, err
	}
	if verdict.Agree() || mode == model.Compare {
		return verdict, false, nil
	}
	// A repair does nothing if it loses a race, or has no source that it may read,
	// so look at the result. No read would ever refill a write-only copy.
	const attempts = 3
	after := verdict
	for n := 0; n < attempts && err == nil && !after.Agree(); n++ {
		if err = f.repair(key, len(after.Differing) > 0); err != nil {
			break
		}
		if mode == model.Fill {
			copies, err = f.inspectAll(ctx, key, wantState)
			after = model.Verdict{Missing: model.Judge(copies).Missing}
		} else {
			after, err = f.compare(ctx, key)
		}
	}
	return verdict, err == nil && after.Agree(), err
}

// compare judges a key's copies. A write in flight looks like a difference, so
// one counts only if no copy has changed a moment later. A key that never holds
// still is being written, which brings its copies together.
func (f *Fleet) compare(ctx context.Context, key keys.Key) (model.Verdict, error) {
	const looks, moment = 5, 5 * time.Millisecond
	var before []model.Copy
	for range looks {
		copies, err := f.inspectAll(ctx, key, wantItem)
		if err != nil {
			return model.Verdict{}, err
		}
		still := slices.EqualFunc(before, copies, func(a, b model.Copy) bool { return a.Item.Token == b.Item.Token })
		if verdict := model.Judge(copies); verdict.Agree() || still {
			return verdict, nil
		}
		before = copies
		if err := clock.Sleep(ctx, moment); err != nil {
			return model.Verdict{}, err
		}
	}
	return model.Verdict{}, nil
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
			if err := cmp.Or(clock.Sleep(ctx, pollEvery/4), f.Ready(ctx)); err != nil {
				return err
			}
		}
	}
	return nil
}
