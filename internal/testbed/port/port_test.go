package port

import (
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func reserve(t *testing.T) string {
	r, err := Reserve()
	require.NoError(t, err)
	t.Cleanup(r.Release)
	return r.Addr().String()
}

func TestAServerCanComeAndGo(t *testing.T) {
	addr := reserve(t)
	for range 2 {
		_, err := net.Dial("tcp", addr)
		require.Error(t, err)

		listener, err := net.Listen("tcp", addr)
		require.NoError(t, err)
		conn, err := net.Dial("tcp", addr)
		require.NoError(t, err)
		listener.Close()
		conn.Close()
	}
}

func TestAReservedPortIsNotHandedOutAgain(t *testing.T) {
	// Enough that picking at random would collide many times over.
	taken := make(map[string]bool)
	for range 200 {
		taken[reserve(t)] = true
	}
	assert.Len(t, taken, 200)
	for range 1000 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		listener.Close()
		require.False(t, taken[listener.Addr().String()])
	}
}
