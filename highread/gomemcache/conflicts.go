package gomemcache

import (
	"strings"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
)

// conflictLasts is how long after a lost swap its caller is expected to read the key again.
const conflictLasts = time.Second

// conflicts remembers the keys whose swaps have just lost. The winner's value may
// not have reached every copy yet, so a caller who read any copy could lose to the
// same write again and again. Libraries that retry only a few times would give up.
type conflicts [256]atomic.Pointer[conflict]

type conflict struct {
	key string
	at  time.Time
}

func (c *conflicts) slot(key string) *atomic.Pointer[conflict] {
	return &c[xxhash.Sum64String(key)%uint64(len(c))]
}

func (c *conflicts) note(key string) { c.slot(key).Store(&conflict{strings.Clone(key), time.Now()}) }

func (c *conflicts) has(key string) bool {
	last := c.slot(key).Load()
	return last != nil && last.key == key && time.Since(last.at) < conflictLasts
}
