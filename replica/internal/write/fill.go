package write

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/server"
)

// Lacking implements settle.Copies.
func (wr *Writer) Lacking(ctx context.Context, s *server.Server, batch []handoff.Doubted) (lacking []keys.Key, err error) {
	if !s.Usable() {
		return nil, s.DownError()
	}
	g := wr.env.Groups.Group()
	defer g.Release()
	calls := make([]*pipe.Call, len(batch))
	for n, d := range batch {
		calls[n] = s.Link.Send(g, &meta.Request{Key: d.Key.Name, Want: wantState})
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	for n, call := range calls {
		if !call.OK() || call.Flags == model.Claim {
			lacking = append(lacking, batch[n].Key)
		}
	}
	return lacking, pipe.FirstError(calls)
}

// Fill implements settle.Copies. It passes over a key that a copy has no room for.
func (wr *Writer) Fill(lacking []keys.Key) error {
	var repairs errgroup.Group
	for _, key := range lacking {
		repairs.Go(func() error {
			err := wr.Repair(key, false)
			if errors.Is(err, meta.ErrNoMemory) || errors.Is(err, errs.ErrTooLarge) {
				return nil
			}
			return err
		})
	}
	return repairs.Wait()
}
