package gomemcache

import (
	"cmp"
	"context"
	"errors"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
)

// A need is what a call requires of its key.
type need uint8

const (
	anything need = iota
	absent
	present
)

// A write is one call that changes a key, other than Delete.
type write struct {
	key   string
	needs need
	// run makes the call on the side that decides it.
	run func(side Cache) error
	// edit makes the same change to new's item. Touch and CompareAndSwap need none.
	edit func(*highread.Item) error
	// expiration is nil if the call leaves the expiry alone.
	expiration *int32
	// stored is set if the call stores a whole item.
	stored *memcache.Item
}

func (w *write) touches() bool { return w.expiration != nil && w.stored == nil }

// write does w in the given stage.
func (m *Migration) write(stage Stage, w *write) error {
	if err := checkKey(w.key); err != nil {
		return err
	} else if w.expiration != nil {
		m.ends.remove(w.key)
	}
	if stage == NewOnly && (w.needs == absent || w.expiration == nil) {
		// Only old knows when a guess should end, so it goes on deciding.
		if lives, _ := m.checkGuess(w.key, &batcher{m: m}); lives {
			stage = ReadNew
		}
	}
	if stage == NewOnly {
		return m.writeNew(w)
	} else if stage == ReadNew && w.needs == absent { // the key may be in new alone
		if _, err := m.heldInNew(w.key); !errors.Is(err, memcache.ErrCacheMiss) {
			return cmp.Or(err, memcache.ErrNotStored)
		}
	}
	err := w.run(m.old)
	if w.needs == present && isAbsence(err) {
		if stage != ReadNew {
			// The caller takes it that nothing is cached, so nothing must be.
			return cmp.Or(m.outcome(stage, nil, forget(m.new, w.key)), err)
		} else if err := m.editMoved(w, err); !errors.Is(err, errNotMoved) {
			return err
		}
		err = w.run(m.old)
	}
	switch {
	case w.needs == absent && isRefusal(err) && stage == ReadNew && !m.guessing():
		_, _ = m.readOld([]string{w.key}, true) // so that a lock is still held at NewOnly
		return err
	case isRefusal(err):
		return err
	case err != nil || stage == OldOnly: // a write that failed may have changed old all the same
		return m.outcome(stage, err, forget(m.new, w.key))
	}
	return m.mirror(w)
}

// heldInNew returns new's item with its token, unless that is an expired guess.
func (m *Migration) heldInNew(key string) (highread.Item, error) {
	held, err := m.new.client.GetItem(context.Background(), key, highread.WithToken())
	if err == nil && held.TTL != 0 {
		if _, expired := m.checkGuess(key, &batcher{m: m}); expired {
			err = highread.ErrMiss
		}
	}
	return held, translate(err)
}

var errLeftBehind = errors.New("it was not used at read-new, or was copied without its expiry")

// writeNew is a write at NewOnly.
func (m *Migration) writeNew(w *write) error {
	oldErr := m.deleteOld(NewOnly, w.key)
	wasInOld := oldErr == nil
	oldErr = unlessMiss(oldErr)
	err := w.run(m.new)
	if wasInOld && (w.needs == present && isAbsence(err) || w.needs == absent && err == nil) {
		m.warn("dropped a key that only the old cache had", errLeftBehind)
	}
	if err == nil && w.expiration != nil && w.needs != absent && m.guessing() {
		_ = forget(m.new, noteKey(w.key)) // it expires anyway
	}
	switch {
	case wasInOld && w.needs == present && isAbsence(err):
		// A refusal spoils no lease, and a fill may have read old just before.
		err = cmp.Or(forget(m.new, w.key), err)
	case oldErr == nil && !isRefusal(err):
		oldErr = unlessMiss(m.deleteOld(NewOnly, w.key))
	}
	return m.outcome(NewOnly, oldErr, err)
}

// maxEdits ends a write to a moved key that never wins its token.
const maxEdits = 1000

var errNotMoved = errors.New("the old cache has the key")

// editMoved lets new decide a write that old has refused for lack of the key. It
// returns that absence if new lacks it too, and errNotMoved if old has it after all.
func (m *Migration) editMoved(w *write, absence error) error {
	ctx, client := context.Background(), m.new.client
	for range maxEdits {
		held, err := m.heldInNew(w.key)
		if errors.Is(err, memcache.ErrCacheMiss) {
			return absence
		} else if err != nil {
			return err
		}
		// Old must lack the key while the token holds, or the two would part ways.
		if _, err := m.old.Get(w.key); !errors.Is(err, memcache.ErrCacheMiss) {
			return cmp.Or(err, errNotMoved)
		} else if w.edit == nil {
			return w.run(m.new)
		} else if err := w.edit(&held); err != nil {
			return err
		}
		if w.expiration != nil {
			held.TTL = ttlOf(*w.expiration)
		} else {
			held.TTL = m.keptTTL(w.key, held.TTL)
		}
		err = client.CompareAndSwap(ctx, w.key, held.Value, held.TTL, held.Token, highread.WithFlags(held.Flags))
		if !errors.Is(err, highread.ErrConflict) && !errors.Is(err, highread.ErrMiss) {
			return translate(err)
		}
	}
	return memcache.ErrCASConflict
}

// isAbsence reports whether a call that needs the key did not find it.
func isAbsence(err error) bool {
	return errors.Is(err, memcache.ErrCacheMiss) || errors.Is(err, memcache.ErrNotStored)
}

// isRefusal reports whether a call is known to have changed nothing.
func isRefusal(err error) bool {
	return isAbsence(err) || errors.Is(err, memcache.ErrCASConflict) || err != nil && err.Error() == errNotNumber.Error()
}

// outcome returns the error of a call on both sides. A side that the stage does
// not store in may be down, or gone for good, so its failure is only logged.
func (m *Migration) outcome(stage Stage, oldErr, newErr error) error {
	switch {
	case stage == OldOnly && newErr != nil:
		m.warn("could not delete from the new cache: flush it before any process reads it", newErr)
		return oldErr
	case stage == NewOnly && oldErr != nil:
		m.warn("could not delete from the old cache: flush it before any process reads it", oldErr)
		return newErr
	}
	return cmp.Or(oldErr, newErr)
}
