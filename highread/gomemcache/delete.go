package gomemcache

import (
	"errors"
	"fmt"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/cespare/xxhash/v2"
)

// Delete removes key from both sides. It returns memcache.ErrCacheMiss if a Get
// would have missed. Of several callers who race, one is told that it was there.
func (m *Migration) Delete(key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	stage := m.Stage()
	claim := func(string) bool { return true }
	if stage != OldOnly {
		claim = m.readClaim(key)
	}
	oldErr := m.deleteOld(stage, key)
	newErr := m.new.Delete(key)
	if err := m.outcome(stage, unlessMiss(oldErr), unlessMiss(newErr)); err != nil {
		return err
	}
	var found bool
	switch {
	case oldErr == nil && newErr == nil:
		found = true
	case oldErr == nil:
		found = stage != NewOnly && claim("old")
	case newErr == nil:
		found = (stage == ReadNew || stage == NewOnly) && claim("new")
	}
	if !found {
		return memcache.ErrCacheMiss
	}
	return nil
}

// claimSeconds is how long a claim is kept, and so how long a Delete may stall.
const claimSeconds = 10

// readClaim begins a Delete. One that then finds the key on one side only may be
// racing with another that finds it on the other. So each writes its side to an
// item in old, by the function returned, and loses if the other has done so first.
// If old fails, the Delete takes it that there was no race.
func (m *Migration) readClaim(key string) (claim func(side string) bool) {
	old, name := m.old, fmt.Sprintf("highread-delete-%016x", xxhash.Sum64String(key))
	last, err := spare(m, name, old.Get)
	if unlessMiss(err) != nil {
		return func(string) bool { return true }
	}
	return func(side string) bool {
		lost, _ := spare(m, name, func(string) (bool, error) {
			for range maxRounds {
				own, store := &memcache.Item{Key: name, Value: []byte(side), Expiration: claimSeconds}, old.Add
				if last != nil {
					own.CasID, store = last.CasID, old.CompareAndSwap
				}
				if err := store(own); !isRefusal(err) {
					return false, err
				}
				latest, err := old.Get(name)
				if unlessMiss(err) != nil {
					return false, err
				} else if latest != nil && latest.CasID != own.CasID && string(latest.Value) != side {
					return true, nil
				}
				last = latest
			}
			return false, nil
		})
		return !lost
	}
}

func unlessMiss(err error) error {
	if errors.Is(err, memcache.ErrCacheMiss) {
		return nil
	}
	return err
}
