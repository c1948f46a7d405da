//go:build go1.25

package gomemcache_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// writes are calls that change a key that holds a number.
var writes = map[string]func(c gomemcache.Cache, key string) error{
	"Set":       func(c gomemcache.Cache, key string) error { return c.Set(item(key, "2")) },
	"Increment": uses["Increment"],
	"Touch":     func(c gomemcache.Cache, key string) error { return c.Touch(key, 100) },
	"Delete":    gomemcache.Cache.Delete,
	"CompareAndSwap": func(c gomemcache.Cache, key string) error {
		it, err := c.Get(key)
		if err != nil {
			return err
		}
		return c.CompareAndSwap(it)
	},
}

func TestFrozenOldServersDoNotHoldUpNewOnly(t *testing.T) {
	t.Parallel()
	for mode, edit := range modes {
		for frozen := 1; frozen <= 2; frozen++ {
			virtually(t, fmt.Sprint(mode, frozen), func(t *testing.T, r *rig) {
				var log record
				m := r.migration(gomemcache.NewOnly, edit, log.attach, func(c *gomemcache.MigrationConfig) { c.Old.Timeout = 0 })
				both, keys := r.migration(gomemcache.WriteBoth), map[string]string{}
				for i := range race.Pick(30, 8) {
					for name := range writes {
						keys[fmt.Sprint(name, i)] = name
						set(t, both, fmt.Sprint(name, i), "1")
					}
				}
				for _, server := range r.old[:frozen] {
					server.Freeze()
				}
				slow := 0
				for key, name := range keys {
					began := time.Now()
					require.NoError(t, writes[name](m, key), key)
					if time.Since(began) > 20*time.Millisecond {
						slow++
					}
				}
				assert.LessOrEqual(t, slow, frozen, "only the first call to each server waits for the timeout")
				assert.Contains(t, log.String(), "flush it before any process reads it")
				if frozen == 1 && mode == "asking" {
					for key := range keys {
						_, found := r.old[1].Peek(key)
						require.False(t, found, "the server that answers still gets its deletes")
					}
				}

				// Once old is back, a write waits for it again, however slow it is.
				for _, server := range r.old {
					server.Thaw()
				}
				for range 3 {
					time.Sleep(time.Second)
					for i := range 8 {
						set(t, m, fmt.Sprint("k", i), "1")
					}
				}
				for _, server := range r.old {
					server.Freeze()
					time.AfterFunc(100*time.Millisecond, server.Thaw)
				}
				began := time.Now()
				set(t, m, "k0", "2")
				assert.GreaterOrEqual(t, time.Since(began), 100*time.Millisecond)
			})
		}
	}
}
