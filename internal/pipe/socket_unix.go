//go:build unix && !aix && (!linux || 386)

package pipe

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// A socket reads only once there is something to read. A lone caller's read then
// keeps its deadline, even if the user has made the socket blocking.
type socket struct {
	net.Conn
	raw      syscall.RawConn
	readable func(fd uintptr) bool
	failure  error // that readable met, which the kernel reports only once
}

// direct returns the best way to use a plain socket.
func direct(conn net.Conn) io.ReadWriter {
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return conn // whose first use will say why
	}
	s, first := &socket{Conn: conn, raw: raw}, make([]byte, 1)
	s.readable = func(fd uintptr) bool {
		for s.failure = syscall.EINTR; errors.Is(s.failure, syscall.EINTR); {
			_, _, s.failure = syscall.Recvfrom(int(fd), first, syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
		}
		return !errors.Is(s.failure, syscall.EAGAIN)
	}
	return s
}

func (s *socket) Read(p []byte) (int, error) {
	if err := s.raw.Read(s.readable); err != nil {
		return 0, err
	} else if s.failure != nil {
		return 0, s.failure
	}
	return s.Conn.Read(p)
}
