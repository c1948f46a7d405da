//go:build go1.25

package highreadtest_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience only has to turn a hang into a failure.
const patience = 20 * time.Second

// onEveryKind runs a test against in-process servers, on loopback and in memory, and against memcached.
func onEveryKind(t *testing.T, test func(*testing.T, *highreadtest.Fleet, *highreadtest.Client), opts ...highreadtest.Option) {
	opts = append(opts, highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))
	t.Run("in-process", func(t *testing.T) {
		fleet, client := highreadtest.New(t, opts...)
		require.False(t, fleet.Real())
		test(t, fleet, client)
	})
	t.Run("in memory", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			fleet, client := highreadtest.New(t, append(opts, highreadtest.InMemory())...)
			require.False(t, fleet.Real())
			test(t, fleet, client)
		})
	})
	t.Run("memcached", func(t *testing.T) {
		fleet, client := highreadtest.New(t, append(opts, highreadtest.Real())...)
		require.True(t, fleet.Real())
		test(t, fleet, client)
	})
}

// A spy is a test whose verdicts are recorded and not acted on.
type spy struct {
	testing.TB
	verdicts []string
}

func (s *spy) Errorf(format string, args ...any) {
	s.verdicts = append(s.verdicts, "error: "+fmt.Sprintf(format, args...))
}

func (s *spy) Fatal(args ...any) { s.stop("fatal: ", args) }

func (s *spy) Skip(args ...any) { s.stop("skip: ", args) }

func (s *spy) stop(verdict string, args []any) {
	s.verdicts = append(s.verdicts, verdict+fmt.Sprint(args...))
	runtime.Goexit()
}

func verdictsOf(t *testing.T, test func(testing.TB)) []string {
	s, done := &spy{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		test(s)
	}()
	<-done
	return s.verdicts
}

func TestAWriteLandsOnExactlyTheCopies(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		require.Len(t, fleet.Alpha(), 3)
		require.Len(t, fleet.Beta(), 4)
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))

		var holders []string
		for _, server := range fleet.Servers() {
			if _, found := server.Peek("app:key"); found {
				holders = append(holders, server.Addr())
			}
		}
		ids, err := client.Locate("key")
		require.NoError(t, err)
		var copies []string
		for i, server := range fleet.Copies("key") {
			assert.Equal(t, ids[i].Addr, server.Addr())
			copies = append(copies, server.Addr())
		}
		assert.Len(t, copies, 4)
		assert.ElementsMatch(t, copies, holders)
	}, highreadtest.Servers(3, 4), highreadtest.Configure(func(c *highread.Config) { c.Namespace = "app:" }))
}

func TestAnAddedServerRunsOutsideTheClusters(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		spare := fleet.AddServer()
		assert.Contains(t, spare.Command("stats settings"), "STAT item_size_max 2097152\r\n")
		assert.Same(t, spare, fleet.Servers()[4])

		config := fleet.Config()
		assert.Equal(t, []string{fleet.Alpha()[0].Addr(), fleet.Alpha()[1].Addr()}, config.Alpha)
		assert.Equal(t, []string{fleet.Beta()[0].Addr(), fleet.Beta()[1].Addr()}, config.Beta)
		assert.Equal(t, strings.HasPrefix(spare.Addr(), "127.0.0.1:"), config.Dial == nil, "only a fleet in memory needs a Dial")
	}, highreadtest.Args("-I", "2m"))
}

func TestAMissingMemcachedSkipsUnlessRequired(t *testing.T) {
	const missing = "highreadtest: memcached is not installed: it was not found in PATH"
	verdicts := func(opt highreadtest.Option) []string {
		return verdictsOf(t, func(t testing.TB) {
			fleet, _ := highreadtest.New(t, opt)
			assert.False(t, fleet.Real())
		})
	}
	t.Setenv("PATH", t.TempDir())
	t.Setenv("HIGHREAD_REQUIRE_MEMCACHED", "")
	_, err := highreadtest.Start(highreadtest.Real())
	assert.EqualError(t, err, missing)
	assert.Equal(t, []string{"skip: " + missing}, verdicts(highreadtest.Real()))
	assert.Empty(t, verdicts(highreadtest.RealIfInstalled()))

	t.Setenv("HIGHREAD_REQUIRE_MEMCACHED", "1")
	fatal := []string{"fatal: " + missing + ", and HIGHREAD_REQUIRE_MEMCACHED=1 requires it"}
	assert.Equal(t, fatal, verdicts(highreadtest.Real()))
	assert.Equal(t, fatal, verdicts(highreadtest.RealIfInstalled()))
}

func TestStartRefusesBadOptions(t *testing.T) {
	_, err := highreadtest.Start(highreadtest.Servers(-1, 2))
	assert.ErrorContains(t, err, "cannot run -1 and 2 servers")
	_, err = highreadtest.Start(highreadtest.Args("-vv"))
	assert.ErrorContains(t, err, "needs real memcached")
}

func TestAHarnessFailureFailsTheTestUntilItEnds(t *testing.T) {
	verdicts := verdictsOf(t, func(t testing.TB) {
		fleet, _ := highreadtest.New(t)
		fleet.Alpha()[0].Stat("bogus")
		assert.NoError(t, fleet.Close())
		fleet.Alpha()[0].Stat("pid")
	})
	require.Len(t, verdicts, 1)
	assert.Regexp(t, `^error: highreadtest: server .*: stat "bogus": the server has no such statistic$`, verdicts[0])
}

func TestCloseReturnsTheHarnessFailures(t *testing.T) {
	fleet, err := highreadtest.Start()
	require.NoError(t, err)
	servers := fleet.Servers()
	servers[0].Kill()
	servers[0].Command("version")
	servers[1].Freeze()
	servers[1].Peek("key")
	servers[2].Peek("key\r\nflush_all")
	assert.Zero(t, servers[2].Stat("cmd_flush"))
	assert.Empty(t, fleet.Copies(""))
	invalid := fleet.NewClient(func(c *highread.Config) { c.Beta = c.Alpha })
	assert.ErrorIs(t, invalid.Set(t.Context(), "key", nil, 0), highread.ErrClosed)

	err = fleet.Close()
	assert.ErrorContains(t, err, "is killed")
	assert.ErrorContains(t, err, "is frozen")
	assert.ErrorContains(t, err, "no stored key")
	assert.ErrorIs(t, err, highread.ErrInvalidKey)
	assert.ErrorIs(t, err, highread.ErrDuplicateServer)
	assert.Equal(t, err, fleet.Close())
}

func TestAClosedFleetStartsNothing(t *testing.T) {
	fleet, client := highreadtest.New(t)
	require.NoError(t, fleet.Close())

	fleet.Alpha()[0].Restart()
	assert.Empty(t, fleet.Alpha()[0].Command("version"))
	assert.Empty(t, fleet.AddServer().Command("version"))
	for _, c := range []*highreadtest.Client{client, fleet.NewClient()} {
		assert.ErrorIs(t, c.Set(t.Context(), "key", nil, 0), highread.ErrClosed)
	}
}
