package integration_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/testbed/drill"
)

func TestReadsAreSteeredFromASlowServerAndComeBack(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient)
		keys, slow := named("key", 50), f.Servers()[0]
		setAll(t, c, keys, "value")
		share := func() float64 {
			before := slow.Stat("get_hits")
			requireAll(t, c, keys, "value")
			return float64(slow.Stat("get_hits")-before) / float64(8*len(keys))
		}
		// If reads already avoided it, a poll would find the delay and no read be hedged.
		eventually(t, "it has its share", func() bool { return share() > 0.2 })
		c.Delay(200*time.Millisecond, slow)
		eventually(t, "it is known to be slow", func() bool { return share() < 0.02 && healthOf(c, slow).Latency > 100*time.Millisecond })
		assert.True(t, healthOf(c, slow).Up)
		assert.Positive(t, healthOf(c, slow).Hedges)
		c.Heal(slow)
		eventually(t, "it has its share again", func() bool { return share() > 0.2 })
	})
}

func TestAFleetThatIsSlowEverywhereIsHardlyHedged(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		_, c := start(t, patient)
		setAll(t, c, []string{"key"}, "value")
		c.Delay(20 * time.Millisecond)
		const callers, reads = 64, 50
		together(callers, func(int) {
			for range reads {
				_, err := c.Get(ctx, "key")
				assert.NoError(t, err)
			}
		})
		var hedges uint64
		for _, h := range c.Health() {
			hedges += h.Hedges
		}
		t.Logf("%d hedges for %d reads", hedges, callers*reads)
		assert.Less(t, hedges, uint64(callers*reads/5))
	})
}
