package highread_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestNewSaysWhatIsWrongWithAConfig(t *testing.T) {
	for _, tc := range []struct {
		config highread.Config
		want   string
	}{
		{highread.Config{Beta: []string{"b:port"}}, `beta: bad server address "b:port"`},
		{highread.Config{Alpha: []string{"user:hunter2@a"}}, "credentials"},
		{highread.Config{Alpha: []string{"a"}, Beta: []string{"A:11211"}}, "duplicate server"},
		{highread.Config{Alpha: []string{"n=a,n=b"}}, "duplicate server"},
		{highread.Config{Namespace: "a\r\n"}, "namespace"},
		{highread.Config{Timeout: -1}, "Timeout"},
		{highread.Config{DialTimeout: -1}, "DialTimeout"},
		{highread.Config{MinCopies: 5}, "MinCopies"},
		{highread.Config{MissCopies: -1}, "MissCopies"},
		{highread.Config{Prefer: highread.Gutter}, "Prefer"},
		{highread.Config{AlphaType: "writeonly"}, `bad AlphaType: unknown cluster type "writeonly": use "normal", "write-only"`},
		{highread.Config{BetaType: "Off"}, "BetaType"},
		{highread.Config{Password: "hunter2"}, "Username"},
		{highread.Config{Username: "u", Password: "hunter2\r\n"}, "line break"},
		{highread.Config{Backoff: backoff.Policy{Jitter: 2}}, "Jitter"},
	} {
		c, err := highread.New(tc.config)
		assert.Nil(t, c)
		require.ErrorContains(t, err, tc.want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestClusterTypesInAConfigHoldFromTheFirstCall(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		off := fleet.NewClient(func(c *highread.Config) { c.BetaType = highread.ClusterOff })
		opsStore(t, off, []string{"k"}, "v")
		assert.Zero(t, off.Dials(fleet.Beta()...))

		c := fleet.NewClient(func(c *highread.Config) {
			c.AlphaType, c.BetaType = highread.ClusterFallback, highread.ClusterWriteOnly
		})
		assert.Equal(t, highread.ClusterFallback, opsHealth(c, fleet.Alpha()[0]).Type)
		assert.Equal(t, highread.ClusterWriteOnly, opsHealth(c, fleet.Beta()[0]).Type)
		require.NoError(t, c.SetClusterType(highread.Beta, highread.ClusterNormal))
		assert.Equal(t, highread.ClusterNormal, opsHealth(c, fleet.Beta()[0]).Type)
	})
}

func TestServersCanBeRegisteredAndCleared(t *testing.T) {
	t.Parallel()
	fleet, _ := socketFleet(t, highreadtest.Servers(1, 0))
	addr, err := net.ResolveTCPAddr("tcp", fleet.Alpha()[0].Addr())
	require.NoError(t, err)
	c := coreClient(t, highread.Config{})
	for range 2 {
		coreAssertAllFail(t, coreCalls(t.Context(), c, "k"), highread.ErrNoServers)
		require.NoError(t, c.RegisterAlphaServer("127.0.0.1", addr.Port))
		assert.ErrorIs(t, c.RegisterAlphaServer("127.0.0.1", addr.Port), highread.ErrDuplicateServer)
		assert.ErrorIs(t, c.RegisterBetaServer("127.0.0.1", addr.Port), highread.ErrDuplicateServer)
		assert.ErrorContains(t, c.RegisterBetaServer("127.0.0.1", 0), "port")
		coreSet(t, c, "k", "v")
		assert.Equal(t, "v", coreGet(t, c, "k"))
		c.ClearServers()
		assert.Empty(t, c.Health())
	}
}

func TestNewHealthAndLocateOpenNoConnection(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, c := memoryFleet(t)
		coreLocate(t, c.Client, "k")
		addr := fleet.Beta()[1].Addr()
		assert.Equal(t, highread.ServerHealth{
			Server: highread.ServerID{Cluster: highread.Beta, Number: 2, Name: addr, Addr: addr},
			Type:   highread.ClusterNormal, Mode: highread.ServerActive, Up: true,
		}, c.Health()[3])
		assert.Zero(t, c.Dials())
	})
}

func TestExtremeButValidSettingsWork(t *testing.T) {
	t.Parallel()
	fleet, _ := socketFleet(t, highreadtest.Servers(1, 1))
	config := fleet.Config()
	config.Timeout, config.DialTimeout, config.KeepAlive = math.MaxInt64, math.MaxInt64, -1
	config.MinCopies, config.Namespace = 4, strings.Repeat("n", 200)
	c := coreClient(t, config)
	coreSet(t, c, "two words", "v")
	assert.Equal(t, "v", coreGet(t, c, "two words"))
}

func TestDialTimeoutIsApartFromTimeoutAndIsNotTheCallersError(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c := coreClient(t, highread.Config{
			Alpha: []string{"a"}, DialTimeout: 5 * time.Millisecond,
			Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
				<-ctx.Done()
				return nil, ctx.Err()
			},
		})
		err := coreGetErr(t, c, "k")
		assert.ErrorContains(t, err, "connecting timed out after 5ms")
		assert.NotErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestAReadOnlyClientSendsNoWriteNotEvenARepair(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		fleet.Copies("k")[3].Command("set k 0 0 1\r\nv")
		var tap coreTap
		c := fleet.NewClient(tap.install, func(c *highread.Config) { c.ReadOnly = true })
		coreAssertAllFail(t, coreWrites(t.Context(), c.Client, "k"), highread.ErrReadOnly)
		assert.ErrorIs(t, c.Flush(t.Context()), highread.ErrReadOnly)
		for range 20 {
			assert.Equal(t, "v", coreGet(t, c.Client, "k"))
		}
		assert.Equal(t, "v", string(coreItem(t, c.Client, "k", highread.WithToken()).Value))
		require.NoError(t, c.Close())
		_, stores := tap.take("\nms ", fleet.Servers())
		assert.Zero(t, stores)
	})
}

func TestAWriteNeedsMinCopiesAndReportsTheRest(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		missed := make(chan highread.MissedWrite, 10)
		lenient := fleet.NewClient(func(c *highread.Config) { c.Hooks.OnMissedWrite = func(m highread.MissedWrite) { missed <- m } })
		strict := fleet.NewClient(func(c *highread.Config) { c.MinCopies = 3 })
		for dead, server := range fleet.Servers()[:3] {
			server.Kill()
			coreSet(t, lenient.Client, "k", server.Addr())
			assert.Equal(t, server.Addr(), coreGet(t, lenient.Client, "k"))
			report := <-missed
			assert.Len(t, report.Servers, dead+1)
			assert.ErrorContains(t, report.Err, server.Addr())
			if err := strict.Set(t.Context(), "other", nil, 0); dead == 0 {
				assert.NoError(t, err)
			} else {
				assert.ErrorIs(t, err, highread.ErrUnavailable)
				assert.ErrorContains(t, err, "alpha 2")
			}
		}
	})
}

func TestChangesOfStateAreLoggedOnceWithTheClientsName(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t, highreadtest.Servers(2, 0))
		var log coreLog
		c := fleet.NewClient(func(c *highread.Config) { c.Name, c.Logger = "old", slog.New(slog.NewTextHandler(&log, nil)) })
		coreSet(t, c.Client, "private-key", "private-value")
		log.await(t, `level=WARN msg="a cluster is empty, so keys have fewer copies" client=old alpha=2 beta=0`)

		c.SetClusterName("new")
		server := fleet.Alpha()[1]
		label := `client=new server="alpha 2 (` + server.Addr() + `)"`
		c.Cut(server)
		coreSet(t, c.Client, "private-key", "private-value")
		log.await(t, `level=WARN msg="server down" `+label+" error=")
		c.Heal()
		log.await(t, `level=INFO msg="server up" `+label)
		assert.Equal(t, 3, strings.Count(log.String(), "\n"), log.String())
		assert.NotContains(t, log.String(), "private")
	})
}

func TestAnOutageIsNotAMissAndNamesEveryServer(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, c := memoryFleet(t)
		c.SetClusterName("sessions")
		c.Cut()
		coreAssertAllFail(t, coreCalls(t.Context(), c.Client, "k"), highread.ErrUnavailable)
		err := coreGetErr(t, c.Client, "private-key")
		assert.False(t, errors.Is(err, highread.ErrMiss))
		assert.ErrorContains(t, err, "highread sessions: Get: ")
		assert.NotContains(t, err.Error(), "private")
		for i, label := range []string{"alpha 1", "alpha 2", "beta 1", "beta 2"} {
			assert.ErrorContains(t, err, label+" ("+fleet.Servers()[i].Addr()+")")
		}
		_, err = c.Get(t.Context(), "k", highread.MissOnError())
		assert.Equal(t, highread.ErrMiss, err)
	})
}

func TestSilenceFromEveryCopyIsNoMissToANewClient(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, writer := memoryFleet(t)
		coreSet(t, writer.Client, "k", "v")
		for _, read := range []string{"Get", "GetMulti"} {
			c := fleet.NewClient()
			c.BlackHole()
			assert.ErrorIs(t, coreCalls(t.Context(), c.Client, "k")[read](), highread.ErrUnavailable, read)
		}
	})
}
