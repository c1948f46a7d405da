package gomemcache

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
)

// oldID is the CasID of an item that was read from old. The content is part of it,
// because a server that restarts gives out the same CAS again.
func oldID(item *memcache.Item) uint64 {
	raw := binary.BigEndian.AppendUint64(nil, contentID(item.Key, item.Value, item.Flags))
	return max(xxhash.Sum64(binary.BigEndian.AppendUint64(raw, item.CasID)), 1)
}

// fromOld returns what a read of old found.
func fromOld(item *memcache.Item) *memcache.Item {
	return &memcache.Item{Key: item.Key, Value: item.Value, Flags: item.Flags, CasID: oldID(item)}
}

// CompareAndSwap is as for [Client.CompareAndSwap]. The item may have been read
// in another stage, and so from the side that does not decide in this one.
func (m *Migration) CompareAndSwap(item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	stage, swap := m.Stage(), *item
	if stage == NewOnly {
		swap.CasID = m.idInNew(item.Key, item.CasID)
	}
	w := storing(&swap, present, func(side Cache, item *memcache.Item) error {
		if side == Cache(m.new) {
			return side.CompareAndSwap(item)
		}
		return m.swapOld(*item)
	})
	err := m.write(stage, w)
	if errors.Is(err, memcache.ErrCASConflict) {
		m.new.conflicts.put(item.Key, time.Now())
	}
	return err
}

// idInNew exchanges the CasID of an item that is unchanged in old for that of its
// copy in new. It returns any other as it is.
func (m *Migration) idInNew(key string, id uint64) uint64 {
	original, err := spare(m, key, m.old.Get)
	if err != nil || oldID(original) != id {
		return id
	}
	held, err := m.new.client.GetItem(context.Background(), key, highread.WithToken(), highread.WithCAS())
	if err != nil || !holds(original, held.Value, held.Flags) {
		return id
	}
	// Old is written first, so if it is still unchanged, no write had reached that copy.
	if original, err = spare(m, key, m.old.Get); err != nil || oldID(original) != id {
		return id
	}
	return held.CAS
}

// swapOld lets old decide a swap, whichever side its CasID is from.
func (m *Migration) swapOld(item memcache.Item) error {
	current, err := m.old.Get(item.Key)
	if err != nil {
		return err
	}
	if id := item.CasID; id != oldID(current) && id != contentID(item.Key, current.Value, current.Flags) && !m.isCopy(id, current) {
		return memcache.ErrCASConflict
	}
	item.CasID = current.CasID
	return m.old.CompareAndSwap(&item)
}

// isCopy reports whether id is that of a copy in new which is unchanged, and is
// like original. Only a swap can test such an id, so it stores the copy again.
func (m *Migration) isCopy(id uint64, original *memcache.Item) bool {
	ctx, client, key := context.Background(), m.new.client, original.Key
	held, err := client.GetItem(ctx, key, highread.WithToken())
	if err != nil {
		return false
	}
	alike := holds(original, held.Value, held.Flags)
	err = client.CompareAndSwap(ctx, key, held.Value, m.keptTTL(key, held.TTL), highread.CASToken(id), highread.WithFlags(held.Flags))
	switch {
	case err == nil && !alike:
		// If a writer died between the sides, callers would read this copy and be refused, for ever.
		_ = m.mirror(&write{key: key}) // the next attempt will report a failure
	case errors.Is(err, highread.ErrConflict) && alike:
		m.awaitChange(original)
	}
	return err == nil && alike
}

// awaitChange gives a rival who has just passed isCopy a moment to swap in old.
// A caller who read again at once could lose to the same rival twice.
func (m *Migration) awaitChange(original *memcache.Item) {
	for pause := time.Millisecond; pause <= 32*time.Millisecond; pause *= 2 {
		if latest, err := m.old.Get(original.Key); err != nil || latest.CasID != original.CasID {
			return
		}
		time.Sleep(pause)
	}
}
