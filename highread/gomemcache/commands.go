package gomemcache

import (
	"errors"
	"strconv"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// storing returns the write that stores a whole item by call.
func storing(item *memcache.Item, needs need, call func(Cache, *memcache.Item) error) *write {
	return &write{
		key: item.Key, needs: needs, expiration: &item.Expiration, stored: item,
		run: func(side Cache) error { return call(side, item) },
	}
}

// Set stores item.
func (m *Migration) Set(item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	return m.write(m.Stage(), storing(item, anything, Cache.Set))
}

// Add stores item if its key is absent, and returns memcache.ErrNotStored otherwise.
func (m *Migration) Add(item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	err := m.write(m.Stage(), storing(item, absent, Cache.Add))
	if errors.Is(err, memcache.ErrNotStored) { // a read and a swap often follow
		m.new.conflicts.put(item.Key, time.Now())
	}
	return err
}

// Replace stores item if its key is present, and returns memcache.ErrNotStored otherwise.
func (m *Migration) Replace(item *memcache.Item) error {
	if err := checkItem(item); err != nil {
		return err
	}
	w := storing(item, present, Cache.Replace)
	w.edit = func(held *highread.Item) error {
		held.Value, held.Flags = item.Value, item.Flags
		return nil
	}
	return m.write(m.Stage(), w)
}

// Append is as for [Client.Append].
func (m *Migration) Append(item *memcache.Item) error {
	return m.extend(item, meta.Append, Cache.Append)
}

// Prepend is Append at the front.
func (m *Migration) Prepend(item *memcache.Item) error {
	return m.extend(item, meta.Prepend, Cache.Prepend)
}

func (m *Migration) extend(item *memcache.Item, op meta.Op, call func(Cache, *memcache.Item) error) error {
	if err := checkItem(item); err != nil {
		return err
	}
	err := m.write(m.Stage(), &write{
		key: item.Key, needs: present,
		run:  func(side Cache) error { return call(side, item) },
		edit: func(held *highread.Item) error { return apply(model.Edit{Op: op, Value: item.Value}, held) },
	})
	if errors.Is(err, highread.ErrTooLarge) {
		return memcache.ErrNotStored
	}
	return err
}

// Increment is as for [Client.Increment].
func (m *Migration) Increment(key string, delta uint64) (uint64, error) {
	return m.count(key, model.Edit{Op: meta.Increment, Delta: delta}, Cache.Increment)
}

// Decrement is Increment downwards. The result stops at zero.
func (m *Migration) Decrement(key string, delta uint64) (uint64, error) {
	return m.count(key, model.Edit{Op: meta.Decrement, Delta: delta}, Cache.Decrement)
}

func (m *Migration) count(key string, edit model.Edit, call func(Cache, string, uint64) (uint64, error)) (uint64, error) {
	var n uint64
	err := m.write(m.Stage(), &write{
		key: key, needs: present,
		run: func(side Cache) (err error) {
			n, err = call(side, key, edit.Delta)
			return err
		},
		edit: func(held *highread.Item) (err error) {
			if err = apply(edit, held); err == nil {
				n, err = strconv.ParseUint(string(held.Value), 10, 64)
			}
			return err
		},
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

// apply extends or counts a value as a server would.
func apply(edit model.Edit, held *highread.Item) error {
	whole, err := edit.Whole(&model.Item{Value: held.Value, TTL: meta.NoExpiry})
	held.Value = whole.Value
	return translate(err)
}

// Touch is as for [Client.Touch].
func (m *Migration) Touch(key string, seconds int32) error {
	return m.write(m.Stage(), &write{
		key: key, needs: present, expiration: &seconds,
		run: func(side Cache) error { return side.Touch(key, seconds) },
	})
}
