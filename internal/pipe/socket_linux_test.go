//go:build !race

package pipe

import (
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASocketThatWasLeftBlockingNoLongerIs(t *testing.T) {
	near, _ := socketPair(t)
	raw, err := near.(*net.TCPConn).SyscallConn()
	require.NoError(t, err)
	require.NoError(t, raw.Control(func(fd uintptr) {
		assert.NoError(t, syscall.SetNonblock(int(fd), false))
		direct(near)
		flags, _, errno := syscall.Syscall(syscall.SYS_FCNTL, fd, syscall.F_GETFL, 0)
		assert.Zero(t, errno)
		assert.NotZero(t, flags&syscall.O_NONBLOCK)
	}))
}

func TestASocketLingersUntilBytesCome(t *testing.T) {
	near, far := socketPair(t)
	s, ok := direct(near).(lingerer)
	require.True(t, ok)
	assert.False(t, s.linger(lingerFor))
	_, err := far.Write([]byte("x"))
	require.NoError(t, err)
	require.Eventually(t, func() bool { return s.linger(lingerFor) }, time.Minute, time.Millisecond)
	near.Close()
	assert.False(t, s.linger(lingerFor))
}
