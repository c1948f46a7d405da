package highread

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
)

// A lease is short, so that a dead loader is soon replaced, and is renewed
// while its loader runs, so that a slow one is not.
const (
	leaseExpiry meta.Expiry = 3
	renewEvery              = 700 * time.Millisecond
)

// lease is the right to load one key. It is a marker on the leader: in the
// key's place if that is empty, and otherwise under a key beside it.
type lease struct {
	*fetch
	userKey string
	key     keys.Key    // the one to load
	marked  keys.Key    // the one with the marker
	guard   model.Token // of the item to replace, unless that is the marker

	mu    sync.Mutex
	token model.Token // of the marker; zero once the lease is over
	timer *time.Timer
}

// claim looks at the key's leader. It returns an item that the caller can use,
// or a lease, or neither if another caller is loading. It ignores
// cancellation, since a lease won by a caller who had left would block others.
func (f *fetch) claim(wanted context.Context, userKey string, key keys.Key) (*model.Item, *lease, error) {
	ctx := context.WithoutCancel(wanted)
	current, err := f.client.lead(ctx, key, true)
	switch {
	case err != nil && !errors.Is(err, ErrMiss):
		return nil, nil, err
	case f.accepts(&current) && (!f.refreshing || !f.due(&current)):
		return &current, nil, nil
	case f.client.readOnly:
		return nil, nil, ErrReadOnly
	case current.Flags == model.Lease:
		return nil, nil, nil
	}
	l := &lease{fetch: f, userKey: userKey, key: key, marked: key}
	if !model.IsTransient(current.Flags) {
		l.marked, l.guard = key.Lease(), current.Token
	}
	l.token, err = l.mark(ctx, model.Lease, func(current *model.Item) error {
		if current.Flags != model.Claim && current.Flags != model.Tombstone {
			return ErrConflict
		}
		return nil
	})
	if errors.Is(err, ErrConflict) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	if l.marked != key {
		// The last holder may have finished between our look and our lease.
		if current, err = f.client.lead(ctx, key, true); err != nil || current.Token != l.guard {
			l.release(ctx)
			return nil, nil, nil
		}
		if current.IsValue() && f.valid != nil {
			f.client.hide(f.op, userKey, f.valid(payload{current.Value, current.Flags}))
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.timer = time.AfterFunc(renewEvery, func() { l.renew(wanted) })
	return nil, l, nil
}

// mark writes a marker, if check accepts what is there, and returns its token.
func (l *lease) mark(ctx context.Context, marker uint32, check func(*model.Item) error) (model.Token, error) {
	j := &job{op: l.op, userKey: l.userKey, key: l.marked, edit: storing(nil, marker, leaseExpiry), gutter: true}
	j.when(check)
	j.change.Unhinted = true
	out, err := l.client.submit(ctx, j)
	return out.Item.Token, err
}

func ifToken(token model.Token) func(*model.Item) error {
	return func(current *model.Item) error {
		if current.Token != token {
			return ErrConflict
		}
		return nil
	}
}

// renew stops when ctx ends, so that a loader that ignores its context and hangs
// does not keep the whole fleet waiting.
func (l *lease) renew(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.token == (model.Token{}) || ctx.Err() != nil {
		return
	}
	token, err := l.mark(context.WithoutCancel(ctx), model.Lease, ifToken(l.token))
	if err == nil {
		l.token = token
	}
	if !errors.Is(err, ErrConflict) && !errors.Is(err, ErrClosed) {
		l.timer.Reset(renewEvery)
	}
}

// release ends the lease, if it has not ended.
func (l *lease) release(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		l.timer.Stop()
	}
	if l.token != (model.Token{}) {
		_, _ = l.mark(context.WithoutCancel(ctx), model.Tombstone, ifToken(l.token)) // failing that, it expires
		l.token = model.Token{}
	}
}

// store caches what was loaded, which is nil if the loader found nothing. It
// returns ErrConflict if the key was written meanwhile, with the item that won.
func (l *lease) store(ctx context.Context, loaded *payload) (model.Item, error) {
	j := &job{op: l.op, userKey: l.userKey, key: l.key, gutter: true}
	switch {
	case loaded != nil:
		j.edit = storing(loaded.value, loaded.flags, l.settings.expiry(l.ttl))
	case l.settings.missTTL > 0:
		j.edit = storing(nil, model.NotFound, l.settings.expiry(l.settings.missTTL))
	default:
		j.edit = model.Deletion
	}
	l.mu.Lock()
	guard := l.guard
	if l.marked == l.key {
		guard = l.token
	}
	j.when(ifToken(guard))
	j.change.NeedsValue = true
	j.change.Unhinted = j.edit.Flags == model.Tombstone && l.marked == l.key // nothing changes
	out, err := l.client.submit(context.WithoutCancel(ctx), j)
	if l.marked == l.key && (err == nil || errors.Is(err, ErrConflict)) {
		l.token = model.Token{}
	}
	l.mu.Unlock()
	if err != nil && !errors.Is(err, ErrConflict) {
		l.client.hide(l.op, l.userKey, err)
	}
	return out.Item, err
}

// waiter paces the looks of a caller who waits for another's load.
type waiter struct{ pause time.Duration }

func (w *waiter) wait(ctx context.Context) error {
	w.pause = min(max(w.pause*3/2, 2*time.Millisecond), 100*time.Millisecond)
	return clock.Sleep(ctx, w.pause/2+random.N(w.pause/2))
}
