package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAServerReturnsWithOldDataAndNoReadIsStale(t *testing.T) {
	for name, secure := range map[string]bool{"plain": false, "TLS": true} {
		t.Run(name, func(t *testing.T) {
			var out strings.Builder
			require.NoError(t, run(&out, 200*time.Millisecond, secure))
			assert.Equal(t, secure, strings.Contains(out.String(), "over TLS"))
			assert.Regexp(t, `alpha 2 frozen too +down +down +down +up +[1-9]`, out.String())
			assert.Regexp(t, `old values for [1-9]\d* keys. Stale reads in all phases: 0\.`, out.String())
		})
	}
}
