//go:build go1.25

package highread_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestAColdFetchMultiCachesEveryKeyForABoundedNumberOfRequestsEach(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const load = 5 * time.Second // longer than the leases
		fleet, keys := newVirtualFleet(t), numbered("key", race.Pick(20_000, 100))
		client, _ := fleet.client()
		var loaded, whileLoading atomic.Int64
		values, err := client.FetchMulti(t.Context(), keys, 0, func(ctx context.Context, missing []string) (map[string][]byte, error) {
			before := fleet.requests.Load()
			defer func() { whileLoading.Store(fleet.requests.Load() - before) }()
			return slowSource(load, &loaded)(ctx, missing)
		})
		require.NoError(t, err)
		assert.Equal(t, len(keys), len(values))
		assert.EqualValues(t, len(keys), loaded.Load())
		// A renewal is one request, and their rate stops growing with the number of keys.
		assert.Less(t, float64(whileLoading.Load())/load.Seconds(), min(2*float64(len(keys)), 22_000))
		assert.Less(t, (fleet.requests.Load()-whileLoading.Load())/int64(len(keys)), int64(60))
		cached, err := client.GetMulti(t.Context(), keys)
		require.NoError(t, err)
		assert.Equal(t, len(keys), len(cached))
	})
}

func TestFetchMultiIsTakenOverWhenTheLoadersProcessDies(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet, keys := newVirtualFleet(t), numbered("key", 5)
		doomed, host := fleet.client()
		client, _ := fleet.client()
		held := holdLoad(t, "", nil)
		go func() { _, _ = doomed.FetchMulti(t.Context(), keys, 0, (&batchSource{held: held}).load) }()
		<-held.started
		var loaded atomic.Int64
		time.AfterFunc(5*time.Second, host.Crash)
		began := time.Now()
		values, err := client.FetchMulti(t.Context(), keys, 0, slowSource(0, &loaded))
		require.NoError(t, err)
		assert.Len(t, values, len(keys))
		assert.InDelta(t, 7.5, time.Since(began).Seconds(), 1.5)
	})
}
