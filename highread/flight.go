package highread

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

const (
	// maxRefreshes bounds the loads that no caller waits for. Past it, a later hit tries again.
	maxRefreshes = 1024
	// orphanLimit bounds a flight that has outlived the call that began it. No
	// deadline applies to it any more, and a stream of new callers would otherwise
	// keep a hung loader, and its lease, alive for good.
	orphanLimit = time.Minute
)

// flights lets the callers on one client that miss a key share one load.
type flights struct {
	// epoch orders calls and outcomes. A call reads it as it begins, and a flight
	// advances it before it looks at the cache or the source.
	epoch atomic.Uint64
	// batched counts the keys in the flights of FetchMulti.
	batched atomic.Int64

	mu        sync.Mutex
	seats     map[seatID]*seat
	refreshes int
}

// A flight finds or loads some keys, with the loader of the call that began it: its owner.
type flight struct {
	fetch
	owner context.Context
	// ctx ends with the flight. Its writes use lasting, which never does: a
	// lease that was won for a caller who had left would block others.
	ctx, lasting context.Context
	cancel       context.CancelFunc
	seats        []*seat
	// These spare a flight of one key two allocations.
	firstSeat seat
	oneSeat   [1]*seat

	waiting  int         // guarded by flights.mu
	orphaned *time.Timer // likewise
}

// target is a key to fetch.
type target struct {
	userKey string
	key     keys.Key
}

// A seat is one key of a flight, which any caller may wait for.
type seat struct {
	target
	id     seatID
	flight *flight
	done   chan struct{}
	result outcome // set before done is closed

	// waited is the most loads that have ended while one of its callers waited.
	waited atomic.Int32
	lease  atomic.Pointer[lease]
	watch  watch
	step   step // belongs to the round that is running
}

// A step is what one round makes of a seat. The zero value is to leave it.
type step struct {
	action action
	result outcome
	reason error       // why it is loaded with no lease
	holder model.Token // of the lease that it waits for
}

type action uint8

const (
	answered action = iota + 1 // by its result
	loads
	waits // for another's lease
)

// give copies a loader's value.
func (s *seat) give(p payload) {
	s.step.result.item = model.Item{Value: append([]byte{}, p.value...), Flags: p.flags}
}

// seatID keeps callers who have been let down twice apart from newer ones, so
// that a stream of owners who leave early cannot hold them up for good.
type seatID struct {
	name    string
	attempt int
}

// outcome is how a seat ended. The zero value is of use to nobody.
type outcome struct {
	item model.Item
	err  error
	// asOf is an epoch. A call that began in it or later may have seen a newer
	// write, and cannot use the outcome.
	asOf uint64
	// cacheDown means that the load began while no write could succeed.
	cacheDown bool
}

// refresh starts a flight for a key, unless there is one.
func (fs *flights) refresh(ctx context.Context, f fetch, t target) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if id := (seatID{name: t.key.Name}); fs.seats[id] == nil && fs.refreshes < maxRefreshes {
		fs.refreshes++
		f.refreshing = true
		fl := &flight{fetch: f}
		fs.add(fl, id, t)
		fs.launch(ctx, fl)
		fs.orphan(fl)
	}
}

// join fills in a seat for each key, and waits until they are done or its own
// loader fails. The keys that have no flight yet get one, which it returns.
func (fs *flights) join(ctx context.Context, f *fetch, missing []miss, attempt int, seats []*seat) (own *flight, err error) {
	own = fs.enter(ctx, f, missing, attempt, seats)
	defer fs.leave(seats, own)
	for _, owned := range [...]bool{true, false} {
		for _, s := range seats {
			if (s.flight == own) != owned {
				continue
			}
			select {
			case <-s.done:
			case <-f.client.closing.Done():
				return own, ErrClosed
			case <-ctx.Done():
				return own, ctx.Err()
			}
			if owned && s.result.err != nil {
				return own, s.result.err
			}
		}
	}
	return own, nil
}

func (fs *flights) enter(ctx context.Context, f *fetch, missing []miss, attempt int, seats []*seat) (own *flight) {
	if attempt < patience {
		attempt = 0
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for i, m := range missing {
		id := seatID{m.key.Name, attempt}
		s := fs.seats[id]
		if s == nil {
			if own == nil {
				own = &flight{fetch: *f}
			}
			s = fs.add(own, id, m.target)
		}
		if m.waited > s.waited.Load() {
			s.waited.Store(m.waited)
		}
		s.flight.waiting++
		seats[i] = s
	}
	if own != nil {
		fs.launch(ctx, own)
	}
	return own
}

func (fs *flights) leave(seats []*seat, own *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for _, s := range seats {
		if s.flight.waiting--; s.flight.waiting == 0 && !s.flight.refreshing {
			fs.abandon(s.flight)
		}
	}
	switch {
	case own == nil || own.waiting == 0:
	case own.many:
		fs.abandon(own)
	case !seats[0].isDone():
		fs.orphan(own)
	}
}

// add needs fs.mu, as do launch, orphan, abandon, finish and unlist.
func (fs *flights) add(fl *flight, id seatID, t target) *seat {
	if fs.seats == nil {
		fs.seats = map[seatID]*seat{}
	}
	s := &fl.firstSeat
	if fl.seats == nil {
		fl.seats = fl.oneSeat[:0]
	} else {
		s = new(seat)
	}
	s.target, s.id, s.flight, s.done = t, id, fl, make(chan struct{})
	fs.seats[id], fl.seats = s, append(fl.seats, s)
	return s
}

func (fs *flights) launch(ctx context.Context, fl *flight) {
	fl.owner, fl.lasting = ctx, context.WithoutCancel(ctx)
	if !fl.many {
		ctx = fl.lasting
	}
	fl.ctx, fl.cancel = context.WithCancel(ctx)
	go func() {
		growStack()
		defer fs.land(fl)
		if fl.refreshing { // any other ends as its callers leave
			defer context.AfterFunc(fl.client.closing, fl.cancel)()
		}
		fl.resolve()
	}()
}

// orphan starts the clock on a flight whose owner has gone.
func (fs *flights) orphan(fl *flight) {
	fl.orphaned = time.AfterFunc(orphanLimit, func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		fs.abandon(fl)
	})
}

// abandon ends a flight. Callers who still wait for it try again.
func (fs *flights) abandon(fl *flight) {
	fl.cancel()
	if fl.orphaned != nil {
		fl.orphaned.Stop()
	}
	for _, s := range fl.seats {
		fs.finish(s, outcome{})
	}
}

func (fs *flights) finish(s *seat, result outcome) {
	if !s.isDone() {
		fs.unlist(s)
		s.result = result
		close(s.done)
	}
}

func (fs *flights) unlist(s *seat) {
	if fs.seats[s.id] == s {
		delete(fs.seats, s.id)
	}
}

// setAside keeps new callers from some of a flight's keys, which it will not
// look at while it loads the others.
func (fs *flights) setAside(seats []*seat) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for _, s := range seats {
		fs.unlist(s)
	}
}

func (s *seat) isDone() bool {
	select {
	case <-s.done:
		return true
	default:
		return false
	}
}

// settle gives some seats their steps' results, all at once.
func (fs *flights) settle(seats []*seat) {
	if len(seats) == 0 {
		return
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for _, s := range seats {
		fs.finish(s, s.step.result)
	}
}

func (fs *flights) land(fl *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.abandon(fl)
	if fl.refreshing {
		fs.refreshes--
	}
}

// unheard reports whether a loader's error is news: its owner has gone, and it
// is not just the answer to everyone's having gone.
func (fs *flights) unheard(fl *flight) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fl.refreshing || fl.orphaned != nil && fl.waiting > 0
}
