package gomemcache

import (
	"context"
	"errors"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
)

// This file is the only way from old to new: rule 3 in the package comment.

const (
	// maxFills is how many keys of one GetMulti are filled at once. Each takes a connection to old.
	maxFills = 8
	// maxRounds ends a mirror that never wins its token.
	maxRounds = 10
)

var errOutdated = errors.New("the old cache changed during the fill")

// boundedTTL returns a TTL for a value whose own is not known.
func (m *Migration) boundedTTL() time.Duration {
	return max((m.fillTTL - random.N(m.fillTTL/2)).Truncate(time.Second), time.Second)
}

// fill stores item in new if its key is absent there, and old still has it once
// the lease is held. A fill that fails costs only another miss.
func (m *Migration) fill(item *memcache.Item, ttl time.Duration) {
	// Another process may hold the lease, and may have died.
	patience := max(2*m.old.Timeout, 2*memcache.DefaultTimeout)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	key, id := item.Key, item.CasID // the loader may outlive this call, and item is the caller's
	_, err := m.new.client.Fetch(ctx, key, ttl, func(context.Context) ([]byte, error) {
		current, err := m.old.Get(key)
		if errors.Is(err, memcache.ErrCacheMiss) || err == nil && current.CasID != id {
			return nil, errOutdated
		} else if err != nil {
			return nil, err
		}
		return current.Value, nil
	}, highread.WithFlags(item.Flags))
	if err != nil && !errors.Is(err, errOutdated) {
		m.warn("could not fill the new cache from the old one", err)
	}
}

func (m *Migration) fillAll(items map[string]*memcache.Item) {
	var fills errgroup.Group
	fills.SetLimit(maxFills)
	for _, item := range items {
		fills.Go(func() error {
			m.fill(item, m.boundedTTL())
			return nil
		})
	}
	_ = fills.Wait() // none fails
}

// mirror makes new catch up with a write that old has taken. When it returns nil,
// new has what old has, or something later, or nothing.
func (m *Migration) mirror(w *write) error {
	ctx, client := context.Background(), m.new.client
	var seen uint64
	changes := -1 // the first look is none
	for range maxRounds {
		held, err := client.GetItem(ctx, w.key, highread.WithToken())
		absent := errors.Is(err, highread.ErrMiss)
		if err != nil && !absent {
			break
		}
		if id := casID(w.key, held.Value, held.Flags); !absent && id != seen {
			if seen, changes = id, changes+1; changes == 2 {
				return nil
			}
		}
		source, err := m.old.Get(w.key)
		if err != nil || model.IsMarker(source.Flags) {
			break
		}
		ttl := m.mirroredTTL(w, source, held.TTL, absent)
		if absent {
			if done, err := m.mirrorAbsent(source, ttl); done {
				return err
			}
			continue
		}
		err = client.CompareAndSwap(ctx, w.key, source.Value, ttl, held.Token, highread.WithFlags(source.Flags))
		if err == nil {
			return nil
		} else if !errors.Is(err, highread.ErrConflict) && !errors.Is(err, highread.ErrMiss) {
			break
		}
	}
	return forget(m.new, w.key)
}

// mirrorAbsent is not done if a reader's fill came first, with another TTL.
func (m *Migration) mirrorAbsent(source *memcache.Item, ttl time.Duration) (done bool, err error) {
	// Somebody may hold a lease, and have read old before the write.
	if err := forget(m.new, source.Key); err != nil {
		return true, err
	}
	m.fill(source, ttl)
	stored, err := m.new.client.GetItem(context.Background(), source.Key, highread.NoValue())
	return err != nil || (stored.TTL == 0) == (ttl == 0) && (stored.TTL-ttl).Abs() <= time.Second, nil
}

// mirroredTTL returns the TTL for new's copy of source, where held is the TTL of
// the copy that it replaces.
func (m *Migration) mirroredTTL(w *write, source *memcache.Item, held time.Duration, absent bool) time.Duration {
	switch {
	case w.expiration == nil && absent:
		return m.boundedTTL()
	case w.expiration == nil:
		return held
	}
	ttl := ttlOf(*w.expiration)
	if ttl > 0 {
		// Servers' clocks tick apart. If new expired first, a read in old's last
		// second would fill it again, for a whole FillTTL.
		ttl += time.Second
	}
	if w.stored != nil && casID(w.key, w.stored.Value, w.stored.Flags) != source.CasID {
		// This is a later writer's value, and its expiry is not known.
		if bounded := m.boundedTTL(); ttl <= 0 || ttl > bounded {
			return bounded
		}
	}
	return ttl
}

// forget deletes a key that may be absent.
func forget(side Cache, key string) error { return unlessMiss(side.Delete(key)) }
