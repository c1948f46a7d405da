package highreadtest

import (
	"crypto/tls"
	"net"
)

// A tlsListener secures the connections of an in-process server.
type tlsListener struct {
	net.Listener
	config *tls.Config
}

func (l tlsListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return abruptConn{tls.Server(conn, l.config)}, nil
}

// An abruptConn closes without TLS's last alert. A killed server sends none,
// and sending it could block.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }
