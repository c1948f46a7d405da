package highread

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica"
)

// A lease is short, so that a dead loader is soon replaced, and is renewed
// while its loader runs, so that a slow one is not. A client that fetches very
// many keys at once takes longer leases, or renewing would be all that it did.
const (
	shortestTerm    = 3 * time.Second
	longestTerm     = 2 * time.Minute
	termPerKey      = 200 * time.Microsecond
	renewalsPerTerm = 4.3 // every 0.7 s, for the shortest
)

// leaseTerm returns how long each lease lasts, out of so many.
func leaseTerm(leases int64) time.Duration {
	return min(max(time.Duration(leases)*termPerKey, shortestTerm), longestTerm)
}

// lease is the right to load one key. It is a marker on the leader: in the
// key's place if that is empty, and otherwise under a key beside it.
type lease struct {
	*fetch
	target
	marked keys.Key   // the one with the marker
	old    model.Item // the item to replace, unless that is the marker
	expiry meta.Expiry
	first  model.Token // of the marker when it was placed

	// turn holds the marker's token, which is zero once the lease is over. Whoever
	// writes the marker takes it out meanwhile.
	turn chan model.Token
}

// leasedError means that another caller got to the key first.
type leasedError struct {
	holder model.Token // of its lease; zero if it has already finished
}

func (leasedError) Error() string { return "another caller is loading the key" }

// claim looks at the key's leader. It returns an item that the caller can use,
// or a lease, or an error.
func (f *fetch) claim(ctx context.Context, t target, term time.Duration, justMissed bool) (*model.Item, *lease, error) {
	l := &lease{fetch: f, target: t, marked: t.key, expiry: meta.ExpiryIn(term), turn: make(chan model.Token, 1)}
	if justMissed && !f.client.readOnly { // so the key is most likely absent, and needs no look first
		if err := l.take(ctx); err == nil {
			return nil, l, nil
		} else if !errors.Is(err, ErrConflict) {
			return nil, nil, err
		}
	}
	current, err := f.client.lead(ctx, t.key, true)
	switch {
	case err != nil && !errors.Is(err, ErrMiss):
		return nil, nil, err
	case f.accepts(&current) && (!f.refreshing || !f.due(&current)):
		return &current, nil, nil
	case f.client.readOnly:
		return nil, nil, ErrReadOnly
	case current.Flags == model.Lease:
		return nil, nil, leasedError{current.Token}
	}
	if !model.IsTransient(current.Flags) {
		l.marked, l.old = t.key.Lease(), current
	}
	if err := l.take(ctx); errors.Is(err, ErrConflict) {
		return nil, nil, leasedError{}
	} else if err != nil {
		return nil, nil, err
	}
	if l.inPlace() {
		return nil, l, nil
	}
	// The last holder may have finished between our look and our lease.
	if l.checkOld(ctx) != nil {
		_ = l.release(ctx)
		return nil, nil, leasedError{}
	}
	if current.IsValue() && f.valid != nil {
		f.client.hide(f.op, t.userKey, f.valid(payload{current.Value, current.Flags}))
	}
	return nil, l, nil
}

func (l *lease) inPlace() bool { return l.marked == l.key }

// take places the marker, unless something is in its place.
func (l *lease) take(ctx context.Context) error {
	j := l.job(l.marked, storing(nil, model.Lease, l.expiry), ifUnleased)
	j.change.Unhinted, j.change.Lease = true, l.expiry
	out, err := l.client.submit(ctx, j)
	if err == nil {
		l.first = out.Item.Token
		l.turn <- l.first
	}
	return err
}

// job returns a write of the load's.
func (l *lease) job(key keys.Key, edit model.Edit, check func(model.Item) error) *changeJob {
	j := editIf(edit, check)
	j.ticket, j.gutter = ticket{op: l.op, userKey: l.userKey, key: key}, true
	j.change.Impatient = true
	return j
}

func ifUnleased(current model.Item) error {
	switch current.Flags {
	case model.Claim, model.Tombstone:
		return nil
	case model.Lease:
		return leasedError{current.Token}
	}
	return ErrConflict
}

func ifToken(token model.Token) func(model.Item) error {
	return func(current model.Item) error {
		if current.Token != token {
			return ErrConflict
		}
		return nil
	}
}

// checkOld returns ErrConflict if the item to replace is no longer there.
func (l *lease) checkOld(ctx context.Context) error {
	current, err := l.client.lead(ctx, l.key, true)
	if err != nil && !errors.Is(err, ErrMiss) {
		return err
	}
	return ifToken(l.old.Token)(current)
}

// fleetOf returns the fleet that issued a token for key.
func (c *Client) fleetOf(key keys.Key, token model.Token) *replica.Fleet {
	if c.gutter != nil && !c.fleet.HasCopy(key, token) {
		return c.gutter.fleet
	}
	return c.fleet
}

// renew does nothing to a lease that is over, or is being ended.
func (l *lease) renew() {
	select {
	case token := <-l.turn:
		if token != (model.Token{}) {
			if renewed, err := l.client.fleetOf(l.key, token).RenewLease(l.marked, token, l.expiry); err == nil {
				token = renewed
			}
		}
		l.turn <- token
	default:
	}
}

// release removes the marker, if that has not been tried. Failing that, it expires.
func (l *lease) release(ctx context.Context) (err error) {
	if token := <-l.turn; token != (model.Token{}) {
		j := l.job(l.marked, storing(nil, model.Tombstone, l.expiry), ifToken(token))
		j.change.Unhinted, j.change.Holds = true, token
		_, err = l.client.submit(ctx, j)
	}
	l.turn <- model.Token{}
	return err
}

// finish stores what was loaded, which is nil if the loader failed, and ends the
// lease. It returns nil only if the key was not written during the load, and
// ErrConflict if it was, with the item that won if that is known.
func (l *lease) finish(ctx context.Context, loaded *model.Item) (winner model.Item, err error) {
	defer l.client.endWatch(l.key, l.first)
	defer func() { _ = l.release(ctx) }()
	if loaded != nil {
		edit := l.editFor(loaded)
		if winner, err = l.replace(ctx, edit); settles(err) {
			return winner, err
		}
		l.client.hide(l.op, l.userKey, err)
		if errors.Is(err, ErrTooLarge) && !l.inPlace() {
			return l.removeOld(ctx, l.client.fleet.CheckSize(l.key, len(edit.Value), edit.Flags) == nil)
		}
	}
	if l.inPlace() {
		return model.Item{Flags: model.Claim}, l.release(ctx)
	}
	return model.Item{Flags: model.Claim}, l.checkOld(ctx)
}

// settles reports whether a write by token got its answer.
func settles(err error) bool { return err == nil || errors.Is(err, ErrConflict) }

func (l *lease) editFor(loaded *model.Item) model.Edit {
	switch {
	case loaded.IsValue():
		return storing(loaded.Value, loaded.Flags, l.settings.expiry(l.ttl))
	case l.settings.missTTL > 0:
		return storing(nil, model.NotFound, l.settings.expiry(l.settings.missTTL))
	}
	return model.Deletion
}

// replace makes an edit if the key is as it was when the lease was won.
func (l *lease) replace(ctx context.Context, edit model.Edit) (model.Item, error) {
	if !l.inPlace() {
		return l.write(ctx, edit, model.Token{}, ifToken(l.old.Token))
	}
	token := <-l.turn
	winner, err := l.write(ctx, edit, token, ifToken(token))
	if settles(err) {
		token = model.Token{}
	}
	l.turn <- token
	return winner, err
}

// removeOld deletes the item that a value too large should have replaced. If
// that value was sent, the leader has dropped the item as it refused, and gets
// it back from a follower under another token.
func (l *lease) removeOld(ctx context.Context, sent bool) (model.Item, error) {
	var changed error
	winner, err := l.write(ctx, model.Deletion, model.Token{}, func(current model.Item) error {
		changed = ifToken(l.old.Token)(current)
		if sent && current.Flags == l.old.Flags && bytes.Equal(current.Value, l.old.Value) {
			return nil
		}
		return changed
	})
	if !settles(err) {
		l.client.hide(l.op, l.userKey, err)
		return winner, err
	}
	return winner, changed
}

func (l *lease) write(ctx context.Context, edit model.Edit, holds model.Token, check func(model.Item) error) (model.Item, error) {
	j := l.job(l.key, edit, check)
	j.change.Holds, j.change.NeedsValue = holds, true
	j.change.Unhinted = edit.Deletes() && l.inPlace() // nothing changes
	out, err := l.client.submit(ctx, j)
	return out.Item, err
}
