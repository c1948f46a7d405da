package write

import (
	"context"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/hint"
)

const (
	// auditEvery is how often a hit is compared with the other copies. With the
	// polls, that keeps background requests under five a second for each server.
	auditEvery = time.Second
	// auditAgain is the interval after an audit has found drift: there may be more.
	auditAgain = 5 * time.Millisecond
)

// Sample is told of every hit. Now and then it compares the key's copies in the background.
func (wr *Writer) Sample(key keys.Key, now time.Duration) {
	due := wr.repairs.auditAt.Load()
	if int64(now) < due || !wr.repairs.auditAt.CompareAndSwap(due, int64(now+auditEvery)) {
		return
	}
	if !wr.env.ReadOnly && wr.handoff.Busy(now) {
		wr.env.Spawn(func() { wr.audit(key) })
	}
}

// audit heals drift that no miss would reveal, as a writer killed mid-write leaves.
func (wr *Writer) audit(key keys.Key) {
	verdict, err := wr.Compare(wr.env.Ctx, key, wr.Inspect)
	if err != nil {
		return
	}
	l := wr.handoff.Layout()
	copies := l.Locate(key.Hash)
	for _, m := range copies.All() {
		if m.Usable() {
			m.Compared.Add(1)
		}
		if slices.Contains(verdict.Differing, m.ID()) {
			m.Differed.Add(1)
		}
	}
	if verdict.Agree() {
		return
	}
	drift := len(verdict.Differing) > 0
	if err := wr.Repair(key, drift); err == nil && drift {
		wr.repairs.auditAt.Store(int64(clock.Now() + auditAgain))
	}
}

// Compare judges a key's copies, as inspect gives them. A write in flight looks
// like a difference, so one counts only if no copy has changed a moment later. A
// key that never holds still is being written, which brings its copies together.
func (wr *Writer) Compare(ctx context.Context, key keys.Key, inspect func(context.Context, keys.Key, bool) ([]model.Copy, error)) (model.Verdict, error) {
	const looks, moment = 5, 5 * time.Millisecond
	var before []model.Copy
	for range looks {
		copies, err := inspect(ctx, key, true)
		if err != nil {
			return model.Verdict{}, err
		}
		still := slices.EqualFunc(before, copies, func(a, b model.Copy) bool { return a.Item.Token == b.Item.Token })
		if verdict := model.Judge(copies); verdict.Agree() || still {
			return verdict, nil
		}
		before = copies
		if err := clock.Sleep(ctx, moment); err != nil {
			return model.Verdict{}, err
		}
	}
	return model.Verdict{}, nil
}

// Inspect reads every copy of key, in leader order, and changes nothing.
func (wr *Writer) Inspect(ctx context.Context, key keys.Key, values bool) ([]model.Copy, error) {
	l, err := wr.handoff.Current()
	if err != nil {
		return nil, err
	}
	c, req := l.Locate(key.Hash), meta.Request{Key: key.Name, Want: wantState}
	if values {
		req.Want = wantItem
	}
	g := wr.env.Groups.Group()
	defer g.Release()
	before := wr.handoff.Standings(&c, key)
	calls := c.Ask(g, c.Usable(), &req)
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	after, found := wr.handoff.Standings(&c, key), make([]model.Copy, c.N)
	for i, m := range c.All() {
		found[i] = model.Copy{Server: m.ID(), Hinted: max(before[i].Doubt, after[i].Doubt) != hint.None}
		switch call := calls[i]; {
		case call == nil:
			found[i].Err = m.Blame(m.DownError())
		case call.Err != nil:
			found[i].Err = m.Blame(call.Err)
		case call.OK() && !model.IsTransient(call.Flags):
			found[i].Item, found[i].Found = c.Item(i, call), true
		}
	}
	return found, nil
}
