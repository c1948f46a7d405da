//go:build go1.25

package health_test

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/health"
)

const (
	ms     = time.Millisecond
	start  = time.Hour
	stable = 2 * time.Second
)

var errDead = errors.New("dead")

func newTracker(t *testing.T) *health.Tracker {
	t.Helper()
	schedule, err := backoff.New(backoff.Policy{Jitter: -1})
	require.NoError(t, err)
	return health.New(schedule, stable)
}

// downTracker returns a tracker that went down at start.
func downTracker(t *testing.T) *health.Tracker {
	t.Helper()
	tr := newTracker(t)
	require.True(t, tr.Failed(errDead, true, start, start))
	return tr
}

// probeWhenDue returns the instant of the probe.
func probeWhenDue(t *testing.T, tr *health.Tracker, result error) time.Duration {
	t.Helper()
	now := tr.State().RetryAt
	require.True(t, tr.BeginProbe(0, now))
	tr.EndProbe(result, now)
	return now
}

func TestAConclusiveFailureMarksDownAtOnce(t *testing.T) {
	assert.True(t, newTracker(t).Up())
	tr := downTracker(t)
	assert.False(t, tr.Up())
	assert.Equal(t, health.State{Cause: errDead, DownAt: start, RetryAt: start + 100*ms, Pause: 100 * ms}, tr.State())
}

func TestOnlyConsecutiveFailuresCount(t *testing.T) {
	tr := newTracker(t)
	for range 10 {
		require.False(t, tr.Failed(errDead, false, start, start))
		tr.Succeeded()
	}
	assert.False(t, tr.Failed(errDead, false, start, start))
	assert.True(t, tr.Failed(errDead, false, start, start))
}

func TestOnlyAProbeChangesADownServer(t *testing.T) {
	tr := downTracker(t)
	before := tr.State()
	tr.Succeeded()
	assert.False(t, tr.Failed(errors.New("again"), true, start+ms, start+ms))
	assert.False(t, tr.Up())
	assert.Equal(t, before, tr.State())
}

func TestConnectionsFromBeforeAnOutageAreIgnored(t *testing.T) {
	tr := downTracker(t)
	now := probeWhenDue(t, tr, nil)
	assert.False(t, tr.Failed(errDead, true, start-1, now))
	assert.True(t, tr.Up())
}

func TestRecoveryClearsThePauseAndTheStrikes(t *testing.T) {
	tr := downTracker(t)
	now := probeWhenDue(t, tr, nil)
	assert.Zero(t, tr.State().Pause)
	assert.False(t, tr.Failed(errDead, false, now, now))
}

func TestProbesWaitForAGrowingBackoff(t *testing.T) {
	assert.False(t, newTracker(t).BeginProbe(ms, start), "a server that is up needs none")
	tr := downTracker(t)
	for _, want := range []time.Duration{100 * ms, 200 * ms, 400 * ms} {
		assert.Equal(t, want, tr.State().Pause)
		assert.False(t, tr.BeginProbe(0, tr.State().RetryAt-1))
		probeWhenDue(t, tr, errDead)
	}
}

func TestOneProbeRunsAtATime(t *testing.T) {
	tr := downTracker(t)
	var began atomic.Int32
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() {
			if tr.BeginProbe(ms, 2*start) {
				began.Add(1)
			}
		})
	}
	callers.Wait()
	assert.EqualValues(t, 1, began.Load())
}

func TestEarlyProbesAreRateLimitedAndDoNotLengthenTheBackoff(t *testing.T) {
	tr := downTracker(t)
	require.True(t, tr.BeginProbe(30*ms, start+ms))
	tr.EndProbe(errDead, start+2*ms)
	assert.Equal(t, start+100*ms, tr.State().RetryAt)
	assert.False(t, tr.BeginProbe(30*ms, start+30*ms))
	assert.True(t, tr.BeginProbe(30*ms, start+31*ms))
}

func TestBackoffStartsOverOnlyAfterAStablePeriod(t *testing.T) {
	tr := downTracker(t)
	for _, step := range []struct{ upFor, want time.Duration }{{ms, 200 * ms}, {stable - 1, 400 * ms}, {stable, 100 * ms}} {
		up := probeWhenDue(t, tr, nil)
		require.True(t, tr.Failed(errDead, true, up, up+step.upFor))
		assert.Equal(t, step.want, tr.State().Pause, "after %v up", step.upFor)
	}
}
