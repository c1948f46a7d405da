package replica

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

const (
	maxQueuedRepairs = 1 << 14
	maxRepairers     = 64
	// auditEvery is how often a hit is compared with the other copies. With the
	// polls, that keeps background requests under five a second for each server.
	auditEvery = time.Second
	// auditAgain is the interval after an audit has found drift: there may be more.
	auditAgain = 5 * time.Millisecond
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

func (q *repairQueue) init(perSecond int) {
	q.limiter = rate.NewLimiter(rate.Limit(perSecond), perSecond/10+1)
}

func (q *repairQueue) postponeAudit() { q.auditAt.Store(int64(clock.Now() + auditEvery)) }

// afterHit is told of every hit, and whether some copy missed first.
func (q *repairQueue) afterHit(f *Fleet, key keys.Key, missed bool, now time.Duration) {
	if due := q.auditAt.Load(); missed || int64(now) >= due {
		q.schedule(f, key, missed, due, now)
	}
}

func (q *repairQueue) schedule(f *Fleet, key keys.Key, missed bool, due int64, now time.Duration) {
	if f.options.ReadOnly {
		q.postponeAudit()
		return
	}
	if !missed {
		if q.auditAt.CompareAndSwap(due, int64(now+auditEvery)) {
			f.spawn(func() { q.audit(f, key) })
		}
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, known := q.queued[key.Name]; known || len(q.queue) >= maxQueuedRepairs {
		return
	}
	if q.queued == nil {
		q.queued = map[string]struct{}{}
	}
	key.Name = strings.Clone(key.Name) // it may be part of something large
	q.queue, q.queued[key.Name] = append(q.queue, key), struct{}{}
	if q.workers < maxRepairers && f.spawn(func() { q.work(f) }) {
		q.workers++
	}
}

func (q *repairQueue) work(f *Fleet) {
	for key, ok := q.next(""); ok && q.limiter.Wait(f.ctx) == nil; key, ok = q.next(key.Name) {
		_ = f.repair(key, false) // the next read that misses asks again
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

// audit heals drift that no miss would reveal, as a writer killed mid-write leaves.
func (q *repairQueue) audit(f *Fleet, key keys.Key) {
	var verdict model.Verdict
	for range 2 { // most differences are a write in flight, and are gone at a second look
		copies, err := f.Inspect(f.ctx, key)
		if verdict = model.Judge(copies); err != nil || verdict.Agree() {
			return
		}
	}
	if drift := len(verdict.Differing) > 0; f.repair(key, drift) == nil && drift {
		q.auditAt.Store(int64(clock.Now() + auditAgain))
	}
}

// repair refills the key's empty copies. With overwrite, it also makes the
// others match the leader.
func (f *Fleet) repair(key keys.Key, overwrite bool) error {
	var w write
	if err := w.begin(f, key, 1); err != nil {
		return err
	}
	defer w.end()
	if overwrite {
		w.repair(w.live)
	} else {
		w.repair(0)
	}
	for i, err := range w.failures {
		if err != nil {
			return w.at[i].blame(err)
		}
	}
	return nil
}

// repair copies the leader's item to the empty followers, and to those in
// overwrite. It claims before it reads, so a write or delete that comes
// between spoils the claim, and the repair does nothing.
func (w *write) repair(overwrite mask) {
	defer w.releaseClaims()
	// A copy that failed may hold a hint about the leader.
	if w.survey(true); w.troubled {
		return
	}
	leader := w.leader()
	if leader < 0 || !w.trusts(leader, w.views[leader].Token.CAS) {
		return
	}
	// A client that passes over an earlier copy may not have the same leader as
	// the writers, and could overwrite a newer value with an older one.
	for _, m := range w.at[:leader] {
		if m.role == model.Active || m.role == model.Parked {
			overwrite = 0
		}
	}
	w.refillLeader(leader)
	var targets mask
	for i, m := range w.each(^mask(1 << leader)) {
		if v := &w.views[i]; !m.hints.Has(w.key.Name) && (v.Flags == model.Claim || v.stored() && overwrite.has(i)) {
			targets |= 1 << i
		}
	}
	if targets == 0 || w.troubled {
		return
	}
	it, ok := w.fetch(leader)
	switch {
	case !ok || !w.trusts(leader, it.Token.CAS):
		return
	case it.Flags == model.Tombstone: // finish a delete whose writer may have died
		targets = w.holding(targets)
	case model.IsTransient(it.Flags) || it.Expiring():
		return
	}
	for _, m := range w.each(targets &^ w.install(targets, &it, it.Expiry())) {
		m.repaired.Add(1)
	}
}
