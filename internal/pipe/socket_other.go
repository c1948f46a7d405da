//go:build !unix || aix

package pipe

import (
	"io"
	"net"
)

// direct returns the best way to use a plain socket.
func direct(conn net.Conn) io.ReadWriter { return conn }
