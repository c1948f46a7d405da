package pipe

import (
	"bytes"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func socketPair(t *testing.T) (near, far net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	near, err = net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	t.Cleanup(func() { near.Close() })
	far, err = listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { far.Close() })
	return near, far
}

func TestASocketMovesMoreThanTheKernelTakesAtOnce(t *testing.T) {
	near, far := socketPair(t)
	sent := bytes.Repeat([]byte("0123456789a"), 2<<20)
	go func() {
		defer near.Close()
		n, err := direct(near).Write(sent)
		assert.NoError(t, err)
		assert.Equal(t, len(sent), n)
	}()
	received, err := io.ReadAll(direct(far))
	require.NoError(t, err)
	assert.True(t, bytes.Equal(sent, received))
}

func TestASocketReportsDeadlinesAndFailures(t *testing.T) {
	near, far := socketPair(t)
	s, one := direct(near), make([]byte, 1)
	require.NoError(t, near.SetReadDeadline(time.Now().Add(time.Millisecond)))
	_, err := s.Read(one)
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)

	require.NoError(t, near.SetReadDeadline(time.Time{}))
	require.NoError(t, resetOnClose(far).Close())
	_, err = s.Read(one)
	require.ErrorContains(t, err, "reset")
	_, err = s.Write(one)
	require.Error(t, err)

	near.Close()
	_, err = s.Read(one)
	require.ErrorIs(t, err, net.ErrClosed)
}
