package sweep

import (
	"context"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// walkWorkers is how many keys a walk handles at once, which fills the pipelines.
const walkWorkers = 128

// list takes in one server's keys. The caller closes the result.
func (s *Sweeper) list(parent context.Context, m *layout.Member) (*spool.Spool, error) {
	ctx, cancel := s.env.Bind(parent)
	defer cancel()
	listed, err := m.List(ctx)
	if err != nil && s.env.Ctx.Err() != nil {
		return nil, errs.ErrClosed
	} else if err != nil {
		return nil, m.Blame(err)
	}
	return listed, nil
}

// walk calls visit, from several goroutines, for each key of the namespace in a listing.
func (s *Sweeper) walk(parent context.Context, listed *spool.Spool, visit func(context.Context, keys.Key) error) error {
	ctx, cancel := s.env.Bind(parent)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	found := make(chan keys.Key, walkWorkers)
	for range walkWorkers {
		group.Go(func() error {
			for key := range found {
				if _, _, err := s.handoff.Ready(ctx); err != nil {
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
		return listed.Replay(func(entries []meta.Entry) error {
			for _, e := range entries {
				if key, ours := s.env.Keys.FromName(e.Key); ours {
					select {
					case found <- key:
					case <-ctx.Done():
						return ctx.Err()
					}
				}
			}
			return ctx.Err()
		})
	})
	err := group.Wait()
	if err != nil && s.env.Ctx.Err() != nil {
		return errs.ErrClosed
	}
	return err
}

// nestedIn adds the longer namespaces whose own items are in a listing.
func nestedIn(listed *spool.Spool, found keys.Longer) (keys.Longer, error) {
	if found == nil {
		found = keys.Longer{}
	}
	return found, listed.Replay(func(entries []meta.Entry) error {
		for _, e := range entries {
			found.Note(e.Key)
		}
		return nil
	})
}

func (s *Sweeper) warnOfNested(message string, found keys.Longer) {
	for _, prefix := range slices.Sorted(maps.Keys(found)) {
		s.env.Warn(message, "namespace", s.env.Keys.Namespace, "longer", s.env.Keys.Namespace+prefix)
	}
}
