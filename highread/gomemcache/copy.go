package gomemcache

import (
	"context"
	"errors"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/model"
)

// This file is the only way from old to new: rule 3 in the package comment.

const (
	// maxParallel is how many keys of one GetMulti are worked on at once.
	maxParallel = 1024
	// maxRounds ends a mirror that never wins its token.
	maxRounds = 10
)

// each calls do for the numbers below n, concurrently, so that they share round trips.
func (m *Migration) each(n int, do func(i int, old *batcher)) {
	var calls errgroup.Group
	calls.SetLimit(maxParallel)
	old := &batcher{m: m}
	for i := range n {
		calls.Go(func() error {
			do(i, old)
			return nil
		})
	}
	_ = calls.Wait() // none fails
}

var errOutdated = errors.New("the old cache changed during the fill")

// fill copies a key that new lacks, if it still has the flags and expiry of source
// once the lease is held. Another process may hold that, and may have died, so
// fill gives up after patience. For a read, w is the zero write.
func (m *Migration) fill(w *write, source original, old *batcher, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	ttl, guess := m.guessTTL(source.Key), source.unknown != nil && w.expiration == nil
	if !guess {
		ttl = m.copyTTL(w, source, 0)
	}
	key, flags := source.Key, source.Flags // the loader may outlive this call, and the item is the caller's
	_, err := m.new.client.Fetch(ctx, key, ttl, func(context.Context) ([]byte, error) {
		current, err := old.look(key)
		switch {
		case unlessMiss(err) != nil:
			return nil, err
		case err != nil, current.Flags != flags, (current.unknown == nil) != (source.unknown == nil), !near(current.ttl(), source.ttl()):
			return nil, errOutdated
		case guess:
			err = m.noteGuess(current, ttl)
		}
		return current.Value, err
	}, highread.WithFlags(flags))
	if errors.Is(err, errOutdated) {
		return nil
	}
	return err
}

// fillPatiently is fill for a caller to whom a failure costs only another miss.
func (m *Migration) fillPatiently(w *write, source original, old *batcher) {
	if err := m.fill(w, source, old, 2*max(m.asker.timeout, memcache.DefaultTimeout)); err != nil {
		m.warn("could not fill the new cache from the old one", err)
	}
}

// mirror makes new catch up with a write that old has taken. When it returns nil,
// new has what old has, or something later, or nothing.
func (m *Migration) mirror(w *write) error {
	ctx, client, old := context.Background(), m.new.client, &batcher{m: m}
	// A copy that is like old's is stored again all the same, so that a swap notices
	// the write. There is no need once it is newer than the write, or for a Touch.
	mayStay := w.touches()
	if mayStay {
		_ = client.Touch(ctx, w.key, padded(ttlOf(*w.expiration))) // the first round sees
	}
	var seen uint64
	changes, fills := -1, 0 // the first look is no change
	for range maxRounds {
		began := time.Now()
		held, err := client.GetItem(ctx, w.key, highread.WithToken())
		missing := errors.Is(err, highread.ErrMiss)
		if err != nil && !missing || missing && fills == 2 {
			break
		}
		source, err := old.look(w.key)
		if err != nil || model.IsMarker(source.Flags) {
			break
		}
		if missing {
			// Somebody may hold the lease, and have read old before the write. They get a
			// few round trips to finish, or a busy key's writers would spoil every lease.
			fills, mayStay = fills+1, true
			if fills == 1 {
				_ = m.fill(w, source, old, 50*time.Millisecond+8*time.Since(began)) // the next round sees
			} else if err := forget(m.new, w.key); err != nil {
				return err
			} else {
				m.fillPatiently(w, source, old)
			}
			continue
		}
		if id := contentID(w.key, held.Value, held.Flags); id != seen {
			seen, changes = id, changes+1
		}
		ttl, alike := m.copyTTL(w, source, held.TTL), holds(source.Item, held.Value, held.Flags)
		if near(held.TTL, ttl) && (changes >= 2 || alike && mayStay) {
			return nil
		}
		err = client.CompareAndSwap(ctx, w.key, source.Value, ttl, held.Token, highread.WithFlags(source.Flags))
		if err == nil && (!alike || w.expiration != nil) {
			return nil
		} else if err != nil && !errors.Is(err, highread.ErrConflict) && !errors.Is(err, highread.ErrMiss) {
			break
		}
		// A Touch spoils no token, so this may have undone one. The next round sees.
		mayStay = mayStay || err == nil
	}
	return forget(m.new, w.key)
}

// copyTTL returns the TTL for new's copy of source, where held is the TTL of the copy that it replaces.
func (m *Migration) copyTTL(w *write, source original, held time.Duration) time.Duration {
	switch known := source.unknown == nil; {
	case known && w.expiration == nil:
		return min(max(held, source.ttl()), padded(source.ttl()))
	case known:
		return padded(source.ttl())
	case w.expiration == nil:
		return m.keptTTL(w.key, held)
	}
	ttl := padded(ttlOf(*w.expiration))
	if w.stored == nil || holds(source.Item, w.stored.Value, w.stored.Flags) || isNumber(source.Value) && isNumber(w.stored.Value) {
		return ttl
	}
	// This is a later writer's value, and its expiry is not known.
	if bounded := m.guessTTL(w.key); ttl <= 0 || ttl > bounded {
		return bounded
	}
	return ttl
}

// padded adds a second, because servers' clocks tick apart. If new expired first,
// a read in old's last second would copy the key again, and might have to guess.
func padded(ttl time.Duration) time.Duration {
	if ttl > 0 {
		return ttl + time.Second
	}
	return ttl
}

// keptTTL returns the TTL with which to store a copy again, so that it expires
// when it would have. The TTL that was read adds a second if the server's clock
// ticks meanwhile, which for a busy counter is at most ticks. This takes it back.
func (m *Migration) keptTTL(key string, held time.Duration) time.Duration {
	if held == 0 {
		return 0
	}
	const maxGain = 2500 * time.Millisecond // any more is a new expiry
	now, earliest := time.Now(), m.ends.get(key)
	if gain := now.Add(held).Sub(earliest); earliest.After(now) && gain > 0 && gain < maxGain {
		return until(earliest)
	}
	m.ends.put(key, now.Add(held))
	return held
}

// forget deletes a key that may be absent.
func forget(side Cache, key string) error { return unlessMiss(side.Delete(key)) }
