package highread

import (
	"context"
	"errors"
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

var (
	errLoaderExited = loadError{errors.New("the loader ended its goroutine")}
	errUnusable     = errors.New("the flight has no result for this caller")
)

// flights lets the callers in this process that miss one key share one load.
type flights struct {
	mu        sync.Mutex
	byKey     map[string]*flight
	refreshes int
}

type flight struct {
	cancel    context.CancelFunc
	done      chan struct{}
	abandoned chan struct{} // closed if it is given up before it is done
	refresh   bool          // it goes on with nobody waiting

	waiting  int         // guarded by flights.mu
	orphaned *time.Timer // likewise

	// Callers are numbered as they join. One who joins after the result was last
	// checked against the cache may have seen a later write, and cannot use it.
	joined   atomic.Int64
	admitted int64
	// uncached means that the load had no lease. Callers who find the cache down
	// as well share it whenever they joined, since no write can succeed.
	uncached bool
	result   flightResult
}

type flightResult struct {
	item model.Item
	err  error
}

// refresh starts a flight for key, unless there is one.
func (fs *flights) refresh(ctx context.Context, f fetch, userKey string, key keys.Key, load loader) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byKey[key.Name] == nil && fs.refreshes < maxRefreshes {
		fs.refreshes++
		f.refreshing = true
		fl := &flight{refresh: true}
		fs.launch(ctx, fl, f, userKey, key, load)
		fs.orphan(key, fl)
	}
}

// join waits for the key's flight, and starts it if need be, which own reports.
// A caller that does not own the flight tries again if the result is an error.
func (fs *flights) join(ctx context.Context, f fetch, userKey string, key keys.Key, outage bool, load loader) (result flightResult, own bool, err error) {
	if err := ctx.Err(); err != nil {
		return result, false, err
	}
	fs.mu.Lock()
	fl := fs.byKey[key.Name]
	if own = fl == nil; own {
		fl = new(flight)
	}
	fl.waiting++
	number := fl.joined.Add(1)
	if own {
		fs.launch(ctx, fl, f, userKey, key, load)
	}
	fs.mu.Unlock()

	select {
	case <-fl.done:
		if f.client.closed.Load() && fl.result.err != nil {
			return result, own, ErrClosed
		} else if own || number <= fl.admitted || outage && fl.uncached {
			return fl.result, own, nil
		}
		return flightResult{err: errUnusable}, false, nil
	case <-fl.abandoned:
		return flightResult{err: errUnusable}, false, nil
	case <-f.client.closing.Done():
		return result, own, ErrClosed
	case <-ctx.Done():
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fl.waiting--; fl.waiting == 0 && !fl.refresh {
		fs.abandon(key, fl)
	} else if own {
		fs.orphan(key, fl)
	}
	return result, own, ctx.Err()
}

// launch needs fs.mu, as do orphan, abandon and remove.
func (fs *flights) launch(ctx context.Context, fl *flight, f fetch, userKey string, key keys.Key, load loader) {
	ctx, fl.cancel = context.WithCancel(context.WithoutCancel(ctx))
	fl.done, fl.abandoned, fl.result.err = make(chan struct{}), make(chan struct{}), errLoaderExited
	if fs.byKey == nil {
		fs.byKey = map[string]*flight{}
	}
	fs.byKey[key.Name] = fl
	go func() {
		defer fs.land(fl, &f, userKey, key)
		defer context.AfterFunc(f.client.closing, fl.cancel)()
		fl.result.item, fl.result.err = f.resolve(ctx, fl, userKey, key, load)
	}()
}

// orphan starts the clock on a flight whose own caller has gone.
func (fs *flights) orphan(key keys.Key, fl *flight) {
	if fs.byKey[key.Name] == fl {
		fl.orphaned = time.AfterFunc(orphanLimit, func() {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			fs.abandon(key, fl)
		})
	}
}

func (fs *flights) abandon(key keys.Key, fl *flight) {
	if fs.remove(key, fl) {
		fl.cancel()
		close(fl.abandoned)
	}
}

func (fs *flights) remove(key keys.Key, fl *flight) bool {
	if fs.byKey[key.Name] != fl {
		return false
	}
	delete(fs.byKey, key.Name)
	if fl.orphaned != nil {
		fl.orphaned.Stop()
	}
	return true
}

func (fs *flights) land(fl *flight, f *fetch, userKey string, key keys.Key) {
	fs.mu.Lock()
	fs.remove(key, fl)
	if fl.refresh {
		fs.refreshes--
	}
	// The loader's error is for its own caller. It is news only if that one has
	// gone, and if it is not just the answer to everyone's having gone.
	unheard := fl.refresh || fl.orphaned != nil && fl.waiting > 0
	fs.mu.Unlock()
	fl.cancel()
	close(fl.done)
	if own, ok := errors.AsType[loadError](fl.result.err); ok && unheard && !f.client.closed.Load() {
		f.client.hide(f.op, userKey, own.error)
	}
}
