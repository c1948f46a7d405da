package write

import (
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/internal/keys"
)

const (
	maxQueuedRepairs = 1 << 14
	maxRepairers     = 64
)

// repairQueue does repairs off the callers' path. A repair that does not fit is
// dropped, and the next read of its key asks again.
type repairQueue struct {
	limiter *rate.Limiter
	auditAt atomic.Int64

	mu      sync.Mutex
	queue   []keys.Key
	queued  map[string]struct{} // or being repaired
	workers int
}

// Refill queues the repair of a key that some copy lacks.
func (wr *Writer) Refill(key keys.Key) { wr.queueRepair(key, false) }

// queueRepair passes over a key that is queued or being repaired, unless told to repair it again.
func (wr *Writer) queueRepair(key keys.Key, again bool) {
	if wr.env.ReadOnly {
		return
	}
	q := &wr.repairs
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, known := q.queued[key.Name]; known && !again || len(q.queue) >= maxQueuedRepairs {
		return
	}
	if q.queued == nil {
		q.queued = map[string]struct{}{}
	}
	key.Name = strings.Clone(key.Name) // it may be part of something large
	q.queue, q.queued[key.Name] = append(q.queue, key), struct{}{}
	if q.workers < maxRepairers && wr.env.Spawn(wr.repairQueued) {
		q.workers++
	}
}

func (wr *Writer) repairQueued() {
	q := &wr.repairs
	for key, ok := q.next(""); ok && q.limiter.Wait(wr.env.Ctx) == nil; key, ok = q.next(key.Name) {
		_ = wr.Repair(key, false) // the next read that misses asks again
	}
}

// next ends the repair of done, and returns another, or false if the worker should stop.
func (q *repairQueue) next(done string) (key keys.Key, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.queued, done)
	if len(q.queue) > 0 {
		key, q.queue = q.queue[0], q.queue[1:]
		return key, true
	}
	if q.workers--; q.workers == 0 {
		q.queue, q.queued = nil, nil
	}
	return key, false
}
