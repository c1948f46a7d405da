package gomemcache

import (
	"strings"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
)

// times remembers an instant for each key, until another key takes its slot.
type times [4096]atomic.Pointer[keyTime]

type keyTime struct {
	key string
	at  time.Time
}

func (t *times) slot(key string) *atomic.Pointer[keyTime] {
	return &t[xxhash.Sum64String(key)%uint64(len(t))]
}

func (t *times) put(key string, at time.Time) { t.slot(key).Store(&keyTime{strings.Clone(key), at}) }

// get returns the zero time for a key that is not there.
func (t *times) get(key string) time.Time {
	if held := t.slot(key).Load(); held != nil && held.key == key {
		return held.at
	}
	return time.Time{}
}

func (t *times) remove(key string) {
	if !t.get(key).IsZero() {
		t.slot(key).Store(nil)
	}
}
