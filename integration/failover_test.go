//go:build go1.25

package integration_test

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestPromise1EveryCombinationOfFailedCopies(t *testing.T) {
	t.Parallel()
	// Each bit of failed stands for one server.
	without := func(failed int, fail func(*server)) script {
		return func(t *testing.T, f *fleet) {
			c, keys := f.NewClient(), named("key", 6)
			setAll(t, c, keys, "1")
			for i, s := range f.Servers() {
				if failed&(1<<i) != 0 {
					fail(s)
				}
			}
			requireAll(t, c, keys, "1")
			setAll(t, c, keys, "2")
			requireAll(t, c, keys, "2")
			for _, key := range keys {
				n, err := c.Increment(ctx, key, 1)
				require.NoError(t, err)
				require.EqualValues(t, 3, n)
				existed, err := c.Delete(ctx, key)
				require.NoError(t, err)
				require.True(t, existed)
			}
			requireAll(t, c, keys, absent)
		}
	}
	drillCase(t, "three processes killed", memcached, without(0b1011, (*server).Kill))
	for failed := 1; failed < 0b1111; failed += race.Pick(1, 3) {
		drillCase(t, fmt.Sprintf("killed %04b", failed), virtual, without(failed, (*server).Kill))
		drillCase(t, fmt.Sprintf("frozen %04b", failed), virtual, without(failed, (*server).Freeze))
	}
}

func TestPromise1ALoneSurvivorServesWhatItTookEvenWhileHinted(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		survivor, others := f.Servers()[0], f.Servers()[1:]
		keys := named("key", 10)
		c.Cut(survivor)
		setAll(t, c, keys, "missed")
		c.Heal(survivor)
		eventually(t, "it is up", func() bool { return healthOf(c, survivor).Up })
		c.Cut(others...)
		setAll(t, c, keys, "taken")
		requireAll(t, c, keys, "taken")
		eventually(t, "its hints are delivered", func() bool {
			requireAll(t, c, keys, "taken")
			return healthOf(c, survivor).PendingHints == 0
		})
	})
}

func TestPromise1NoReadWaitsForAFrozenServer(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 50)
		setAll(t, c, keys, "value")
		frozen := f.Servers()[2]
		frozen.Freeze()
		requireAll(t, c, keys, "value")
		requireAll(t, c, named("never", 50), absent)
		health := healthOf(c, frozen)
		assert.True(t, health.Up, "the timeout has not passed, so only hedging and steering can have saved the reads")
	}, timeout(time.Hour))
}

func TestPromise1AFlappingServerCausesNoError(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 8)
		setAll(t, c, keys, "start")
		var calls atomic.Int64
		stop := load(t, len(keys), 20*time.Millisecond, func(worker, round int) {
			value := fmt.Sprint(round)
			assert.NoError(t, c.Set(ctx, keys[worker], []byte(value), 0))
			got, err := c.Get(ctx, keys[worker])
			assert.NoError(t, err)
			assert.Equal(t, value, string(got))
			calls.Add(1)
		})
		flapping := f.Servers()[1]
		for range 6 {
			flapping.Kill()
			eventually(t, "it is down", func() bool { return !healthOf(c, flapping).Up })
			flapping.Restart()
			eventually(t, "it is up", func() bool { return healthOf(c, flapping).Up })
		}
		stop()
		assert.Positive(t, calls.Load())
	})
}
