package write

import (
	"errors"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/timing"
)

var errLagging = errors.New("it is far behind the other copies")

// givenUp stands for a call that a write has stopped waiting for.
var givenUp = pipe.Call{Err: errLagging, Fate: pipe.Lingering}

// awaited reports whether a call was sent, and has had no answer yet.
func awaited(call *pipe.Call) bool { return call != nil && call != &givenUp && !call.Done() }

// exchange sends req to the live copies in set, and waits.
func (w *write) exchange(set layout.Mask, req *meta.Request) layout.Calls {
	calls := w.Ask(w.group, set&w.live, req)
	w.wait(&calls)
	return calls
}

// wait returns when all the calls are done. A write in a hurry gives up on those of
// a copy that lags, which then read as failed, and as requests that may yet land.
func (w *write) wait(all ...*layout.Calls) {
	for !w.group.WaitOrSlow() {
		var waiting layout.Mask
		for _, calls := range all {
			for i, call := range calls {
				if awaited(call) {
					waiting |= 1 << i
				}
			}
		}
		if waiting == 0 || w.dispensable(waiting) != waiting {
			continue
		}
		for i, m := range w.each(waiting) {
			var left []*pipe.Call
			for _, calls := range all {
				if calls[i] != nil {
					left, calls[i] = append(left, calls[i]), &givenUp
				}
			}
			m.LeftOutAt.Store(int64(clock.Now()))
			w.hintUntilDone(m.Server, left)
		}
		w.group = w.newGroup() // the old one stays with the calls that are still out
		return
	}
}

// hintUntilDone renews a copy's hint for as long as some calls to it are out. Other
// clients may reach it, and would settle the hint before those have landed.
func (w *write) hintUntilDone(s *server.Server, calls []*pipe.Call) {
	if w.hintless {
		return
	}
	wr, key, copies := w.Writer, w.key, w.Copies
	wr.env.Spawn(func() {
		for clock.Sleep(wr.env.Ctx, timing.Lead) == nil && slices.ContainsFunc(calls, awaited) {
			var holders []*server.Server
			for _, m := range copies.All() {
				if m.Usable() && m.Link.Silence(clock.Now()) == 0 && m.Server != s {
					holders = append(holders, m.Server)
				}
			}
			wr.handoff.Record(key, []handoff.Miss{{Server: s, Doubt: hint.Void}}, holders)
		}
	})
}

// newGroup returns a group with the settings of the write's own.
func (w *write) newGroup() *pipe.Group {
	g := w.env.Groups.Group()
	g.Watchful = w.group.Watchful
	return g
}

// dispensable returns the copies in set that lag, if the write can do without them:
// it is in a hurry, enough others are left, and one of those is trusted.
func (w *write) dispensable(set layout.Mask) layout.Mask {
	if w.need == 0 {
		return 0
	}
	if w.haste == awaitsLeader {
		set &^= 1<<w.live.First() | w.editing
	}
	now := clock.Now()
	lagging := w.Lagging(set&w.live, w.env.Timeout, now)
	for i, m := range w.each(lagging) {
		if !w.handoff.Layout().MayLeaveOut(m, w.env.Timeout, now) {
			lagging &^= 1 << i
		}
	}
	// If most of the copies seem to lag, it is more likely this client that does.
	left := (w.live &^ lagging).Count()
	if lagging == 0 || left < w.need || 2*left < (w.live|w.lagged()).Count() {
		return 0
	}
	standings := w.handoff.Standings(&w.Copies, w.key)
	for i, m := range w.each(^lagging) {
		if standings[i].Doubt == hint.None && m.Tier != layout.Never {
			return lagging
		}
	}
	return 0
}

// lagged returns the copies that the write has left out for lagging.
func (w *write) lagged() (set layout.Mask) {
	for i := range w.N {
		if errors.Is(w.failures[i], errLagging) {
			set |= 1 << i
		}
	}
	return set
}

// recall takes the copies that lag back into a write that has lost too many others.
func (w *write) recall() {
	if w.live.Count() < w.need {
		w.awaitAll()
	}
}

// awaitAll takes back the copies that lag, and gives up on no more.
func (w *write) awaitAll() {
	w.need = 0
	for i, lagged := 0, w.lagged()&w.Usable(); i < w.N; i++ {
		if lagged.Has(i) {
			w.live, w.failures[i] = w.live|1<<i, nil
		}
	}
}

// haste is which copies a write may leave out when they lag.
type haste uint8

const (
	// awaitsLeader is for conditional writes, whose outcome would otherwise be unknown.
	awaitsLeader haste = iota
	impatient
)

// hurry lets the write leave out copies that lag, as long as MinCopies are left.
// Those that already do are treated as having missed it.
func (w *write) hurry(h haste) {
	w.haste, w.need, w.group.Watchful = h, w.env.MinCopies, true
	for i, m := range w.each(w.dispensable(w.live)) {
		m.LeftOutAt.Store(int64(clock.Now()))
		_ = w.drop(i, errLagging)
	}
}
