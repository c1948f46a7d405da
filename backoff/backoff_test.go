package backoff_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
)

const ms = time.Millisecond

func pauses(t *testing.T, p backoff.Policy, n int) []time.Duration {
	t.Helper()
	s, err := backoff.New(p)
	require.NoError(t, err)
	all := make([]time.Duration, n)
	for i := range all {
		all[i] = s.Next()
	}
	return all
}

func TestPausesGrowFromInitialToMax(t *testing.T) {
	for name, tc := range map[string]struct {
		policy backoff.Policy
		want   []time.Duration
	}{
		"defaults": {backoff.Policy{}, []time.Duration{
			100 * ms, 200 * ms, 400 * ms, 800 * ms, 1600 * ms, 3200 * ms, 6400 * ms, 12800 * ms, 25600 * ms, 30000 * ms, 30000 * ms,
		}},
		"all set":                       {backoff.Policy{Initial: ms, Max: 10 * ms, Multiplier: 3}, []time.Duration{ms, 3 * ms, 9 * ms, 10 * ms}},
		"constant":                      {backoff.Policy{Multiplier: 1}, []time.Duration{100 * ms, 100 * ms}},
		"Max below the default Initial": {backoff.Policy{Max: 5 * ms}, []time.Duration{5 * ms, 5 * ms}},
		"Initial above the default Max": {backoff.Policy{Initial: time.Minute}, []time.Duration{time.Minute, time.Minute}},
	} {
		tc.policy.Jitter = -1
		assert.Equal(t, tc.want, pauses(t, tc.policy, len(tc.want)), name)
	}
}

func TestJitterVariesAPauseByAFifth(t *testing.T) {
	seen := map[time.Duration]bool{}
	for _, pause := range pauses(t, backoff.Policy{Multiplier: 1}, 1000) {
		require.InDelta(t, 100*ms, pause, float64(20*ms+1))
		seen[pause] = true
	}
	assert.Greater(t, len(seen), 500)
}

func TestPausesNeverEndOrPassMax(t *testing.T) {
	for _, policy := range []backoff.Policy{
		{Max: time.Second, Jitter: 0.99},
		{Max: time.Hour, Multiplier: math.Inf(1)},
		{Max: math.MaxInt64},
	} {
		for _, pause := range pauses(t, policy, 1000) {
			require.Positive(t, pause, "%+v", policy)
			require.LessOrEqual(t, pause, policy.Max)
		}
	}
}

func TestResetStartsOverAndCopiesAreIndependent(t *testing.T) {
	s, err := backoff.New(backoff.Policy{Jitter: -1})
	require.NoError(t, err)
	other := s
	s.Next()
	assert.Equal(t, 200*ms, s.Next())
	assert.Equal(t, 100*ms, other.Next())
	s.Reset()
	assert.Equal(t, 100*ms, s.Next())
}

func TestImpossiblePoliciesAreRefused(t *testing.T) {
	for _, p := range []backoff.Policy{
		{Initial: 100}, {Max: 30000}, {Initial: -1}, {Max: -1}, {Initial: time.Second, Max: ms},
		{Multiplier: 0.5}, {Multiplier: -2}, {Multiplier: math.NaN()}, {Jitter: 1}, {Jitter: math.NaN()},
	} {
		_, err := backoff.New(p)
		assert.Error(t, err, "%+v", p)
	}
}
