package highread

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// roomBytes bounds the small writes that are queued or in progress, and the large ones too.
	roomBytes = 16 << 20
	// jobBytes is what a write counts for beside its data, which also bounds the goroutines.
	jobBytes = 4 << 10
	// smallJob is the most data that a small write has.
	smallJob = 1 << 10
)

// room bounds the memory of a client's writes. Small ones have their own, so
// that a backlog of large values holds up no Delete and no Fetch.
type room struct{ small, large *semaphore.Weighted }

// A share is the room that one write has taken.
type share struct {
	of     *semaphore.Weighted
	weight int64
}

func (s share) release() { s.of.Release(s.weight) }

func (r *room) init() {
	r.small, r.large = semaphore.NewWeighted(roomBytes), semaphore.NewWeighted(roomBytes)
}

// take waits for room for a write of size bytes.
func (r *room) take(ctx context.Context, size int) (share, error) {
	s := share{r.small, int64(min(jobBytes+size, roomBytes))}
	if size > smallJob {
		s.of = r.large
	}
	return s, s.of.Acquire(ctx, s.weight)
}

// takeAfterAll waits until every write that has room is done, and takes a small share.
func (r *room) takeAfterAll(ctx context.Context) (share, error) {
	if err := r.large.Acquire(ctx, roomBytes); err != nil {
		return share{}, err
	}
	defer r.large.Release(roomBytes)
	if err := r.small.Acquire(ctx, roomBytes); err != nil {
		return share{}, err
	}
	r.small.Release(roomBytes - jobBytes)
	return share{r.small, jobBytes}, nil
}

// drain returns when no write is left. While it waits, it calls hurry now and then.
func (r *room) drain(hurry func()) {
	for {
		ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
		last, err := r.takeAfterAll(ctx)
		if cancel(); err == nil {
			last.release()
			return
		}
		hurry()
	}
}
