//go:build go1.25

package integration_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestReadsAreSteeredFromASlowServerAndComeBack(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys, slow := named("key", 200), f.Servers()[0]
		setAll(t, c, keys, "value")
		share := func() float64 {
			before := slow.Stat("get_hits")
			for _, key := range keys {
				require.Equal(t, "value", get(t, c, key))
			}
			return float64(slow.Stat("get_hits")-before) / float64(len(keys))
		}
		// If reads already avoided it, a poll would find the delay and no read be hedged.
		eventually(t, "it has its share", func() bool { return share() > 0.2 })
		c.Delay(200*time.Millisecond, slow)
		eventually(t, "it is known to be slow", func() bool { return share() < 0.02 && healthOf(c, slow).Latency > 100*time.Millisecond })
		assert.True(t, healthOf(c, slow).Up)
		assert.Positive(t, healthOf(c, slow).Hedges)
		c.Heal(slow)
		eventually(t, "it has its share again", func() bool { return share() > 0.2 })
	}, patient)
}

func TestAFleetThatIsSlowEverywhereIsHardlyHedged(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		setAll(t, c, []string{"key"}, "value")
		c.Delay(20 * time.Millisecond)
		const callers, reads = 32, 25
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
	}, patient)
}
