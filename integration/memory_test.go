//go:build go1.25

package integration_test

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
	"github.com/highread-go/memcache/internal/testbed/race"
)

const mib = 1 << 20

var keyCount = flag.Int("keys", 8000, "the number of keys that Warm and Check are measured on")

// liveHeap leaves garbage out, the pools' included, which take two collections to empty.
func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestWarmAndCheckKeepFlatMemory(t *testing.T) {
	race.Skip(t)
	n := *keyCount
	drillAlone(t, memcached, func(t *testing.T, f *fleet) {
		const (
			samples = 10
			// Keeping every key would add about 2 MiB at the default count.
			allowedGrowth, allowedPeak = 1 * mib, 8 * mib
		)
		c := f.NewClient()
		loadAlpha(t, f, n)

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
			if !f.Real() && report.Repaired > 0 {
				return report // servers in memory keep the new copies on the same heap
			}
			peak := slices.Max(heaps)
			t.Logf("%s: %d keys in %.1f s, peak live heap %.1f MiB, %.1f MiB before", name, report.Keys, time.Since(began).Seconds(), float64(peak)/mib, float64(before)/mib)
			assert.Less(t, peak-before, int64(allowedPeak), name)
			assert.Less(t, heaps[len(heaps)-1]-heaps[0], int64(allowedGrowth), name)
			return report
		}
		assert.Equal(t, highread.Report{Keys: n, Missing: n, Repaired: n}, measure("Warm", func(options ...highread.Option) (highread.Report, error) {
			return c.Warm(ctx, highread.Alpha, options...)
		}))
		assert.Equal(t, highread.Report{Keys: n}, measure("Check", func(options ...highread.Option) (highread.Report, error) {
			return c.Check(ctx, options...)
		}))
	}, namespaced, highreadtest.Servers(sized(2, 1), sized(2, 1)), highreadtest.Args("-m", strconv.Itoa(64+n/3000)))
}

// loadAlpha stores 100-byte values on alpha's one or two servers, which hold every key.
func loadAlpha(t *testing.T, f *fleet, n int) {
	t.Helper()
	const batch = 10_000
	prefix, value := namespace+padding(n, 3*mib/2), strings.Repeat("v", 100)
	for start := 0; start < n; start += batch {
		var commands strings.Builder
		for i := start; i < min(start+batch, n); i++ {
			fmt.Fprintf(&commands, "set %sa-key-of-an-ordinary-length:%014d 0 0 %d noreply\r\n%s\r\n", prefix, i, len(value), value)
		}
		for _, s := range f.Alpha() {
			require.Empty(t, s.Command(commands.String()))
		}
	}
}
