package sweep

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/write"
)

// Sweeper is safe for concurrent use.
type Sweeper struct {
	env     *env.Env
	handoff *handoff.Handoff
	writer  *write.Writer
}

// New returns a sweeper.
func New(e *env.Env, h *handoff.Handoff, w *write.Writer) *Sweeper {
	return &Sweeper{env: e, handoff: h, writer: w}
}

// A pass is one Sweep. One that only compares leaves out the servers that were down when it began.
type pass struct {
	*Sweeper
	leftOut []cluster.ID
}

// Sweep compares the copies of every key that the servers of a cluster hold,
// or of both if from is empty, and repairs them as the mode says. From several
// goroutines, it calls pace for each key that a server lists, saying whether
// the key is only being passed over, and report once for each key. If it left
// servers out, it ends with ErrUnavailable.
func (s *Sweeper) Sweep(ctx context.Context, from cluster.Name, mode model.SweepMode, pace func(ctx context.Context, passed bool) error, report func(key string, verdict model.Verdict, repaired bool)) error {
	l, err := s.handoff.ReadyWithAll(ctx)
	if err != nil {
		return err
	}
	p, incomplete := &pass{Sweeper: s}, error(nil)
	if mode == model.Compare {
		incomplete = p.leaveOutDown(l)
	} else if l, err = s.handoff.BeforeWrite(); err != nil {
		return err
	} else if _, err := s.awaitClean(ctx); err != nil {
		return err
	}
	walked := p.inWalkingOrder(l, from)
	longer, err := p.findNested(ctx, l, walked)
	if err != nil {
		return err
	}
	visit := func(ctx context.Context, m *layout.Member, key keys.Key) error {
		if owners := l.Locate(key.Hash); owners.Index(m.Server) < 0 || longer.Has(key.Name) {
			report(key.Name, model.Verdict{Skipped: true}, false)
			return nil
		}
		copies, err := p.inspectClean(ctx, key, mode)
		if err != nil {
			return err
		}
		passed := firstHolder(copies, walked) != m
		if err := pace(ctx, passed); err != nil || passed {
			return err
		}
		verdict, repaired, err := p.mend(ctx, key, copies, mode)
		if err == nil {
			report(key.Name, verdict, repaired)
		}
		return err
	}
	for _, m := range walked {
		listed, err := s.list(ctx, m)
		if err != nil {
			return err
		}
		err = s.walk(ctx, listed, func(ctx context.Context, key keys.Key) error { return visit(ctx, m, key) })
		if listed.Close(); err != nil {
			return err
		}
	}
	return incomplete
}

// leaveOutDown returns an error that names the servers that are down, if any are.
func (s *pass) leaveOutDown(l *layout.Layout) (err error) {
	for _, m := range l.Members {
		if !m.Usable() {
			s.leftOut, err = append(s.leftOut, m.ID()), multierr.Append(err, m.Blame(m.DownError()))
		}
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", errs.ErrUnavailable, err)
	}
	return err
}

// inWalkingOrder returns the servers to walk. Those that are being put right come last: one
// that gained a key after its own walk would make the walks that follow pass over that key.
func (s *pass) inWalkingOrder(l *layout.Layout, from cluster.Name) []*layout.Member {
	gaining := map[cluster.ID]bool{}
	for _, v := range s.handoff.Vitals() {
		gaining[v.Server] = v.Refilling || v.NeedsCleaning || v.PendingHints > 0
	}
	var first, last []*layout.Member
	for _, m := range l.Members {
		switch id := m.ID(); {
		case from != "" && id.Cluster != from, slices.Contains(s.leftOut, id):
		case gaining[id]:
			last = append(last, m)
		default:
			first = append(first, m)
		}
	}
	return append(first, last...)
}

// findNested looks for longer namespaces on every server, since the hints about
// one server's keys are on the others. Those that will not be walked may refuse.
func (s *pass) findNested(ctx context.Context, l *layout.Layout, walked []*layout.Member) (found keys.Longer, err error) {
	for _, m := range l.Members {
		if slices.Contains(s.leftOut, m.ID()) {
			continue
		}
		listed, err := s.list(ctx, m)
		if errors.Is(err, meta.ErrDumpRefused) && !slices.Contains(walked, m) {
			continue
		} else if err != nil {
			return nil, err
		}
		found, err = nestedIn(listed, found)
		if listed.Close(); err != nil {
			return nil, err
		}
	}
	s.warnOfNested("Warm and Check skip the keys of a longer namespace that begins with this one", found)
	return found, nil
}

// firstHolder returns the server whose walk deals with a key that several list:
// the first to be walked of those that have it. It is nil if none has.
func firstHolder(copies []model.Copy, walked []*layout.Member) *layout.Member {
	for _, m := range walked {
		id := m.ID()
		if slices.ContainsFunc(copies, func(c model.Copy) bool { return c.Found && !c.Hinted && c.Server == id }) {
			return m
		}
	}
	return nil
}

// inspectAll is inspect that needs an answer from every copy that is not left out.
func (s *pass) inspectAll(ctx context.Context, key keys.Key, values bool) ([]model.Copy, error) {
	copies, err := s.writer.Inspect(ctx, key, values)
	for _, c := range copies {
		if c.Err != nil && !slices.Contains(s.leftOut, c.Server) {
			return nil, fmt.Errorf("%w: %w", errs.ErrUnavailable, c.Err)
		}
	}
	return copies, err
}

// inspectClean is inspectAll without the values. A sweep that repairs first waits for a
// server that has come into doubt since it began, or it would pass over that server's keys.
func (s *pass) inspectClean(ctx context.Context, key keys.Key, mode model.SweepMode) ([]model.Copy, error) {
	for mayClear := mode != model.Compare; ; {
		copies, err := s.inspectAll(ctx, key, false)
		if err != nil || !mayClear || !slices.ContainsFunc(copies, func(c model.Copy) bool { return c.Hinted }) {
			return copies, err
		}
		if mayClear, err = s.awaitClean(ctx); err != nil {
			return nil, err
		}
	}
}

// mend judges one key, given its copies without their values, and repairs it as the mode says.
func (s *pass) mend(ctx context.Context, key keys.Key, copies []model.Copy, mode model.SweepMode) (verdict model.Verdict, repaired bool, err error) {
	if mode == model.Fill {
		verdict.Missing = model.Judge(copies).Missing
	} else if verdict, err = s.writer.Compare(ctx, key, s.inspectAll); err != nil {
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
		if err = s.writer.Repair(key, len(after.Differing) > 0); err != nil {
			break
		}
		if mode == model.Fill {
			copies, err = s.inspectClean(ctx, key, mode)
			after = model.Verdict{Missing: model.Judge(copies).Missing}
		} else {
			after, err = s.writer.Compare(ctx, key, s.inspectAll)
		}
	}
	return verdict, err == nil && after.Agree(), err
}

// awaitClean waits for doubted servers to be put right, since no repair writes to them.
func (s *Sweeper) awaitClean(ctx context.Context) (waited bool, err error) {
	// A list that its last client has left counts as in use for a few seconds more.
	const lookEvery, listPatience = 75 * time.Millisecond, 10 * time.Second
	for began := clock.Now(); ; waited = true {
		clean := true
		for _, v := range s.handoff.Vitals() {
			switch {
			case !v.Up:
				return waited, fmt.Errorf("%w: %v: down: %w", errs.ErrUnavailable, v.Server, v.Err)
			case !v.NeedsCleaning:
			case v.CleaningFailed != nil:
				return waited, fmt.Errorf("%v: %w", v.Server, v.CleaningFailed)
			case v.OtherLists != "" && clock.Now()-began > listPatience:
				return waited, fmt.Errorf("other clients still use another list of servers: %s", v.OtherLists)
			default:
				clean = false
			}
		}
		if clean {
			return waited, nil
		} else if err := clock.Sleep(ctx, lookEvery); err != nil {
			return waited, err
		} else if _, _, err := s.handoff.Ready(ctx); err != nil {
			return waited, err
		}
	}
}
