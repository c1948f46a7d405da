//go:build go1.25

package highread_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestStatsAndVersionReturnWhatTheyGotAndNameWhoDidNotAnswer(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		dead := fleet.Beta()[1]
		dead.Kill()

		stats, err := client.Stats(t.Context())
		assert.ErrorContains(t, err, "beta 2 ("+dead.Addr()+")")
		require.Len(t, stats, 3)
		versions, err := client.Version(t.Context())
		assert.ErrorContains(t, err, dead.Addr())
		require.Len(t, versions, 3)
		for i, s := range fleet.Servers()[:3] {
			assert.Equal(t, s.Addr(), stats[i].Server.Addr)
			assert.Regexp(t, `^\d+\.\d+`, versions[i].Version)
			assert.Equal(t, versions[i].Version, stats[i].Values["version"])
		}

		client.Cut()
		_, err = client.Stats(t.Context())
		assert.ErrorIs(t, err, highread.ErrUnavailable)
	})
}

func TestStatsSubcommandsLeaveTheConnectionInStep(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t)
	opsStore(t, client, []string{"key"}, "v")
	dials := client.Dials()
	subcommands := []string{"settings"}
	if fleet.Real() {
		subcommands = append(subcommands, "slabs", "items", "sizes", "conns", "reset", "detail on", "detail off")
	}
	for _, words := range subcommands {
		stats, err := client.Stats(t.Context(), strings.Fields(words)...)
		require.NoError(t, err, words)
		assert.Len(t, stats, 4, words)
	}
	for _, word := range []string{"nonsense", "cachedump", "", "items\r\nflush_all"} {
		_, err := client.Stats(t.Context(), word)
		assert.Error(t, err, word)
		assert.NotErrorIs(t, err, highread.ErrUnavailable, word)
	}
	opsReads(t, client, []string{"key"}, "v")
	assert.Equal(t, dials, client.Dials())
}

func TestMemoryLimitAndVerbosityReachEveryServer(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t)
	require.NoError(t, client.SetMemoryLimit(t.Context(), 32))
	assert.ErrorContains(t, client.SetMemoryLimit(t.Context(), 1), "MEMLIMIT_TOO_SMALL")
	require.NoError(t, client.SetVerbosity(t.Context(), 1))
	for _, s := range fleet.Servers() {
		assert.EqualValues(t, 32<<20, s.Stat("limit_maxbytes"))
		if fleet.Real() {
			assert.Contains(t, s.Command("stats settings"), "STAT verbosity 1\r\n")
		}
	}
}

func TestShutdownStopsOnlyTheNamedServer(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t, highreadtest.Args("-A"))
	stopped := fleet.Alpha()[1]
	require.NoError(t, client.Shutdown(t.Context(), stopped.Addr()))
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		versions, err := client.Version(t.Context())
		assert.ErrorContains(c, err, stopped.Addr())
		assert.Len(c, versions, 3)
	}, patience, tick)
	assert.Error(t, client.Shutdown(t.Context(), stopped.Addr()), "a server that was not reached was not stopped")
}

func TestShutdownSaysWhyAServerRefuses(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t)
	assert.ErrorContains(t, client.Shutdown(t.Context(), fleet.Alpha()[0].Addr()), "-A")
}

func TestCommandReturnsOneServersWholeReply(t *testing.T) {
	t.Parallel()
	fleet, client := socketFleet(t, withNamespace("app:"))
	server := fleet.Beta()[0]
	opsPlant(t, "bare", "MN\r\nEND", server) // a value that looks like the end of a reply
	reply, err := client.Command(t.Context(), server.Addr(), "get bare")
	require.NoError(t, err)
	assert.Equal(t, "VALUE bare 0 7\r\nMN\r\nEND\r\nEND\r\n", string(reply))

	reply, err = client.Command(t.Context(), fleet.Beta()[1].Addr(), "get bare")
	require.NoError(t, err)
	assert.Equal(t, "END\r\n", string(reply))

	for _, line := range []string{"", "mn", " set k 0 0 1", "ms k 1", "version\r\nflush_all"} {
		_, err := client.Command(t.Context(), server.Addr(), line)
		assert.Error(t, err, line)
	}
	spare := fleet.AddServer()
	_, err = client.Command(t.Context(), spare.Addr(), "version")
	assert.ErrorIs(t, err, highread.ErrUnknownServer)
	assert.Zero(t, client.Dials(spare))
}

func TestReadOnlyClientMayLookAtServersButNotChangeThem(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t, highreadtest.Args("-A"))
		ctx, client, server := t.Context(), fleet.NewClient(opsReadOnly), fleet.Alpha()[0].Addr()
		_, err := client.Stats(ctx)
		assert.NoError(t, err)
		_, err = client.Check(ctx)
		assert.NoError(t, err)

		_, reset := client.Stats(ctx, "reset")
		_, command := client.Command(ctx, server, "flush_all")
		_, warm := client.Warm(ctx, highread.Alpha)
		_, repair := client.Check(ctx, highread.Repair())
		for i, err := range []error{
			reset, command, warm, repair,
			client.SetVerbosity(ctx, 1), client.SetMemoryLimit(ctx, 32), client.Shutdown(ctx, server), client.Flush(ctx),
		} {
			assert.ErrorIs(t, err, highread.ErrReadOnly, i)
		}
	})
}

func TestResetConnectionsRedialsAndFailsNoCall(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		opsStore(t, client, []string{"counter"}, "0")
		const workers, rounds = 4, 50
		dials := client.Dials()
		var group sync.WaitGroup
		for range workers {
			group.Go(func() {
				for round := range rounds {
					_, err := client.Increment(t.Context(), "counter", 1)
					assert.NoError(t, err)
					if round%10 == 0 {
						client.ResetConnections()
					}
				}
			})
		}
		group.Wait()
		opsReads(t, client, []string{"counter"}, "200")
		assert.Greater(t, client.Dials(), dials)
		for _, h := range client.Health() {
			assert.Zero(t, h.Errors, h.Server)
		}
	})
}
