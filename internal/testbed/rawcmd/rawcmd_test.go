package rawcmd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/memserver"
)

func start(t *testing.T, args ...string) Target {
	server, err := memserver.Start("127.0.0.1:0", args...)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	target, err := NewTarget(server.Addr(), args)
	require.NoError(t, err)
	return target
}

func TestAScriptLargerThanTheBuffersDoesNotDeadlock(t *testing.T) {
	const rounds = 40
	value := strings.Repeat("x", 500_000) + "\r\n"
	reply, err := start(t).Send(strings.Repeat("ms a 500000 q\r\n"+value+"mg a v\r\n", rounds))
	require.NoError(t, err)
	assert.Equal(t, rounds*len("VA 500000\r\n"+value), len(reply))
}

func TestATargetLogsInFromThePasswordFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "logins")
	require.NoError(t, os.WriteFile(file, []byte("ann:a:b\nbob:c\n"), 0o600))
	for _, args := range [][]string{{"-Y", file}, {"-Y" + file}} {
		reply, err := start(t, args...).Send("mn\r\n")
		require.NoError(t, err)
		assert.Equal(t, "MN\r\n", reply)
	}
}

func TestStatsReportsARefusal(t *testing.T) {
	_, err := start(t).Stats("stats bogus")
	assert.ErrorContains(t, err, "ERROR")
}
