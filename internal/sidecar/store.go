package sidecar

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

// store does requests about one key.
type store struct {
	client *highread.Client
	items  *highread.View[highread.Item]
	leases *leases
}

func newStore(client *highread.Client, patience time.Duration) store {
	items := highread.NewView(client, itemCodec{})
	return store{client, items, newLeases(items, patience)}
}

// itemCodec lets the library's cheapest read give the flags too, and a load set them.
type itemCodec struct{}

func (itemCodec) Encode(it highread.Item) ([]byte, uint32, error) { return it.Value, it.Flags, nil }

func (itemCodec) Decode(value []byte, flags uint32) (highread.Item, error) {
	return highread.Item{Value: value, Flags: flags, Size: len(value)}, nil
}

var withCAS, withToken, noValue, noBump = highread.WithCAS(), highread.WithToken(), highread.NoValue(), highread.NoBump()

func (s *store) do(ctx context.Context, r *wire.Request) (result wire.Result) {
	switch r.Op {
	case wire.Get:
		return s.get(ctx, r)
	case wire.Touch:
		result.Err = s.client.Touch(ctx, r.Key, wire.TTL(r.Expiry))
		return result
	}
	result.Item, result.Err = s.write(ctx, r)
	if result.Err == nil {
		s.leases.end(r.Key)
	} else if !r.Compares && errors.Is(result.Err, highread.ErrConflict) {
		result.Err = errContended
	}
	return result
}

// refuse returns why r is refused. A set that found no room still makes the old value wrong.
func (s *store) refuse(ctx context.Context, r *wire.Request) error {
	if r.Op == wire.Set && !r.Compares && (errors.Is(r.Refusal, highread.ErrTooLarge) || errors.Is(r.Refusal, wire.ErrNoMemory)) {
		if _, err := s.client.Delete(ctx, r.Key); err != nil {
			return err
		}
	}
	return r.Refusal
}

func (s *store) get(ctx context.Context, r *wire.Request) (result wire.Result) {
	result.Item, result.Err = s.read(ctx, r)
	if r.Creates && errors.Is(result.Err, highread.ErrMiss) {
		return s.lease(ctx, r)
	} else if result.Err != nil {
		return result
	}
	left := result.Item.TTL
	if r.Touches {
		left = wire.TTL(r.Expiry)
		result.Err = s.client.Touch(ctx, r.Key, left)
	}
	if result.Err == nil && left > 0 && left < wire.TTL(r.Refresh) {
		result.Lease = s.leases.refresh(r.Key, left, wire.TTL(r.Refresh))
	}
	return result
}

func (s *store) read(ctx context.Context, r *wire.Request) (highread.Item, error) {
	if r.Want == wire.WantValue && r.Refresh == 0 {
		return s.items.Get(ctx, r.Key)
	}
	options := make([]highread.Option, 0, 3)
	if r.Want&wire.WantCAS != 0 {
		options = append(options, withCAS)
	}
	if r.Want&wire.WantValue == 0 {
		options = append(options, noValue)
	}
	if r.Want&wire.NoBump != 0 {
		options = append(options, noBump)
	}
	return s.client.GetItem(ctx, r.Key, options...)
}

// lease answers a miss with an empty value, and says who is to load the real one.
func (s *store) lease(ctx context.Context, r *wire.Request) (result wire.Result) {
	term := wire.TTL(r.CreateExpiry)
	cas, outcome, err := s.leases.acquire(r.Key, term)
	if outcome == wire.Lost { // the winner may have finished meanwhile
		if result.Item, result.Err = s.read(ctx, r); !errors.Is(result.Err, highread.ErrMiss) {
			return result
		}
	}
	return wire.Result{Err: err, Item: highread.Item{CAS: cas, TTL: term}, Lease: outcome}
}

// write returns what the reply wants to know of the new item.
func (s *store) write(ctx context.Context, r *wire.Request) (it highread.Item, err error) {
	it = highread.Item{Value: r.Value, Flags: r.Flags, TTL: wire.TTL(r.Expiry)}
	counts := r.Op == wire.Increment || r.Op == wire.Decrement
	switch extends := r.Op == wire.Append || r.Op == wire.Prepend; {
	case r.Op == wire.Delete:
		return highread.Item{}, s.delete(ctx, r)
	case r.Op == wire.Invalidate:
		return highread.Item{}, s.invalidate(ctx, r)
	case counts:
		it, err = s.count(ctx, r)
	case extends && (r.Compares || r.Want&wire.WantCAS != 0):
		if it, err = s.rewrite(ctx, r); errors.Is(err, highread.ErrMiss) {
			err = highread.ErrNotStored
		}
	case r.Compares:
		err = s.swap(ctx, r.Key, it, r.CAS)
	default:
		err = s.put(ctx, r.Op, r.Key, it)
	}
	if err != nil {
		return highread.Item{}, err
	}
	if r.Want&(wire.WantCAS|wire.WantTTL) != 0 {
		it.CAS, it.TTL = s.readBack(ctx, r.Key, it, counts)
	}
	if !counts {
		it.Value = nil
	}
	return it, nil
}

func (s *store) put(ctx context.Context, op wire.Op, key string, it highread.Item) error {
	var flags highread.Option
	if it.Flags != 0 {
		flags = highread.WithFlags(it.Flags)
	}
	switch op {
	case wire.Add:
		return s.client.Add(ctx, key, it.Value, it.TTL, flags)
	case wire.Replace:
		return s.client.Replace(ctx, key, it.Value, it.TTL, flags)
	case wire.Append:
		return s.client.Append(ctx, key, it.Value)
	case wire.Prepend:
		return s.client.Prepend(ctx, key, it.Value)
	}
	return s.client.Set(ctx, key, it.Value, it.TTL, flags)
}

// swap stores it if the key has the CAS, which may be a lease's.
func (s *store) swap(ctx context.Context, key string, it highread.Item, cas uint64) error {
	if !s.leases.fill(key, cas, it) {
		return s.client.CompareAndSwap(ctx, key, it.Value, it.TTL, highread.CASToken(cas), highread.WithFlags(it.Flags))
	}
	// The load stored the value unless the key was written first, but before its TTL was known.
	stored, err := s.client.GetItem(ctx, key, withToken)
	if err != nil {
		return err
	} else if stored.Flags != it.Flags || !bytes.Equal(stored.Value, it.Value) {
		return highread.ErrConflict
	}
	err = s.client.CompareAndSwap(ctx, key, it.Value, it.TTL, stored.Token, highread.WithFlags(it.Flags))
	if errors.Is(err, highread.ErrConflict) || errors.Is(err, highread.ErrMiss) {
		return nil // it has been written again since
	}
	return err
}

// readBack returns the CAS and TTL of a write, which the library does not. If the key
// no longer holds what was written, the CAS must not stand for the later write.
func (s *store) readBack(ctx context.Context, key string, written highread.Item, counter bool) (cas uint64, ttl time.Duration) {
	it, err := s.client.GetItem(ctx, key, withCAS, noBump)
	if counter {
		it.Value, it.Flags = bytes.TrimSpace(it.Value), written.Flags
	}
	if err != nil {
		return wire.Unmatched, -1
	} else if it.Flags != written.Flags || !bytes.Equal(it.Value, written.Value) {
		return wire.Unmatched, it.TTL
	}
	return it.CAS, it.TTL
}

func (s *store) delete(ctx context.Context, r *wire.Request) error {
	if r.Compares && s.leases.release(r.Key, r.CAS) {
		return nil
	} else if r.Compares {
		return s.client.CompareAndDelete(ctx, r.Key, highread.CASToken(r.CAS))
	}
	existed, err := s.client.Delete(ctx, r.Key)
	if err == nil && !existed {
		s.leases.end(r.Key)
		return highread.ErrMiss
	}
	return err
}

// invalidate goes ahead for an absent key too, since somebody may be loading it.
func (s *store) invalidate(ctx context.Context, r *wire.Request) (found error) {
	if r.Touches {
		found = s.client.Touch(ctx, r.Key, wire.TTL(r.Expiry))
	} else {
		_, found = s.client.GetItem(ctx, r.Key, noValue, noBump)
	}
	if err := s.client.Invalidate(ctx, r.Key); err != nil {
		return err
	}
	s.leases.end(r.Key)
	return found
}

// count returns an item whose value is the new number.
func (s *store) count(ctx context.Context, r *wire.Request) (it highread.Item, err error) {
	for range maxAttempts {
		if it, err = s.countOnce(ctx, r); !r.Creates || !errors.Is(err, highread.ErrMiss) {
			return it, err
		}
		it = highread.Item{Value: strconv.AppendUint(nil, r.Initial, 10), TTL: wire.TTL(r.CreateExpiry)}
		if r.Touches {
			it.TTL = wire.TTL(r.Expiry)
		}
		if err = s.put(ctx, wire.Add, r.Key, it); !errors.Is(err, highread.ErrNotStored) {
			return it, err
		}
	}
	return it, errContended
}

func (s *store) countOnce(ctx context.Context, r *wire.Request) (highread.Item, error) {
	if r.Compares {
		return s.rewrite(ctx, r)
	}
	add := s.client.Increment
	if r.Op == wire.Decrement {
		add = s.client.Decrement
	}
	n, err := add(ctx, r.Key, r.Delta)
	if err == nil && r.Touches {
		if err = s.client.Touch(ctx, r.Key, wire.TTL(r.Expiry)); errors.Is(err, highread.ErrMiss) {
			err = nil // it was counted, and then removed
		}
	}
	return highread.Item{Value: strconv.AppendUint(nil, n, 10)}, err
}

const maxAttempts = 100

var errContended = errors.New("other writers of the key kept winning")

// rewrite extends or counts by reading and swapping. It is for a request that gives
// a CAS or wants one, which the library's own calls for these do not.
func (s *store) rewrite(ctx context.Context, r *wire.Request) (it highread.Item, err error) {
	for range maxAttempts {
		if it, err = s.client.GetItem(ctx, r.Key, withToken); err != nil {
			return it, err
		}
		if r.Compares {
			it.Token = highread.CASToken(r.CAS)
		}
		if r.Touches {
			it.TTL = wire.TTL(r.Expiry)
		}
		if it.Value, err = edited(it.Value, r); err != nil {
			return it, err
		}
		err = s.client.CompareAndSwap(ctx, r.Key, it.Value, it.TTL, it.Token, highread.WithFlags(it.Flags))
		if r.Compares || !errors.Is(err, highread.ErrConflict) {
			return it, err
		}
	}
	return it, errContended
}

func edited(value []byte, r *wire.Request) ([]byte, error) {
	switch r.Op {
	case wire.Append:
		return slices.Concat(value, r.Value), nil
	case wire.Prepend:
		return slices.Concat(r.Value, value), nil
	}
	n, err := strconv.ParseUint(string(bytes.TrimSpace(value)), 10, 64)
	if err != nil {
		return nil, highread.ErrNotNumber
	} else if r.Op == wire.Increment {
		return strconv.AppendUint(nil, n+r.Delta, 10), nil
	}
	return strconv.AppendUint(nil, n-min(n, r.Delta), 10), nil
}
