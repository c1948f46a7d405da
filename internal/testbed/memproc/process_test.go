package memproc

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/internal/testbed/port"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// reserve returns an address for a memcached, or skips the test if there is none.
func reserve(t *testing.T) netip.AddrPort {
	if !Installed() && !Required() {
		t.Skip(ErrNotInstalled)
	}
	reservation, err := port.Reserve()
	require.NoError(t, err)
	t.Cleanup(reservation.Release)
	return reservation.Addr()
}

func TestAFailedStartQuotesMemcached(t *testing.T) {
	_, err := Start(reserve(t), "-I", "40m")
	assert.ErrorContains(t, err, "item size limit")
}

func TestAnotherServersAnswerIsNotReadiness(t *testing.T) {
	addr := reserve(t)
	first, err := Start(addr)
	require.NoError(t, err)
	defer first.Close()

	_, err = Start(addr)
	assert.ErrorContains(t, err, "exited")
}

func TestArgumentsCannotMoveOrDetachTheServer(t *testing.T) {
	for _, arg := range []string{"-l", "-p1", "--port=1", "--listen", "-U", "-s", "-d"} {
		assert.ErrorContains(t, checkArgs([]string{"-m", "8", arg}), "not allowed", arg)
	}
	assert.NoError(t, checkArgs([]string{"-m", "8", "--disable-cas", "-o", "modern"}))
}

func TestAMissingMemcachedIsNamed(t *testing.T) {
	addr := reserve(t)
	t.Setenv("PATH", t.TempDir())
	_, err := Start(addr)
	assert.ErrorIs(t, err, ErrNotInstalled)
	assert.False(t, Installed())
}
