package highread

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

// maxRefreshes bounds the loads that no caller waits for. Past it, a later hit tries again.
const maxRefreshes = 1024

var (
	errLoaderExited = loadError{errors.New("the loader ended its goroutine")}
	errTooEarly     = errors.New("the result may be older than the call")
)

// flights lets the callers in this process that miss one key share one load.
type flights struct {
	mu        sync.Mutex
	byKey     map[string]*flight
	refreshes int
}

type flight struct {
	cancel  context.CancelFunc
	done    chan struct{}
	waiting int  // guarded by flights.mu
	refresh bool // it goes on with nobody waiting

	// Callers are numbered as they join. One who joins after the result was last
	// checked against the cache may have seen a later write, and cannot use it.
	joined   atomic.Int64
	admitted int64
	result   flightResult
}

type flightResult struct {
	item model.Item
	err  error
}

// closeDoor admits the callers so far to the result, and returns how many were admitted before.
func (fl *flight) closeDoor() (before int64) {
	before, fl.admitted = fl.admitted, fl.joined.Load()
	return before
}

// refresh starts a flight for key, unless there is one.
func (fs *flights) refresh(ctx context.Context, f fetch, userKey string, key keys.Key, load loader) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byKey[key.Name] == nil && fs.refreshes < maxRefreshes {
		fs.refreshes++
		fs.launch(ctx, &flight{refresh: true}, f, userKey, key, load)
	}
}

// join waits for the key's flight, and starts it if need be, which own reports.
func (fs *flights) join(ctx context.Context, f fetch, userKey string, key keys.Key, load loader) (result flightResult, own bool, err error) {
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
		} else if number > fl.admitted && !own {
			return flightResult{err: errTooEarly}, false, nil
		}
		return fl.result, own, nil
	case <-f.client.closing.Done():
		return result, own, ErrClosed
	case <-ctx.Done():
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fl.waiting--; fl.waiting == 0 && !fl.refresh {
		fl.cancel()
		fs.remove(key, fl)
	}
	return result, own, ctx.Err()
}

// launch needs fs.mu.
func (fs *flights) launch(ctx context.Context, fl *flight, f fetch, userKey string, key keys.Key, load loader) {
	ctx, fl.cancel = context.WithCancel(context.WithoutCancel(ctx))
	fl.done, fl.result.err = make(chan struct{}), errLoaderExited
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

func (fs *flights) land(fl *flight, f *fetch, userKey string, key keys.Key) {
	fs.mu.Lock()
	fs.remove(key, fl)
	if fl.refresh {
		fs.refreshes--
	}
	fs.mu.Unlock()
	fl.cancel()
	close(fl.done)
	if own, ok := errors.AsType[loadError](fl.result.err); ok && fl.refresh {
		f.client.hide(f.op, userKey, own.error)
	}
}

func (fs *flights) remove(key keys.Key, fl *flight) {
	if fs.byKey[key.Name] == fl {
		delete(fs.byKey, key.Name)
	}
}
