package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/spool"
)

// courier delivers the hints about one server: it deletes the keys that the
// server is wrong about, after which repair can refill them.
type courier struct {
	running      atomic.Bool
	republishing atomic.Bool
	stuck        atomic.Pointer[error] // why ranges cannot be cleaned
	failures     int                   // rounds in a row that could not clean them

	// refused is the run of the server that would not be walked, and the ranges at the time.
	refused struct {
		boot     uint64
		coarseAt time.Duration
	}
}

// start begins a round, unless one is running.
func (c *courier) start(s *server) {
	if !c.running.CompareAndSwap(false, true) {
		return
	}
	s.fleet.spawn(func() {
		defer c.running.Store(false)
		err := c.deliver(s)
		if _, coarse := s.hints.Pending(); err == nil || !coarse || s.fleet.ctx.Err() != nil {
			c.failures = 0
			c.stuck.Store(nil)
		} else if c.failures++; c.failures >= persistentAfter || errors.Is(err, meta.ErrDumpRefused) || errors.Is(err, spool.ErrStorage) {
			c.report(s, err)
		}
	})
}

// persistentAfter is the number of failed rounds in a row that the operator should hear of.
const persistentAfter = 3

// report records a failure that may need the operator, and logs the first.
func (c *courier) report(s *server, cause error) {
	remedy := "cleaning succeeds"
	switch {
	case errors.Is(cause, meta.ErrDumpDisabled):
		remedy = "it is restarted, empty or without -X"
	case errors.Is(cause, errProxy):
		remedy = "the servers behind it are listed in its place"
	case errors.Is(cause, meta.ErrDumpRefused):
		remedy = "it allows that, or is replaced by an empty one"
	case errors.Is(cause, spool.ErrStorage):
		remedy = "this client can write to its temporary directory"
	}
	err := fmt.Errorf("%w; the server stays out of reads for the keys it may be wrong about until %s", cause, remedy)
	if c.stuck.Swap(&err) == nil {
		id := s.id.Load()
		s.fleet.events.post(func() {
			s.fleet.options.Logger().Error("server cannot be cleaned", "server", id.String(), "error", err)
		})
	}
}

// republish stores orphaned hints again.
func (c *courier) republish(s *server) {
	holders := s.fleet.holders(s)
	if len(holders) == 0 || !c.republishing.CompareAndSwap(false, true) {
		return
	}
	s.fleet.spawn(func() {
		defer c.republishing.Store(false)
		p := publication{holders: holders}
		p.add(s, s.hints.Adopt()...)
		p.wait()
	})
}

// deliver runs one round. If it fails, the next poll starts another.
func (c *courier) deliver(s *server) error {
	var positions []position
	for _, holder := range s.fleet.layout.Load().members {
		if p, ok := holder.journal.position(s); ok {
			positions = append(positions, p)
		}
	}
	round := s.hints.BeginRound()
	s.fleet.noteWrite()
	if err := s.awaitSettled(); err != nil {
		return err
	}
	// Another client may have done it all by now. Deleting again would be safe,
	// but would take away copies that are back in use.
	pollHolders(positions)
	for batch := range slices.Chunk(round.Keys(), 256) {
		if err := s.deleteUnlessVouched(batch); err != nil {
			return err
		}
	}
	round.KeysDone()
	if covers := round.Coarse(); covers != nil {
		if err := c.clean(s, round, covers); err != nil {
			return err
		}
	}
	round.Done()
	for _, p := range positions {
		p.markDelivered(s)
	}
	pollHolders(positions)
	return nil
}

func pollHolders(positions []position) {
	for _, p := range positions {
		if holder := p.journal.holder; holder.usable() && holder.link.Silence(clock.Now()) == 0 {
			_ = p.journal.poll() // the link has reported any failure
		}
	}
}

var errUnsettled = errors.New("the server failed while its hints were settling")

// awaitSettled returns once the server has been answering for the settling time.
func (s *server) awaitSettled() error {
	const steps = 2
	began := clock.Now()
	for step := 0; ; step++ {
		if err := s.journal.poll(); err != nil {
			return err
		}
		if s.lostAt.Load() > int64(began) || !s.usable() {
			return errUnsettled
		}
		if step == steps {
			return nil
		}
		if err := clock.Sleep(s.fleet.ctx, hint.Settle/steps); err != nil {
			return err
		}
	}
}

func (s *server) deleteUnlessVouched(names []string) error {
	g := s.fleet.groups.Group()
	defer g.Release()
	calls := make([]*pipe.Call, len(names))
	for i, name := range names {
		calls[i] = s.link.Send(g, &meta.Request{Key: name, Want: meta.WantCAS | meta.NoBump})
	}
	g.Wait()
	for i, name := range names {
		if calls[i].OK() && calls[i].CAS != s.hints.Vouched(name) {
			calls[i] = s.link.Send(g, &meta.Request{Op: meta.Delete, Key: name})
		}
	}
	g.Wait()
	return firstError(calls)
}

func firstError(calls []*pipe.Call) error {
	for _, call := range calls {
		if call.Err != nil {
			return call.Err
		}
	}
	return nil
}

// clean rids the server of the keys that covers accepts.
func (c *courier) clean(s *server, round *hint.Round, covers func(string) bool) error {
	info := s.info.Load()
	err := whyUnlisted(info)
	if err == nil {
		err = s.sweep(covers)
	}
	if !errors.Is(err, meta.ErrDumpRefused) {
		return err
	}
	// A server that cannot be walked is still clean if it has been empty since.
	restarted := c.refused.coarseAt == round.CoarseAt && c.refused.boot != info.Boot && !info.Persistent
	if restarted || time.Duration(s.emptyAt.Load()) > round.CoarseAt {
		return nil
	}
	c.refused.boot, c.refused.coarseAt = info.Boot, round.CoarseAt
	return err
}

// sweep walks the server's keys and deletes those that covers accepts, unless
// they were written after the sweep began.
func (s *server) sweep(covers func(string) bool) error {
	g := s.fleet.groups.Group()
	defer g.Release()
	watermark := meta.Request{Op: meta.Set, Key: keys.Watermark, Expiry: 1, Want: meta.WantCAS}
	mark := s.padUntilItFits(g, s.ask(g, &watermark), watermark)
	if mark.Err != nil {
		return mark.Err
	}
	s.ask(g, &meta.Request{Op: meta.Delete, Key: keys.Watermark}) // or else it expires
	return s.list(s.fleet.ctx, func(entries []meta.Entry) error {
		if _, coarse := s.hints.Pending(); !coarse {
			return context.Canceled // another client finished first
		}
		g := s.fleet.groups.Group()
		defer g.Release()
		var calls []*pipe.Call
		for _, e := range entries {
			_, ours := s.fleet.options.Keys.FromName(e.Key)
			if ours && e.CAS < mark.CAS && covers(e.Key) && e.CAS != s.hints.Vouched(e.Key) {
				calls = append(calls, s.link.SendTo(mark.Boot, g, &meta.Request{Op: meta.Delete, Key: e.Key, CAS: e.CAS}))
			}
		}
		g.Wait()
		return firstError(calls)
	})
}
