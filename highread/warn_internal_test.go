//go:build go1.25

package highread

import (
	"bytes"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAWarningIsLoggedOnceAndANoisyOneCrowdsOutNoOther(t *testing.T) {
	var log bytes.Buffer
	c, err := New(Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	require.NoError(t, err)
	defer c.Close()
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			for i := range 10 * maxRepeats {
				c.warnOnce("noisy", "n", i)
				c.warnOnce("steady", "n", i%2)
			}
		})
	}
	callers.Wait()
	c.warnOnce("late")
	for message, want := range map[string]int{"noisy": maxRepeats, "steady": 2, "late": 1} {
		assert.Equal(t, want, strings.Count(log.String(), "level=WARN msg="+message), message)
	}
}
