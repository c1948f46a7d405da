package write

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/timing"
)

// Writer makes one client's writes. It is safe for concurrent use.
type Writer struct {
	env      *env.Env
	handoff  *handoff.Handoff
	repairs  repairQueue
	prepared prepared
	// collisions counts the latest Adds that have found their key.
	collisions atomic.Int32
}

// New returns a writer with nothing queued.
func New(e *env.Env, h *handoff.Handoff) *Writer {
	w := &Writer{env: e, handoff: h}
	w.repairs.limiter = rate.NewLimiter(rate.Limit(e.RepairRate), e.RepairRate/10+1)
	return w
}

// write is one write to one key.
type write struct {
	*Writer
	roll
	key   keys.Key
	group *pipe.Group

	need     int // the copies that must be left if some lag; zero if it waits for them all
	haste    haste
	hintless bool          // it leaves no hints
	resumed  bool          // its survey is from an earlier call
	hintedAt time.Duration // when it left the first
	// claims are the markers that it has put on copies, and must not leave behind.
	claims [layout.MaxCopies]model.Token
	// valued are the copies whose values a survey reads as well.
	valued layout.Mask
	// editing is its base, while that may have an edit that the others lack.
	editing layout.Mask
	// awaited is the item on a doubted leader that may be another write's, since when it was first seen.
	awaited      model.Token
	awaitedSince time.Duration
	// believed are doubted copies that it has found to be right, by a survey that ended at believedAt.
	believed               layout.Mask
	believedAt, surveyedAt time.Duration
}

// begin returns a write of a user's, on the copies that are up. Unless it fails, the caller must call end.
func (wr *Writer) begin(key keys.Key) (write, error) {
	return wr.open(key, wr.env.MinCopies, wr.handoff.BeforeWrite)
}

// beginRepair is begin for work that only spreads what some copy has already.
func (wr *Writer) beginRepair(key keys.Key) (write, error) {
	return wr.open(key, 1, wr.handoff.Current)
}

func (wr *Writer) open(key keys.Key, need int, current func() (*layout.Layout, error)) (write, error) {
	l, err := current()
	if err != nil {
		return write{}, err
	}
	copies := l.Locate(key.Hash)
	wr.handoff.Order(&copies, key)
	w := write{Writer: wr, key: key, roll: roll{Copies: copies.Distinct()}}
	need = min(need, w.N)
	if w.live = w.Usable(); w.live.Count() < need {
		layout.LastResort(context.Background(), w.All())
		w.live = w.Usable()
	}
	if w.live.Count() < need {
		return write{}, w.unavailable()
	}
	_, inFlight := wr.env.Traffic.Enter()
	w.group = wr.env.Groups.Group()
	w.group.Alone = inFlight == 1
	return w, nil
}

func (w *write) end() {
	w.group.Release()
	w.env.Traffic.Leave()
}

func (w *write) unavailable() error { return w.Unavailable(w.env, &w.failures) }

// regroup comes before each attempt to change the copies. It hints those that
// will miss the change, and fails if none is left.
func (w *write) regroup() error {
	for {
		w.revive()
		if w.recall(); w.live == 0 {
			return w.unavailable()
		}
		err := w.hintMissedCopies()
		if err == nil {
			return nil
		}
	}
}

// hintMissedCopies hints every copy that the write has left wrong so far.
func (w *write) hintMissedCopies() error { return w.hint(w.unhinted()) }

// hint records hints about the copies in set, on the live copies. One that cannot
// store a hint drops out, unless it is only short of memory and another can.
func (w *write) hint(set layout.Mask) (err error) {
	if set == 0 || w.hintless {
		return nil
	}
	var (
		missed    []handoff.Miss
		holders   []*server.Server
		positions []int
	)
	for i, m := range w.All() {
		if set.Has(i) {
			missed = append(missed, handoff.Miss{Server: m.Server, Doubt: w.doubt(i)})
		}
		if w.live.Has(i) {
			holders, positions = append(holders, m.Server), append(positions, i)
		}
	}
	if w.hinted == [layout.MaxCopies]hint.Doubt{} {
		w.hintedAt = clock.Now()
	}
	failures := w.handoff.Record(w.key, missed, holders)
	stored := slices.Contains(failures, nil)
	for i := range w.N {
		// If not, a copy that gets a second chance may yet hold them.
		if set.Has(i) && (stored || len(holders) == 0) {
			w.hinted[i] = w.doubt(i)
		}
	}
	for n, i := range positions {
		if failure := failures[n]; failure != nil && (!stored || !errors.Is(failure, meta.ErrNoMemory)) {
			err = w.drop(i, fmt.Errorf("storing a hint: %w", failure))
		}
	}
	return err
}

// finish completes the outcome of a write whose own result is err. If the write
// took effect, every copy that missed it has a hint by then; if it failed, every
// copy that it may have reached.
func (w *write) finish(out model.Outcome, err error) (model.Outcome, error) {
	if w.live == 0 {
		_ = w.hint(w.touched & w.unhinted()) // there is no copy left to drop
	}
	if w.touched == 0 || w.live == 0 {
		return out, err
	}
	// A hint from long ago may have been settled, and the copy refilled from before this write.
	if w.hintedAt != 0 && clock.Now()-w.hintedAt > timing.Lead {
		clear(w.hinted[:])
	}
	if w.hintMissedCopies() != nil && w.live == 0 {
		return out, cmp.Or(err, w.unavailable())
	}
	out.Missed, out.Cause = w.outcome()
	if need := min(w.env.MinCopies, w.N); err == nil && w.live.Count() < need {
		return out, fmt.Errorf("%w: %d of the %d copies needed took the write: %w", errs.ErrUnavailable, w.live.Count(), need, out.Cause)
	}
	return out, err
}

// markerExpiry is long enough for a write to finish, timeouts and all.
func (wr *Writer) markerExpiry() meta.Expiry { return meta.ExpiryIn(2*time.Second + 4*wr.env.Timeout) }

// Bypass hints every copy of a key that is being written elsewhere. It does so,
// and reports true, only if none of them is up.
func (wr *Writer) Bypass(key keys.Key) bool {
	copies := wr.handoff.Layout().Locate(key.Hash)
	if copies.Usable() != 0 {
		return false
	}
	var missed []handoff.Miss
	for _, m := range copies.All() {
		missed = append(missed, handoff.Miss{Server: m.Server, Doubt: hint.Void})
	}
	wr.handoff.Record(key, missed, nil)
	return true
}

// CheckSize returns ErrTooLarge for a value that a copy of key is known not to take.
func (wr *Writer) CheckSize(key keys.Key, size int, flags uint32) error {
	const smallestLimit, overhead = 1 << 10, 48 + 8 + 1 + 2 // header, CAS, and the ends of key and value
	total := size + overhead + len(wr.env.Keys.Namespace) + len(key.Name)
	if flags != 0 {
		total += 4
	}
	if total <= smallestLimit {
		return nil
	}
	copies := wr.handoff.Layout().Locate(key.Hash)
	for _, m := range copies.All() {
		if limit := cmp.Or(m.Info().MaxItem, 1<<30); total > limit {
			return m.Blame(fmt.Errorf("%w: %d bytes, where an item with its key and header may have %d", errs.ErrTooLarge, size, limit))
		}
	}
	return nil
}
