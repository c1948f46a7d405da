package mistake_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/mistake"
)

func TestCommonBareNumbersAreToldFromShortDurations(t *testing.T) {
	const hour, day = 3600, 86400
	for _, bare := range []time.Duration{1, 300, hour, 7 * day, 30 * day, 365 * day, hour * 1000, day * 1000, 7 * day * 1000} {
		assert.True(t, mistake.Unitless(bare), bare)
	}
	for _, meant := range []time.Duration{-1, 0, time.Millisecond, 1500 * time.Microsecond, 900 * time.Millisecond, time.Second - 1, time.Second, time.Hour} {
		assert.False(t, mistake.Unitless(meant), meant)
	}
}

func TestARefusalSaysWhatToWrite(t *testing.T) {
	assert.EqualError(t, mistake.CheckDuration("Timeout", 500, mistake.Shortest),
		"Timeout is 500ns, because a number with no unit is nanoseconds: write 500*time.Millisecond or 500*time.Second (the least is 100µs)")
}
