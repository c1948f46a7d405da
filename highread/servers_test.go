package highread_test

import (
	"net"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestWriteOnlyClusterTakesWritesButNeitherServesNorLeads(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.SetClusterType(highread.Beta, highread.ClusterWriteOnly))
		require.NoError(t, client.Set(t.Context(), "written", []byte("v"), 0))
		assert.Equal(t, []string{"v", "v"}, opsHolds("written", fleet.Beta()...))

		for _, key := range numbered("key", 8) {
			opsPlant(t, key, "100", fleet.Beta()...)
			opsReads(t, client, []string{key}, "")
			require.NoError(t, client.Add(t.Context(), key, []byte("1"), 0))
			opsPlant(t, key, "100", fleet.Beta()...)
			n, err := client.Increment(t.Context(), key, 1)
			require.NoError(t, err)
			assert.EqualValues(t, 2, n)
			assert.Equal(t, []string{"2", "2"}, opsHolds(key, fleet.Beta()...))
		}

		client.Cut(fleet.Alpha()...)
		_, err := client.Get(t.Context(), "written")
		assert.ErrorIs(t, err, highread.ErrUnavailable)
	})
}

func TestFallbackClusterServesWhatTheOtherMissesAndIsNeverStale(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.SetClusterType(highread.Alpha, highread.ClusterFallback))
		opsPlant(t, "old", "kept", fleet.Alpha()...)
		opsReads(t, client, []string{"old"}, "kept")
		require.Eventually(t, func() bool {
			_, err := client.Get(t.Context(), "old")
			return err == nil && slices.Equal([]string{"kept", "kept"}, opsHolds("old", fleet.Beta()...))
		}, patience, tick, "reading a key moves it to the new cluster")

		require.NoError(t, client.Set(t.Context(), "old", []byte("new"), 0))
		assert.Equal(t, []string{"new", "new"}, opsHolds("old", fleet.Alpha()...))
		_, err := client.Delete(t.Context(), "old")
		require.NoError(t, err)
		opsReads(t, client, []string{"old"}, "")
	})
}

func TestFallbackClusterIsNotReadWhileTheOtherHits(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		client := fleet.NewClient(opsReadOnly) // so that no repair hides who answered
		require.NoError(t, client.SetClusterType(highread.Alpha, highread.ClusterFallback))
		opsPlant(t, "key", "alpha", fleet.Alpha()...)
		opsPlant(t, "key", "beta", fleet.Beta()...)
		opsReads(t, client, []string{"key", "key", "key"}, "beta")
	})
}

func TestClusterThatIsOffIsNotContacted(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		require.NoError(t, client.SetClusterType(highread.Beta, highread.ClusterOff))
		opsStore(t, client, numbered("key", 4), "v")
		opsReads(t, client, numbered("key", 4), "v")
		assert.Zero(t, client.Dials(fleet.Beta()...))
		assert.Equal(t, highread.ClusterOff, opsHealth(client, fleet.Beta()[0]).Type)

		require.NoError(t, client.SetClusterType(highread.Alpha, highread.ClusterOff))
		_, err := client.Get(t.Context(), "key0")
		assert.ErrorIs(t, err, highread.ErrNoServers)
	})
}

func TestWriteOnlyServerTakesWritesButIsNotRead(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		leader := fleet.Copies("key")[0]
		require.NoError(t, client.SetServerMode(leader.Addr(), highread.ServerWriteOnly))
		opsPlant(t, "key", "planted", leader)
		opsReads(t, client, []string{"key"}, "")
		require.NoError(t, client.Add(t.Context(), "key", []byte("v"), 0))
		assert.Equal(t, []string{"v"}, opsHolds("key", leader))
		assert.Equal(t, highread.ServerWriteOnly, opsHealth(client, leader).Mode)
	})
}

func TestServerSetDownIsNotContactedAndMovesNoKey(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(3, 3))
		before := serverPlacement(t, client, numbered("key", 50))
		down := fleet.Alpha()[0]
		require.NoError(t, client.SetServerMode(down.Addr(), highread.ServerDown))
		opsStore(t, client, numbered("key", 50), "v")
		opsReads(t, client, numbered("key", 50), "v")

		assert.Zero(t, client.Dials(down))
		assert.Equal(t, before, serverPlacement(t, client, numbered("key", 50)))
		health := opsHealth(client, down)
		assert.False(t, health.Up)
		assert.ErrorContains(t, health.Err, "operator")
		assert.Positive(t, health.PendingHints)
	})
}

func serverPlacement(t *testing.T, client *highreadtest.Client, keys []string) map[string][]string {
	t.Helper()
	placement := map[string][]string{}
	for _, key := range keys {
		ids, err := client.Locate(key)
		require.NoError(t, err)
		for _, id := range ids {
			placement[key] = append(placement[key], id.Addr)
		}
	}
	return placement
}

func TestChangingServersMovesOnlyTheKeysThatMustAndKeepsOtherConnections(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(c *highreadtest.Client, alpha []string, spare string) error{
		"add": func(c *highreadtest.Client, _ []string, spare string) error {
			return c.AddServers(highread.Alpha, spare)
		},
		"remove": func(c *highreadtest.Client, alpha []string, _ string) error { return c.RemoveServers(alpha[0]) },
		"replace": func(c *highreadtest.Client, alpha []string, spare string) error {
			return c.SetServers(highread.Alpha, alpha[2], spare, alpha[1])
		},
	} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, client := memoryFleet(t, highreadtest.Servers(3, 2))
			keys, alpha, spare := numbered("key", 200), opsAddrs(fleet.Alpha()...), fleet.AddServer().Addr()
			opsStore(t, client, keys, "v")
			before, dials := serverPlacement(t, client, keys), client.Dials(fleet.Beta()...)

			require.NoError(t, change(client, alpha, spare))
			moved := 0
			for key, now := range serverPlacement(t, client, keys) {
				if slices.Equal(now, before[key]) {
					continue
				}
				moved++
				left := name != "add" && slices.Contains(before[key], alpha[0])
				assert.True(t, left || slices.Contains(now, spare), "%s went from %v to %v", key, before[key], now)
			}
			assert.Positive(t, moved)
			opsReads(t, client, keys, "v")
			opsAwaitClean(t, client)
			assert.Equal(t, dials, client.Dials(fleet.Beta()...))
			for _, kept := range fleet.Alpha()[1:] {
				assert.Zero(t, opsHealth(client, kept).Errors)
			}
		})
	}
}

func TestNamedServerChangesItsAddressWithoutMovingKeysOrServingWhatItHeld(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(3, 0))
		alpha, spare, keys := opsAddrs(fleet.Alpha()...), fleet.AddServer(), numbered("key", 20)
		require.NoError(t, client.SetServers(highread.Alpha, "a="+alpha[0], "b="+alpha[1], "c="+alpha[2]))
		opsStore(t, client, keys, "new")
		before := serverPlacement(t, client, keys)
		for _, key := range keys {
			opsPlant(t, key, "old", spare)
			if i := slices.Index(before[key], alpha[0]); i >= 0 {
				before[key][i] = spare.Addr()
			}
		}
		require.NoError(t, client.SetServers(highread.Alpha, "a="+spare.Addr(), "b="+alpha[1], "c="+alpha[2]))
		assert.Equal(t, before, serverPlacement(t, client, keys))
		opsReads(t, client, keys, "new")
		opsAwaitClean(t, client)
		opsReads(t, client, keys, "new")
	})
}

func reregisterServers(t *testing.T, client *highreadtest.Client, alpha, beta []*highreadtest.Server) {
	t.Helper()
	client.ClearServers()
	for i, s := range slices.Concat(alpha, beta) {
		host, portText, err := net.SplitHostPort(s.Addr())
		require.NoError(t, err)
		port, err := strconv.Atoi(portText)
		require.NoError(t, err)
		if i < len(alpha) {
			require.NoError(t, client.RegisterAlphaServer(host, port))
		} else {
			require.NoError(t, client.RegisterBetaServer(host, port))
		}
	}
}

func TestServerThatMissedWritesToAChangeNeverServesWhatItHeld(t *testing.T) {
	t.Parallel()
	// Each case makes some of alpha miss writes, and returns what undoes that.
	type absence func(*testing.T, *highreadtest.Fleet, *highreadtest.Client) (undo func() error)
	for name, begin := range map[string]absence{
		"removed and added back": func(t *testing.T, f *highreadtest.Fleet, c *highreadtest.Client) func() error {
			require.NoError(t, c.RemoveServers(f.Alpha()[0].Addr()))
			return func() error { return c.AddServers(highread.Alpha, f.Alpha()[0].Addr()) }
		},
		"keys lost to a new server and regained": func(t *testing.T, f *highreadtest.Fleet, c *highreadtest.Client) func() error {
			spare := f.AddServer().Addr()
			require.NoError(t, c.AddServers(highread.Alpha, spare))
			return func() error { return c.RemoveServers(spare) }
		},
		"keys lost to a weight and regained": func(t *testing.T, f *highreadtest.Fleet, c *highreadtest.Client) func() error {
			alpha := opsAddrs(f.Alpha()...)
			require.NoError(t, c.SetServers(highread.Alpha, alpha[0]+":50", alpha[1], alpha[2]))
			return func() error { return c.SetServers(highread.Alpha, alpha...) }
		},
		"cluster off and on": func(t *testing.T, _ *highreadtest.Fleet, c *highreadtest.Client) func() error {
			require.NoError(t, c.SetClusterType(highread.Alpha, highread.ClusterOff))
			return func() error { return c.SetClusterType(highread.Alpha, highread.ClusterNormal) }
		},
		"server down and active": func(t *testing.T, f *highreadtest.Fleet, c *highreadtest.Client) func() error {
			require.NoError(t, c.SetServerMode(f.Alpha()[0].Addr(), highread.ServerDown))
			return func() error { return c.SetServerMode(f.Alpha()[0].Addr(), highread.ServerActive) }
		},
		"cleared and registered": func(t *testing.T, f *highreadtest.Fleet, c *highreadtest.Client) func() error {
			reregisterServers(t, c, f.Alpha()[1:], f.Beta())
			return func() error {
				reregisterServers(t, c, f.Alpha(), f.Beta())
				return nil
			}
		},
	} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, client := memoryFleet(t, highreadtest.Servers(3, 2))
			keys := numbered("key", 40)
			changed, deleted := keys[:20], keys[20:]
			opsStore(t, client, keys, "old")
			undo := begin(t, fleet, client)
			opsStore(t, client, changed, "new")
			require.NoError(t, client.DeleteMulti(t.Context(), deleted))
			require.NoError(t, undo())

			opsReads(t, client, changed, "new")
			opsReads(t, client, deleted, "")
			opsAwaitClean(t, client)
			for _, reader := range []*highreadtest.Client{client, fleet.NewClient()} {
				opsReads(t, reader, changed, "new")
				opsReads(t, reader, deleted, "")
			}
		})
	}
}

func TestNewClientDoesNotBelieveAServerThatAnotherRemoved(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		keys, removed := numbered("key", 20), fleet.Alpha()[0]
		opsStore(t, client, keys, "old")
		require.NoError(t, client.RemoveServers(removed.Addr()))
		opsStore(t, client, keys, "new")

		other := fleet.NewClient(opsReadOnly)
		require.Eventually(t, func() bool {
			_, _ = other.Get(t.Context(), "unused")
			return opsHealth(other, removed).NeedsCleaning
		}, patience, tick)
		opsReads(t, other, keys, "new")
	})
}

func TestRegisteringTheSameServersAgainLosesNothing(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(3, 3))
		opsStore(t, client, numbered("key", 20), "v")
		client.ClearServers()
		_, err := client.Get(t.Context(), "key0")
		require.ErrorIs(t, err, highread.ErrNoServers)

		reregisterServers(t, client, fleet.Alpha(), fleet.Beta())
		opsReads(t, client, numbered("key", 20), "v")
		for _, h := range client.Health() {
			assert.False(t, h.NeedsCleaning, h.Server)
		}
	})
}

func TestRemovedServerLosesItsConnections(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		removed := fleet.Alpha()[0]
		_, _ = client.Get(t.Context(), "key")
		require.NoError(t, client.RemoveServers(removed.Addr()))
		assert.Eventually(t, func() bool { return removed.Stat("curr_connections") == 1 }, patience, tick, "only Stat's own is left")
	})
}

func TestRefusedChangeOfServersChangesNothing(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		alpha, beta, spare := fleet.Alpha()[0].Addr(), fleet.Beta()[0].Addr(), fleet.AddServer().Addr()
		before := client.Health()

		assert.ErrorIs(t, client.AddServers(highread.Alpha, spare, beta), highread.ErrDuplicateServer)
		assert.ErrorIs(t, client.SetServers(highread.Alpha, spare, "other="+spare), highread.ErrDuplicateServer)
		assert.ErrorIs(t, client.RemoveServers(alpha, spare), highread.ErrUnknownServer)
		assert.ErrorIs(t, client.SetServerMode(spare, highread.ServerDown), highread.ErrUnknownServer)
		assert.Error(t, client.SetServers(highread.Alpha, "127.0.0.1:port"))
		assert.Error(t, client.SetServers(highread.Gutter, spare))
		assert.Error(t, client.SetClusterType(highread.Alpha, "sideways"))
		assert.Error(t, client.SetServerMode(alpha, "sideways"))
		assert.Equal(t, before, client.Health())

		require.NoError(t, client.Close())
		assert.ErrorIs(t, client.AddServers(highread.Alpha, spare), highread.ErrClosed)
	})
}

func TestServerThatCannotBeCleanedStaysOutOfReadsUntilItIsEmptied(t *testing.T) {
	t.Parallel()
	for name, empty := range map[string]func(*testing.T, *highreadtest.Client, *highreadtest.Server){
		"by a restart": func(_ *testing.T, _ *highreadtest.Client, s *highreadtest.Server) { s.Restart() },
		"by a flush": func(t *testing.T, c *highreadtest.Client, _ *highreadtest.Server) {
			require.NoError(t, c.Flush(t.Context(), highread.WholeServers()))
		},
	} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, client := memoryFleet(t, highreadtest.Args("-X"))
			keys, server := numbered("key", 10), fleet.Beta()[0]
			opsStore(t, client, keys, "old")
			require.NoError(t, client.RemoveServers(server.Addr()))
			opsStore(t, client, keys, "new")
			require.NoError(t, client.AddServers(highread.Beta, server.Addr()))

			require.Eventually(t, func() bool { return opsHealth(client, server).CleaningErr != nil }, patience, tick)
			assert.ErrorContains(t, opsHealth(client, server).CleaningErr, "-X")
			opsReads(t, client, keys, "new")
			_, err := client.Warm(t.Context(), highread.Alpha)
			assert.ErrorContains(t, err, server.Addr())

			empty(t, client, server)
			opsAwaitClean(t, client)
			assert.NotContains(t, opsHolds("key0", server), "old")
		})
	}
}
