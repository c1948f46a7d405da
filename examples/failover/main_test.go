//go:build go1.25

package main

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// The program itself takes real time, so only .ci/run runs it whole.
func TestAServerReturnsWithOldDataAndNoReadIsStale(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, highreadtest.InMemory())
		client.Delay(race.Pick(10*time.Millisecond, 40*time.Millisecond), fleet.Servers()...) // which paces the callers
		traffic, err := startTraffic(client.Client)
		require.NoError(t, err)
		defer traffic.stop()

		all := phases(fleet, client)
		for i, p := range all {
			if i == len(all)-1 {
				assert.Positive(t, traffic.oldValues(fleet.Beta()[1]))
			}
			p.event()
			time.Sleep(time.Second)
			require.Eventually(t, func() bool { return strings.Join(states(client.Client), " ") == p.states }, time.Minute, 20*time.Millisecond, p.name)
			seen := traffic.take()
			assert.Positive(t, seen.hits, p.name)
			assert.Zero(t, seen.stale, p.name)
			assert.Zero(t, seen.errors, p.name)
		}
	})
}
