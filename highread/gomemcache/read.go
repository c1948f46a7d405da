package gomemcache

import (
	"cmp"
	"maps"
	"slices"

	"github.com/bradfitz/gomemcache/memcache"
)

// Counts say how a [Migration] has fared since it was made. At ReadNew, go on once
// OldHits has all but stopped rising in every process.
type Counts struct {
	// NewHits and OldHits are the keys that a read found on each side, and Misses
	// those that it did not find.
	NewHits, OldHits, Misses uint64
	// Guesses is the keys that were copied to new with FillTTL, for lack of their expiry.
	Guesses uint64
}

// Counts returns the present counts. It contacts no server.
func (m *Migration) Counts() Counts {
	return Counts{m.newHits.Load(), m.oldHits.Load(), m.misses.Load(), m.guesses.Load()}
}

// Get returns the item of key, or memcache.ErrCacheMiss. At ReadNew, old also
// stands in while new is unavailable.
func (m *Migration) Get(key string) (*memcache.Item, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	items, err := m.read([]string{key})
	if items[key] == nil {
		return nil, cmp.Or(err, memcache.ErrCacheMiss)
	}
	if m.Stage() == ReadNew && m.new.justLost(key) { // the winner may not have reached new yet
		if item, err := spare(m, key, m.old.Get); err == nil {
			return fromOld(item), nil
		}
	}
	return items[key], nil
}

// GetMulti is Get for many keys.
func (m *Migration) GetMulti(keys []string) (map[string]*memcache.Item, error) {
	keys, err := checkKeys(keys)
	if err != nil {
		return nil, err
	}
	return m.read(keys)
}

func (m *Migration) read(keys []string) (items map[string]*memcache.Item, err error) {
	stage, inNew := m.Stage(), 0
	if stage == OldOnly || stage == WriteBoth {
		items, err = getAll(m.old, keys)
		for key, item := range items {
			items[key] = fromOld(item)
		}
	} else {
		items, err = getAll(m.new, keys)
		m.dropExpired(items)
		inNew = len(items)
	}
	if stage == ReadNew && inNew < len(keys) {
		if err != nil {
			m.warn("could not read the new cache, so read the old one", err)
		}
		var found map[string]original
		found, err = m.readOld(slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return items[key] != nil }), err == nil)
		for key, source := range found {
			items[key] = fromOld(source.Item)
		}
	}
	m.newHits.Add(uint64(inNew))
	m.oldHits.Add(uint64(len(items) - inNew))
	for _, key := range keys {
		if items[key] == nil && err == nil {
			m.misses.Add(1)
		}
	}
	return items, err
}

// readOld looks for keys in old, and can copy what it finds to new.
func (m *Migration) readOld(keys []string, fills bool) (map[string]original, error) {
	found, err := m.look(keys...)
	if fills {
		sources := slices.Collect(maps.Values(found))
		m.each(len(sources), func(i int, old *batcher) { m.fillPatiently(&write{}, sources[i], old) })
	}
	return found, err
}

// GetAndTouch is Get and then Touch.
func (m *Migration) GetAndTouch(key string, expiration int32) (*memcache.Item, error) {
	return getAndTouch(m, key, expiration)
}
