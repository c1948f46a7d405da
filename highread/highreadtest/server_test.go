//go:build go1.25

package highreadtest_test

import (
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

func onOneServer(t *testing.T, test func(*testing.T, *highreadtest.Server)) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		test(t, fleet.Alpha()[0])
	}, highreadtest.Servers(1, 1))
}

// dial connects as a client of the fleet would.
func dial(t *testing.T, fleet *highreadtest.Fleet, server *highreadtest.Server) (net.Conn, error) {
	if dial := fleet.Config().Dial; dial != nil {
		return dial(t.Context(), "tcp", server.Addr())
	}
	return net.Dial("tcp", server.Addr())
}

func holds(server *highreadtest.Server, key string) bool {
	_, found := server.Peek(key)
	return found
}

func TestRestartGivesANewEmptyServerFromAnyState(t *testing.T) {
	onOneServer(t, func(t *testing.T, server *highreadtest.Server) {
		for _, fault := range []func(){server.Thaw, server.Freeze, server.Kill} {
			assert.Regexp(t, "^HD c[12]\r\n$", server.Command("ms key 1 c\r\nx"), "each run counts CAS afresh, from 2 in later versions")
			pid := server.Stat("pid")
			fault()
			fault()
			server.Restart()
			assert.False(t, holds(server, "key"))
			assert.NotEqual(t, pid, server.Stat("pid"))
		}
	})
}

func TestAKilledServerRefusesDialsAndHoldsNothing(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		server := fleet.Alpha()[0]
		server.Command("ms key 1\r\nx")
		server.Kill()
		server.Freeze()
		server.Thaw()
		_, err := dial(t, fleet, server)
		assert.ErrorContains(t, err, "refused")
		assert.False(t, holds(server, "key"))
	})
}

func TestAFrozenServerKeepsItsItemsAndRunsRequestsLate(t *testing.T) {
	onEveryKind(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highreadtest.Client) {
		server := fleet.Alpha()[0]
		server.Command("ms early 1\r\nx")
		server.Freeze()
		conn, err := dial(t, fleet, server)
		require.NoError(t, err)
		_, err = io.WriteString(conn, "ms late 1\r\nx\r\n")
		require.NoError(t, err)
		require.NoError(t, conn.SetReadDeadline(time.Now().Add(30*time.Millisecond)))
		_, err = conn.Read(make([]byte, 1))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		conn.Close()

		server.Thaw()
		assert.True(t, holds(server, "early"))
		assert.Eventually(t, func() bool { return holds(server, "late") }, patience, time.Millisecond)
	})
}

func TestPeekReturnsTheExactBytesAndLeavesNoTrace(t *testing.T) {
	onOneServer(t, func(t *testing.T, server *highreadtest.Server) {
		require.Equal(t, "HD\r\nHD\r\n", server.Command("ms empty 0\r\n\r\nms lines 4\r\nEN\r\n\r\n"))
		for key, want := range map[string]string{"empty": "", "lines": "EN\r\n"} {
			value, found := server.Peek(key)
			assert.True(t, found)
			assert.Equal(t, want, string(value))
			assert.Equal(t, "HD h0\r\n", server.Command("mg "+key+" h"))
		}
		assert.EqualValues(t, 2, server.Stat("curr_items"))
	})
}

func TestFaultsMayRace(t *testing.T) {
	onOneServer(t, func(t *testing.T, server *highreadtest.Server) {
		var group sync.WaitGroup
		for _, fault := range []func(){server.Kill, server.Restart, server.Freeze, server.Thaw} {
			group.Go(func() {
				for range 10 {
					fault()
				}
			})
		}
		group.Wait()
		server.Restart()
		assert.Equal(t, "MN\r\n", server.Command("mn"))
	})
}
