package sidecar

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

const (
	// leasePatience is how long a miss waits to win a lease, or for the winner's value.
	// A hit that may be due for a refresh waits a tenth of it.
	leasePatience = 200 * time.Millisecond
	// longestLease bounds how long a client that has died holds up those that wait.
	longestLease = time.Minute
	// refreshAgain is how long a sidecar that has lost a refresh answers without trying.
	refreshAgain = time.Second
	// loadedTTL is what a loaded value has until it is given its own.
	loadedTTL = 5 * time.Second
	maxLeases = 4096
)

var errTooManyLeases = errors.New("too many leases are held")

// leases lets a client in another language be the loader of a Fetch. The load
// begins when the client is told that it has won, and ends when it writes the key.
// So its lease is the one that Go programs, and other sidecars, take and wait for.
type leases struct {
	items    *highread.View[highread.Item]
	patience time.Duration

	mu    sync.Mutex
	byKey map[string]*lease
}

type lease struct {
	// cas stands for the lease in replies. Only this sidecar knows it.
	cas     uint64
	cancel  context.CancelFunc
	expiry  *time.Timer
	won     chan struct{}      // the loader has been called
	loaded  chan highread.Item // for the loader to return
	fetched chan struct{}      // the Fetch has returned
}

func newLeases(items *highread.View[highread.Item], patience time.Duration) *leases {
	return &leases{items: items, patience: patience, byKey: map[string]*lease{}}
}

// acquire tries for the right to load an absent key.
func (ls *leases) acquire(key string, term time.Duration) (cas uint64, _ wire.Lease, _ error) {
	l, begun, err := ls.begin(key, term)
	switch {
	case err != nil:
		return 0, 0, err
	case begun && l.await(ls.patience, l.fetched):
		return l.cas, wire.Won, nil
	case begun:
		ls.drop(key, l)
	}
	return wire.Unmatched, wire.Lost, nil
}

// refresh tries for the right to reload a key that has less than window left.
func (ls *leases) refresh(key string, left, window time.Duration) wire.Lease {
	l, begun, err := ls.begin(key, left, highread.RefreshEarly(window))
	switch {
	case err != nil:
		return 0 // the value is still good, and a later read tries again
	case begun && l.await(ls.patience/10, nil):
		return wire.Won
	case begun:
		l.cancel()
		l.expiry.Reset(refreshAgain)
	}
	return wire.Lost
}

// begin starts a Fetch of key, unless there is one.
func (ls *leases) begin(key string, term time.Duration, options ...highread.Option) (_ *lease, begun bool, _ error) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.byKey[key]; l != nil {
		return l, false, nil
	} else if len(ls.byKey) >= maxLeases {
		return nil, false, errTooManyLeases
	}
	ctx, cancel := context.WithCancel(context.Background())
	l := &lease{
		cas: max(uint64(rand.Int64()), wire.Unmatched+1), cancel: cancel,
		won: make(chan struct{}), loaded: make(chan highread.Item, 1), fetched: make(chan struct{}),
	}
	term = min(max(cmp.Or(term, longestLease), time.Second), longestLease)
	l.expiry = time.AfterFunc(term, func() { ls.drop(key, l) })
	ls.byKey[key] = l
	announce := sync.OnceFunc(func() { close(l.won) })
	go func() {
		defer close(l.fetched)
		_, _ = ls.items.Fetch(ctx, key, loadedTTL, func(context.Context) (highread.Item, error) {
			if ctx.Err() == nil {
				announce()
			}
			select {
			case it := <-l.loaded:
				return it, nil
			case <-ctx.Done():
				return highread.Item{}, ctx.Err()
			}
		}, options...)
	}()
	return l, true, nil
}

// await reports whether the lease is won in time.
func (l *lease) await(patience time.Duration, over <-chan struct{}) bool {
	select {
	case <-l.won:
		return true
	case <-over:
	case <-time.After(patience):
	}
	return false
}

// take removes the key's lease if it matches, and returns it.
func (ls *leases) take(key string, matches func(*lease) bool) *lease {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byKey[key]
	if l == nil || !matches(l) {
		return nil
	}
	delete(ls.byKey, key)
	l.expiry.Stop()
	return l
}

// fill ends the lease that has this CAS with a value, and reports whether there was one.
func (ls *leases) fill(key string, cas uint64, it highread.Item) bool {
	l := ls.take(key, func(l *lease) bool { return l.cas == cas })
	if l != nil {
		it.Value = bytes.Clone(it.Value)
		l.loaded <- it
		<-l.fetched
		l.cancel()
	}
	return l != nil
}

// release ends the lease that has this CAS, and reports whether there was one.
func (ls *leases) release(key string, cas uint64) bool {
	l := ls.take(key, func(l *lease) bool { return l.cas == cas })
	if l != nil {
		l.cancel()
	}
	return l != nil
}

func (ls *leases) drop(key string, l *lease) { ls.release(key, l.cas) }

// end ends any lease on a key that has been written.
func (ls *leases) end(key string) {
	if l := ls.take(key, func(*lease) bool { return true }); l != nil {
		l.cancel()
	}
}

func (ls *leases) close() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.byKey {
		l.expiry.Stop()
		l.cancel()
	}
}
