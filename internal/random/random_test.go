//go:build go1.25

package random_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/random"
)

func TestARepeatedNumberDoesNotDependOnEarlierInstants(t *testing.T) {
	draw := func(seed uint64, earlier int) (pair [2]uint64) {
		synctest.Test(t, func(*testing.T) {
			defer random.Repeat(seed)()
			for range earlier {
				random.Uint64()
			}
			time.Sleep(time.Nanosecond)
			pair = [2]uint64{random.Uint64(), random.Uint64()}
		})
		return pair
	}
	pair := draw(1, 0)
	require.NotEqual(t, pair[0], pair[1])
	require.Equal(t, pair, draw(1, 5))
	require.NotEqual(t, pair, draw(2, 0))
}
