package operations_test

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
	"github.com/highread-go/memcache/internal/testbed/race"
)

var keyCount = flag.Int("keys", 30_000, "the number of keys that Warm and Check are measured on")

// liveHeap leaves garbage out, the pools' included, which take two collections to empty.
func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// The heap is the whole process's, so this test is not parallel.
func TestWarmAndCheckKeepFlatMemory(t *testing.T) {
	race.Skip(t)
	drill.Run(t, func(t *testing.T) {
		const (
			samples = 20
			mib     = 1 << 20
			// Keeping every key would add about 2 MiB at the default count.
			allowedGrowth, allowedPeak = 1 * mib, 8 * mib
		)
		n := *keyCount
		fleet, client := startFleet(t, highreadtest.Args("-m", strconv.Itoa(64+n/3000)))
		loadAlpha(t, fleet, n)

		measure := func(name string, sweep func(...highread.Option) (highread.Report, error)) highread.Report {
			var heaps []int64
			before, began, seen := liveHeap(), time.Now(), 0
			report, err := sweep(highread.Rate(1_000_000), highread.OnKey(func(highread.Finding) {
				if seen++; seen%max(n/samples, 1) == 0 {
					heaps = append(heaps, liveHeap())
				}
			}))
			require.NoError(t, err)
			require.NotEmpty(t, heaps)
			if !fleet.Real() && report.Repaired > 0 {
				return report // servers in memory keep the new copies on the same heap
			}
			peak := slices.Max(heaps)
			t.Logf("%s: %d keys in %.1f s, peak live heap %.1f MiB, %.1f MiB before", name, report.Keys, time.Since(began).Seconds(), float64(peak)/mib, float64(before)/mib)
			assert.Less(t, peak-before, int64(allowedPeak), name)
			assert.Less(t, heaps[len(heaps)-1]-heaps[0], int64(allowedGrowth), name)
			return report
		}
		assert.Equal(t, highread.Report{Keys: n, Missing: n, Repaired: n}, measure("Warm", func(options ...highread.Option) (highread.Report, error) {
			return client.Warm(t.Context(), highread.Alpha, options...)
		}))
		assert.Equal(t, highread.Report{Keys: n}, measure("Check", func(options ...highread.Option) (highread.Report, error) {
			return client.Check(t.Context(), options...)
		}))
	})
}

// loadAlpha stores 100-byte values on both of alpha's servers, which hold every key.
func loadAlpha(t *testing.T, fleet *highreadtest.Fleet, n int) {
	t.Helper()
	const batch = 10_000
	value := strings.Repeat("v", 100)
	for start := 0; start < n; start += batch {
		var commands strings.Builder
		for i := start; i < min(start+batch, n); i++ {
			fmt.Fprintf(&commands, "set app:a-key-of-an-ordinary-length:%016d 0 0 %d noreply\r\n%s\r\n", i, len(value), value)
		}
		for _, s := range fleet.Alpha() {
			require.Empty(t, s.Command(commands.String()))
		}
	}
}
