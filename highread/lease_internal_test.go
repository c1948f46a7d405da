package highread

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestALeasesTermGrowsWithTheNumberOfKeysUpToABound(t *testing.T) {
	for keys, want := range map[int64]time.Duration{1: 3 * time.Second, 15_000: 3 * time.Second, 80_000: 16 * time.Second, 1e9: 2 * time.Minute} {
		assert.Equal(t, want, leaseTerm(keys), "%d keys", keys)
	}
}
