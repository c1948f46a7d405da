//go:build go1.25

package highread_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// alphaOnlyClient writes to alpha alone, and leaves no hint about beta.
func alphaOnlyClient(fleet *highreadtest.Fleet) *highreadtest.Client {
	return fleet.NewClient(func(c *highread.Config) { c.Beta = nil })
}

func TestWarmCopiesValuesWithTheirFlagsAndRemainingTTL(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, withNamespace("app:"), highreadtest.Servers(3, 3))
		ctx, old := t.Context(), alphaOnlyClient(fleet)
		ttls := map[string]time.Duration{"forever": 0, "hour": time.Hour, "digested key": time.Hour, "months": 90 * 24 * time.Hour}
		for key, ttl := range ttls {
			require.NoError(t, old.Set(ctx, key, []byte(key), ttl, highread.WithFlags(42)))
		}
		opsPlant(t, "other:key", "theirs", fleet.Alpha()...)
		require.NoError(t, client.SetClusterType(highread.Beta, highread.ClusterWriteOnly))

		report, err := client.Warm(ctx, highread.Alpha)
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 4, Missing: 4, Repaired: 4}, report)
		for key, ttl := range ttls {
			copies, agree, err := client.Inspect(ctx, key)
			require.NoError(t, err)
			assert.True(t, agree, key)
			require.Len(t, copies, 4)
			for _, c := range copies {
				assert.Equal(t, key, string(c.Item.Value))
				assert.EqualValues(t, 42, c.Item.Flags)
				assert.InDelta(t, ttl.Seconds(), c.Item.TTL.Seconds(), 60, key)
			}
		}
		assert.Equal(t, []string{"-", "-", "-"}, opsHolds("other:key", fleet.Beta()...))

		report, err = client.Warm(ctx, highread.Alpha)
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 4}, report, "a second run has nothing to do")
	})
}

func TestWarmWaitsForTheCleaningThatWouldUndoIt(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		opsStore(t, client, numbered("key", 50), "new")
		spare := fleet.AddServer()
		opsPlant(t, "key0", "old", spare)
		require.NoError(t, client.SetServers(highread.Beta, spare.Addr()))

		report, err := client.Warm(t.Context(), highread.Alpha)
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 50, Missing: 50, Repaired: 50}, report)
		client.Cut(fleet.Alpha()...)
		opsReads(t, client, numbered("key", 50), "new")
	})
}

func TestWarmRefusesAClusterThatCannotBeRead(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		for _, use := range []highread.ClusterType{highread.ClusterWriteOnly, highread.ClusterOff} {
			require.NoError(t, client.SetClusterType(highread.Beta, use))
			_, err := client.Warm(t.Context(), highread.Beta)
			assert.ErrorContains(t, err, "cannot be read from")
		}
		_, err := client.Warm(t.Context(), highread.Gutter)
		assert.Error(t, err)
		_, err = client.Warm(t.Context(), highread.Alpha, highread.Rate(0))
		assert.Error(t, err)
	})
}

func TestWritesAndDeletesThatRaceWithWarmOrRepairWin(t *testing.T) {
	t.Parallel()
	for name, sweep := range map[string]func(context.Context, *highreadtest.Client) (highread.Report, error){
		"Warm": func(ctx context.Context, c *highreadtest.Client) (highread.Report, error) {
			return c.Warm(ctx, highread.Alpha)
		},
		"Check": func(ctx context.Context, c *highreadtest.Client) (highread.Report, error) {
			return c.Check(ctx, highread.Repair())
		},
	} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, writer := memoryFleet(t)
			half := race.Pick(200, 50)
			ctx, keys, sweeper := t.Context(), numbered("key", 2*half), fleet.NewClient()
			opsStore(t, alphaOnlyClient(fleet), keys, "old")
			sweeper.Delay(5 * time.Millisecond) // widens the gap between reading a value and copying it

			var group sync.WaitGroup
			group.Go(func() {
				_, err := sweep(ctx, sweeper)
				assert.NoError(t, err)
			})
			// A marker on beta shows that the first keys are being copied.
			require.Eventually(t, func() bool { return fleet.Beta()[0].Stat("total_items") > 0 }, patience, time.Millisecond)
			group.Go(func() { assert.NoError(t, writer.DeleteMulti(ctx, keys[half:])) })
			opsStore(t, writer, keys[:half], "new")
			group.Wait()

			for i, key := range keys {
				copies, _, err := writer.Inspect(ctx, key)
				require.NoError(t, err)
				for _, c := range copies {
					require.True(t, !c.Found || i < half && string(c.Item.Value) == "new", "%s is %q on %v", key, c.Item.Value, c.Server)
				}
			}
			opsReads(t, writer, keys[:half], "new")
		})
	}
}

func TestRateIsAnUpperBoundAlsoForKeysThatAreListedAgain(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		opsStore(t, client, numbered("key", 100), "v")
		began := time.Now()
		report, err := client.Check(t.Context(), highread.Rate(200))
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 100}, report)
		// 100 keys, and 300 further listings at a quarter each, less the initial burst.
		assert.Greater(t, time.Since(began), 750*time.Millisecond)
	})
}

func TestCheckReportsEachKeyOnceAndChangesNothingUnlessAskedToRepair(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, withNamespace("app:"))
		ctx := t.Context()
		opsStore(t, client, append(numbered("key", 20), "lost", "value", "flags", "ttl"), "v")
		last := func(key string) *highreadtest.Server { return fleet.Copies(key)[3] }
		last("lost").Command("delete app:lost")
		last("value").Command("set app:value 0 0 1\r\nx")
		last("flags").Command("set app:flags 7 0 1\r\nv")
		last("ttl").Command("touch app:ttl 3600")

		for range 2 {
			seen, wrong := map[string]int{}, map[string]string{}
			report, err := client.Check(ctx, highread.OnKey(func(f highread.Finding) {
				seen[f.Key]++
				for _, id := range f.Missing {
					wrong[f.Key] += "missing " + id.Addr
				}
				for _, id := range f.Differing {
					wrong[f.Key] += "differs " + id.Addr
				}
			}))
			require.NoError(t, err)
			assert.Equal(t, highread.Report{Keys: 24, Missing: 1, Differing: 3}, report)
			assert.Len(t, seen, 24)
			assert.Equal(t, map[string]string{
				"lost": "missing " + last("lost").Addr(), "value": "differs " + last("value").Addr(),
				"flags": "differs " + last("flags").Addr(), "ttl": "differs " + last("ttl").Addr(),
			}, wrong)
		}

		report, err := client.Check(ctx, highread.Repair())
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 24, Missing: 1, Differing: 3, Repaired: 4}, report)
		report, err = client.Check(ctx)
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 24}, report)
		assert.Equal(t, []string{"v"}, opsHolds("app:value", last("value")))
	})
}

func TestCheckCountsEveryKeyOnceWhileAServerIsPutRight(t *testing.T) {
	const keys = 400
	for name, fault := range map[string]func(*testing.T, *highreadtest.Client, *highreadtest.Server){
		"refilled": func(_ *testing.T, _ *highreadtest.Client, s *highreadtest.Server) { s.Restart() },
		"hinted": func(t *testing.T, service *highreadtest.Client, s *highreadtest.Server) {
			service.Cut(s)
			opsStore(t, service, numbered("key", keys/2), "new")
			service.Heal()
		},
	} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, service := memoryFleet(t)
			opsStore(t, service, numbered("key", keys), "v")
			fault(t, service, fleet.Alpha()[0])
			var recovery sync.WaitGroup
			defer recovery.Wait()
			recovery.Go(func() { opsAwaitClean(t, service) })

			report, err := fleet.NewClient(opsReadOnly).Check(t.Context(), highread.Rate(50))
			require.NoError(t, err)
			assert.Equal(t, keys, report.Keys)
		})
	}
}

func TestCheckDoesNotClaimARepairThatItCouldNotMake(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.SetClusterType(highread.Beta, highread.ClusterWriteOnly))
		opsPlant(t, "key", "v", fleet.Beta()...) // a write-only copy is never a source
		report, err := client.Check(t.Context(), highread.Repair())
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 1, Missing: 1}, report)
	})
}

func TestCheckAndInspectLeaveHintedCopiesOut(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, writer := memoryFleet(t)
		opsStore(t, writer, []string{"key"}, "old")
		behind := fleet.Alpha()[0]
		writer.Cut(behind)
		opsStore(t, writer, []string{"key"}, "new")

		client := fleet.NewClient(opsReadOnly)
		report, err := client.Check(t.Context())
		require.NoError(t, err)
		assert.Equal(t, highread.Report{Keys: 1}, report)
		copies, agree, err := client.Inspect(t.Context(), "key")
		require.NoError(t, err)
		assert.True(t, agree)
		for _, c := range copies {
			assert.Equal(t, c.Server.Addr == behind.Addr(), c.Hinted, c.Server)
		}
	})
}

func TestCheckComparesTheCopiesThatAreUpAndNamesTheRest(t *testing.T) {
	for name, fault := range map[string]func(*highreadtest.Server){"dead": (*highreadtest.Server).Kill, "frozen": (*highreadtest.Server).Freeze} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, client := memoryFleet(t)
			opsStore(t, client, numbered("key", 20), "value")
			opsPlant(t, "odd", "one", fleet.Alpha()...)
			opsPlant(t, "odd", "two", fleet.Beta()...)
			fault(fleet.Alpha()[0])

			report, err := fleet.NewClient(opsReadOnly).Check(t.Context())
			assert.Equal(t, highread.Report{Keys: 21, Differing: 1}, report)
			assert.ErrorIs(t, err, highread.ErrUnavailable)
			assert.ErrorContains(t, err, fleet.Alpha()[0].Addr())
		})
	}
}

func TestWarmAndCheckNameAServerThatIsDownOrWillNotListItsKeys(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t, highreadtest.Args("-X"))
		_, err := fleet.NewClient().Check(t.Context())
		assert.ErrorContains(t, err, "-X")
		assert.ErrorContains(t, err, fleet.Alpha()[0].Addr())

		fleet.Beta()[1].Kill()
		_, err = fleet.NewClient().Warm(t.Context(), highread.Alpha)
		assert.ErrorIs(t, err, highread.ErrUnavailable)
		assert.ErrorContains(t, err, fleet.Beta()[1].Addr())
	})
}

func TestCheckStopsWithItsContextOrItsClient(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		opsStore(t, client, numbered("key", 200), "v")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		report, err := client.Check(ctx, highread.Rate(1), highread.OnKey(func(highread.Finding) { cancel() }))
		assert.ErrorIs(t, err, context.Canceled)
		assert.Positive(t, report.Keys)

		_, err = client.Check(t.Context(), highread.Rate(1), highread.OnKey(func(highread.Finding) { client.Close() }))
		assert.ErrorIs(t, err, highread.ErrClosed)
	})
}

func TestSlowWalkStallsNeitherTheServerNorAnotherWalk(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t, highreadtest.Servers(1, 0), highreadtest.Args("-m", "128"))
	if !fleet.Real() {
		t.Skip("only memcached itself has the locks that this is about")
	}
	// Enough that their listing overflows the sockets' buffers.
	server, padding := fleet.Alpha()[0], strings.Repeat("/", 230)
	var load strings.Builder
	for i := range 40_000 {
		fmt.Fprintf(&load, "set %s%d 0 0 0 noreply\r\n\r\n", padding, i)
	}
	server.Command(load.String())

	ctx, cancel := context.WithCancel(t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	defer cancel()
	walking := make(chan struct{})
	seen := 0
	group.Go(func() {
		_, err := client.Check(ctx, highread.Rate(10), highread.OnKey(func(highread.Finding) {
			if seen++; seen == 10 {
				close(walking)
			}
		}))
		assert.ErrorIs(t, err, context.Canceled)
	})
	select {
	case <-walking:
	case <-time.After(socketPatience):
		require.FailNow(t, "the first walk did not begin")
	}

	// Between them, these keys need every one of memcached's item locks.
	_, err := client.GetMulti(ctx, numbered("key", 10_000))
	require.NoError(t, err)
	second, stop := context.WithTimeout(ctx, socketPatience)
	defer stop()
	report, err := fleet.NewClient().Check(second, highread.OnKey(func(highread.Finding) { stop() }))
	assert.ErrorIs(t, err, context.Canceled)
	assert.Positive(t, report.Keys)
}
