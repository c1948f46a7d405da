//go:build !linux || race

package pipe

import (
	"io"
	"net"
)

// direct returns the quickest way to use a plain socket.
func direct(conn net.Conn) io.ReadWriter { return conn }
