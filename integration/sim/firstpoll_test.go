//go:build go1.25

package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func waitingLong(config *highread.Config) { config.Timeout = 10 * second }

func TestAKeyWhoseCopiesAreDownOrHaveNeverAnsweredIsNoMiss(t *testing.T) {
	simulate(t, setup{alpha: 1, beta: 1}, func(w *world) {
		key := w.storeHotKeys(1)[0]
		w.a[0].kill()
		defer w.b[0].freeze()()
		_, err := w.client("new", waitingLong).Get(ctx, key)
		assert.ErrorIs(t, err, highread.ErrUnavailable)
	})
}

func TestWorkOnTheWholeFleetWaitsForAServerThatIsSlowAtFirst(t *testing.T) {
	for name, work := range map[string]func(*client){
		"Stats": func(c *client) {
			_, err := c.Stats(ctx)
			require.NoError(c.world.t, err)
			assert.False(c.world.t, unsettled(c))
		},
		"Check": func(c *client) {
			report, err := c.Check(ctx)
			require.NoError(c.world.t, err)
			assert.Equal(c.world.t, 1, report.Missing)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, setup{}, func(w *world) {
				w.a[0].evict(w.storeHotKeys(1)[0])
				time.AfterFunc(second, w.a[0].freeze())
				work(w.client("new", waitingLong, readOnly))
			})
		})
	}
}
