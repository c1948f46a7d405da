//go:build go1.25

package gomemcache_test

import (
	"fmt"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// neighbours calls f for each two stages that may run side by side, in both orders.
// The race detector gets the two pairs that do the most.
func neighbours(f func(a, b gomemcache.Stage)) {
	if race.Enabled {
		f(gomemcache.ReadNew, gomemcache.NewOnly)
		f(gomemcache.WriteBoth, gomemcache.ReadNew)
		return
	}
	for i, a := range stages {
		for _, b := range stages[max(i-1, 0):min(i+2, len(stages))] {
			f(a, b)
		}
	}
}

func TestOneOfTwoRacingDeletesFindsTheKey(t *testing.T) {
	t.Parallel()
	neighbours(func(a, b gomemcache.Stage) {
		virtually(t, fmt.Sprint(a, " beside ", b), func(t *testing.T, r *rig) {
			other := r.migration(b)
			for _, writer := range []gomemcache.Cache{r.migration(a), other, r.migration(gomemcache.WriteBoth)} {
				r.interleave(a, asking, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
					for range 2 { // what the first race leaves must not spoil the second
						set(t, writer, key, "token")
						var first, second error
						during(func() { first = m.Delete(key) }, func() { second = other.Delete(key) })
						assert.ElementsMatch(t, []error{nil, memcache.ErrCacheMiss}, []error{first, second})
					}
				})
			}
		})
	})
}

func TestADeleteFindsAKeyThatWasStoredDuringAnother(t *testing.T) {
	t.Parallel()
	virtually(t, "new-only", func(t *testing.T, r *rig) {
		other := r.migration(gomemcache.NewOnly)
		r.interleave(gomemcache.NewOnly, asking, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
			set(t, other, key, "1")
			during(func() { assert.NoError(t, m.Delete(key)) }, func() {
				assert.NoError(t, unlessMiss(other.Delete(key)))
				set(t, other, key, "2")
				assert.NoError(t, other.Delete(key))
				set(t, other, key, "3")
			})
		})
	})
}

func unlessMiss(err error) error {
	if err == memcache.ErrCacheMiss { //nolint:errorlint // callers of gomemcache do this
		return nil
	}
	return err
}
