package replica

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/spool"
)

// list calls visit with the server's keys, in batches that it must not keep.
// While another listing is running, it calls visit with none, which may give up.
//
// The whole listing is taken in before any of it is visited. memcached holds
// locks while it waits for a slow reader, and requests that need them block its
// worker threads: for good, if the reader is waiting for one of those requests.
func (s *server) list(ctx context.Context, visit func([]meta.Entry) error) error {
	var listed spool.Spool
	defer listed.Close()
	err := s.takeListing(ctx, listed.Add, func() error { return visit(nil) })
	if err != nil {
		return err
	}
	return listed.Replay(func(entries []meta.Entry) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return visit(entries)
	})
}

func (s *server) takeListing(ctx context.Context, add func([]meta.Entry) error, waiting func() error) error {
	wire, err := pipe.Open(ctx, &s.reach)
	if err != nil {
		return err
	}
	defer wire.Close()
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		// Merely asking for a second listing needs one of those locks, so look first.
		stats, err := wire.Raw(ctx, "stats")
		if err != nil {
			return err
		}
		if !bytes.Contains(stats, []byte("STAT lru_crawler_running 1")) {
			if err := wire.Dump(ctx, add); !errors.Is(err, meta.ErrDumpBusy) {
				return err
			}
		}
		if err := waiting(); err != nil {
			return err
		}
		if err := clock.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}
