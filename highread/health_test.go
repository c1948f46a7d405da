//go:build go1.25

package highread_test

import (
	"encoding/json"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// keepWriting keeps clients in use for a stretch of virtual time.
func keepWriting(t *testing.T, d time.Duration, clients ...*highreadtest.Client) {
	t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		for _, c := range clients {
			require.NoError(t, c.Set(t.Context(), "busy", nil, 0))
		}
	}
	synctest.Wait()
}

func TestHealthAndTheLogReportAnotherListUntilClientsAgree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log coreLog
		fleet, other := highreadtest.New(t, highreadtest.InMemory(), highreadtest.Servers(3, 3))
		watcher, lacking := fleet.NewClient(func(c *highread.Config) { c.Logger = log.logger() }), fleet.Beta()[2].Addr()
		keepWriting(t, time.Second, watcher)
		assert.Empty(t, log.String())

		require.NoError(t, other.RemoveServers(lacking))
		keepWriting(t, 2*time.Second, watcher, other)
		lists := watcher.Lists()
		require.Len(t, lists, 2)
		assert.Equal(t, highread.ServerList{
			ID: other.Lists()[1].ID, Alpha: fleet.Config().Alpha, Beta: fleet.Config().Beta, Own: true, InUse: true,
		}, lists[0])
		assert.Equal(t, highread.ServerList{
			ID: other.Lists()[0].ID, Alpha: fleet.Config().Alpha, Beta: fleet.Config().Beta[:2], InUse: true, Difference: "lacks beta " + lacking,
		}, lists[1])
		for _, h := range watcher.Health() {
			assert.Equal(t, "list "+lists[1].ID+" lacks beta "+lacking, h.OtherLists)
		}
		assert.Contains(t, other.Health()[0].OtherLists, "adds beta "+lacking)
		assert.Regexp(t, `WARN msg="other clients use another list of servers".*lacks beta `+lacking, log.String())
		keepWriting(t, time.Minute, watcher, other)
		assert.Equal(t, 1, log.lines(), log.String())

		require.NoError(t, other.AddServers(highread.Beta, lacking))
		keepWriting(t, 20*time.Second, watcher, other)
		for _, h := range slices.Concat(watcher.Health(), other.Health()) {
			assert.Empty(t, h.OtherLists)
			assert.False(t, h.NeedsCleaning, h.Server)
		}
		assert.Equal(t, lists[:1], watcher.Lists())
		assert.Contains(t, log.String(), "clients agree on the list of servers again")
		assert.Equal(t, 2, log.lines(), log.String())
	})
}

func TestListsThatShareNoCopyOfSomeKeysAreLoggedEvenWithNoLogger(t *testing.T) {
	log := captureDefaultLog(t)
	synctest.Test(t, func(t *testing.T) {
		fleet, first := highreadtest.New(t, highreadtest.InMemory(), highreadtest.Servers(3, 3))
		second := fleet.NewClient(func(c *highread.Config) {
			c.Alpha = []string{c.Alpha[0], fleet.AddServer().Addr(), fleet.AddServer().Addr()}
			c.Beta = []string{fleet.AddServer().Addr(), fleet.AddServer().Addr()}
		})
		keepWriting(t, 10*time.Second, first, second)
		assert.Regexp(t, `shares no copy of some keys, so those can be stale.* percent_of_keys=[456]\d`, log.String())
		assert.Equal(t, 2, strings.Count(log.String(), "shares no copy"), "once by each client")
	})
}

func TestHealthCountsComparisonsAndTheCopiesThatDiffered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, highreadtest.InMemory())
		readForTenSeconds := func() {
			for range 100 {
				_, err := client.Get(t.Context(), "k")
				require.NoError(t, err)
				time.Sleep(100 * time.Millisecond)
			}
		}
		opsStore(t, client, []string{"k"}, "v")
		readForTenSeconds()
		for _, h := range client.Health() {
			assert.InDelta(t, 9, h.Compared, 1, "about one a second")
			assert.Zero(t, h.Differed)
		}

		copies := fleet.Copies("k")
		opsPlant(t, "k", "drifted", copies[2])
		readForTenSeconds()
		var differed []uint64
		for _, s := range copies {
			differed = append(differed, opsHealth(client, s).Differed)
		}
		assert.Equal(t, []uint64{0, 0, 1, 0}, differed)
		assert.Equal(t, []string{"v"}, opsHolds("k", copies[2]))
	})
}

func TestHealthAsJSONHasTheTextOfItsErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fleet, c := highreadtest.New(t, highreadtest.InMemory())
		fleet.Alpha()[0].Kill()
		keepWriting(t, time.Second, c)
		health := c.Health()
		require.ErrorIs(t, health[0].Err, syscall.ECONNREFUSED)
		encoded, err := json.Marshal(health)
		require.NoError(t, err)
		var decoded []map[string]any
		require.NoError(t, json.Unmarshal(encoded, &decoded))
		assert.Equal(t, health[0].Err.Error(), decoded[0]["Err"])
		assert.Nil(t, decoded[0]["CleaningErr"])
		assert.Nil(t, decoded[1]["Err"])
	})
}
