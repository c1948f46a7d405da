package replica

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// write is what every kind of write has in common: which copies still take
// part, and the hints for those that do not. A write waits without a context,
// because once begun it must finish; every wait is bounded by the timeout.
type write struct {
	copies
	fleet  *Fleet
	layout *layout
	key    keys.Key
	group  *pipe.Group

	live      mask
	failures  [maxCopies]error
	troubled  bool // the attempt must be made again, most often because a copy failed
	touched   mask // may have been changed
	lingering mask // may yet be changed, by a request that was given up on
	emptied   mask // had no room for the result, and so hold nothing
	retried   mask
	repeated  bool // the write has been made again, for losing a race

	unhinted    bool
	announced   mask
	announcedAt time.Duration

	views [maxCopies]view // from the last survey
}

// begin starts a write on the copies that are up. It needs at least need of them.
func (w *write) begin(f *Fleet, key keys.Key, need int) error {
	l, err := f.current()
	if err != nil {
		return err
	}
	w.fleet, w.layout, w.key, w.copies = f, l, key, l.locate(key.Hash)
	if f.noteWrite(); f.aliased.Load() {
		w.copies = w.distinct()
	}
	need = min(need, w.n)
	if w.enlist(); w.live.count() < need && lastResort(context.Background(), w.all()) {
		w.enlist()
	}
	if w.live.count() < need {
		return w.unavailable(&w.failures)
	}
	_, inFlight := f.traffic.enter()
	w.group = f.groups.Group()
	w.group.Alone = inFlight == 1
	return nil
}

// end must follow a begin that succeeded.
func (w *write) end() {
	w.group.Release()
	w.fleet.traffic.leave()
}

func (w *write) enlist() {
	for i, m := range w.all() {
		if m.usable() {
			w.live |= 1 << i
		}
	}
}

// each yields the live copies in set.
func (w *write) each(set mask) iter.Seq2[int, *member] {
	return func(yield func(int, *member) bool) {
		for i, m := range w.all() {
			if (set & w.live).has(i) && !yield(i, m) {
				return
			}
		}
	}
}

// broadcast sends req to the live copies in set, and waits.
func (w *write) broadcast(set mask, req *meta.Request) (calls [maxCopies]*pipe.Call) {
	for i, m := range w.each(set) {
		calls[i] = m.linkFor(len(req.Value)).Send(w.group, req)
	}
	w.group.Wait()
	return calls
}

// answered reports whether a request to copy i got its answer. If not, the
// copy drops out.
func (w *write) answered(i int, call *pipe.Call) bool {
	if call.Err != nil {
		w.drop(i, call.Err)
	}
	return call.Err == nil
}

// changed is answered for a request that changes the copy.
func (w *write) changed(i int, call *pipe.Call) bool {
	if call.Status != 0 || call.Fate != pipe.NotSent {
		w.touched |= 1 << i
	}
	if call.Fate == pipe.Lingering {
		w.lingering |= 1 << i
	}
	return w.answered(i, call)
}

func (w *write) drop(i int, cause error) {
	w.live &^= 1 << i
	w.failures[i], w.troubled = cause, true
}

// revive gives a second chance to copies that only lost their connection.
func (w *write) revive() {
	w.troubled = false
	for i, m := range w.all() {
		if !w.live.has(i) && !w.retried.has(i) && errors.Is(w.failures[i], pipe.ErrBroken) && m.usable() {
			w.retried |= 1 << i
			w.live |= 1 << i
			w.failures[i] = nil
		}
	}
}

// regroup comes before each attempt to change the copies. It hints those that
// will miss the change, and fails if none is left.
func (w *write) regroup() error {
	for {
		w.revive()
		if w.live == 0 {
			return w.unavailable(&w.failures)
		}
		if w.announce(w.wrong() &^ w.announced); !w.troubled {
			return nil
		}
	}
}

// wrong returns the copies that this write leaves in need of a hint.
func (w *write) wrong() mask {
	if w.unhinted {
		return 0
	}
	return (1<<w.n-1)&^w.live&^w.emptied | w.lingering
}

// announce hints the copies in set, in memory and on the live copies. A copy
// that cannot store a hint drops out, unless it is only short of memory and
// another can.
func (w *write) announce(set mask) {
	if set == 0 {
		return
	}
	if w.announced&^set == 0 {
		w.announcedAt = clock.Now()
	}
	w.announced |= set
	var p publication
	var positions []int
	for i, m := range w.each(w.live) {
		p.holders, positions = append(p.holders, m.server), append(positions, i)
	}
	if w.live == 0 {
		p.holders = w.fleet.holders(nil)
	}
	for i, m := range w.all() {
		if !set.has(i) {
			continue
		}
		p.record(m.server, hint.Record{Key: w.key.Name})
		if w.fleet.aliased.Load() {
			for _, alias := range w.fleet.layout.Load().members {
				if m.sameProcess(alias) {
					p.record(alias.server, hint.Record{Key: w.key.Name})
				}
			}
		}
	}
	failures := p.wait()
	stored := anySucceeded(failures)
	for n, i := range positions {
		if err := failures[n]; err != nil && (!stored || !errors.Is(err, meta.ErrNoMemory)) {
			w.drop(i, fmt.Errorf("storing a hint: %w", err))
		}
	}
	if !stored && len(positions) > 0 {
		w.announced &^= set // for a copy that gets a second chance to hold them
	}
}

// finish ends a write whose own result is err. If the write took effect, every
// copy that missed it has a hint by then; if it failed, every copy that it may
// have reached.
func (w *write) finish(out *model.Outcome, err error) error {
	defer w.end()
	if w.live == 0 {
		w.announce(w.touched & w.wrong() &^ w.announced)
	}
	if w.touched == 0 || w.live == 0 {
		return err
	}
	// A hint from long ago may have been delivered, and the copy refilled from
	// before this write.
	if w.announced != 0 && clock.Now()-w.announcedAt > hint.Lead {
		w.announced = 0
	}
	w.announce(w.wrong() &^ w.announced)
	w.hintNewcomers()
	for i, m := range w.all() {
		if cause := w.failures[i]; !w.live.has(i) {
			if cause == nil {
				cause = m.downError()
			}
			out.Missed, out.Cause = append(out.Missed, *m.id.Load()), multierr.Append(out.Cause, m.blame(cause))
		}
	}
	if need := min(w.fleet.options.MinCopies, w.n); err == nil && w.live.count() < need {
		return fmt.Errorf("%w: %d of the %d copies needed took the write: %w", errs.ErrUnavailable, w.live.count(), need, out.Cause)
	}
	return err
}

// hintNewcomers hints the servers that the key moved to during the write.
func (w *write) hintNewcomers() {
	l := w.fleet.layout.Load()
	if l == w.layout || w.unhinted {
		return
	}
	now := l.locate(w.key.Hash)
	for _, m := range now.all() {
		if !w.has(m.server) {
			_ = w.fleet.publish(w.fleet.holders(nil), m.server, hint.Record{Key: w.key.Name}) // it is in memory at least
		}
	}
}

// Bypass hints every copy of a key that is being written elsewhere. It does so,
// and reports true, only if none of them is up.
func (f *Fleet) Bypass(key keys.Key) bool {
	w := write{fleet: f, key: key, copies: f.layout.Load().locate(key.Hash)}
	if w.enlist(); w.live != 0 {
		return false
	}
	w.announce(w.wrong())
	return true
}

// Reachable reports whether some copy of key is up.
func (f *Fleet) Reachable(key keys.Key) bool {
	c := f.layout.Load().locate(key.Hash)
	return slices.ContainsFunc(c.all(), (*member).usable)
}

// markerExpiry is long enough for a write to finish, timeouts and all.
func (w *write) markerExpiry() meta.Expiry {
	return meta.ExpiryIn(2*time.Second + 4*w.fleet.options.Timeout)
}

// CheckSize returns ErrTooLarge for a value that a copy of key is known not to
// take.
func (f *Fleet) CheckSize(key keys.Key, size int, flags uint32) error {
	const smallestLimit, overhead = 1 << 10, 48 + 8 + 1 + 2 // header, CAS, and the ends of key and value
	total := size + overhead + len(f.options.Keys.Namespace) + len(key.Name)
	if flags != 0 {
		total += 4
	}
	if total <= smallestLimit {
		return nil
	}
	c := f.layout.Load().locate(key.Hash)
	for _, m := range c.all() {
		limit := 1 << 30
		if info := m.info.Load(); info != nil && info.MaxItem != 0 {
			limit = info.MaxItem
		}
		if total > limit {
			return m.blame(fmt.Errorf("%w: %d bytes, where an item with its key and header may have %d", errs.ErrTooLarge, size, limit))
		}
	}
	return nil
}
