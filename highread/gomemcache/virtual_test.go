//go:build go1.25

package gomemcache_test

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// virtually runs a subtest in virtual time, on servers whose clocks tick apart.
func virtually(t *testing.T, name string, test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, highreadtest.InMemory())
			for _, server := range r.fleet.Servers() {
				time.Sleep(150 * time.Millisecond)
				server.Restart()
			}
			test(t, r)
		})
	})
}

// interleave runs a round for each reply that old gives to a call. The round makes
// the call through during, which runs intrude while that reply is held up.
func (r *rig) interleave(stage gomemcache.Stage, edit edit, round func(m gomemcache.Cache, key string, during func(call, intrude func()))) {
	m, arm := r.interrupted(stage, edit)
	for n, reached := 1, true; reached; n++ {
		round(m, fmt.Sprint("k", rand.Uint64()), func(call, intrude func()) {
			done := make(chan struct{})
			var began atomic.Bool
			arm(n, func() { began.Store(true); intrude(); close(done) })
			call()
			arm(0, func() {})
			if reached = began.Load(); reached {
				<-done
			} else {
				intrude()
			}
		})
	}
}

// advance takes a migration from its stage to another, by way of those between.
func advance(t *testing.T, m *gomemcache.Migration, to gomemcache.Stage) {
	for i := 1; m.Stage() != to; i++ {
		if stages[i-1] == m.Stage() {
			require.NoError(t, m.SetStage(stages[i]))
		}
	}
}
