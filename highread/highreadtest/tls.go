package highreadtest

import (
	"crypto/tls"
	"net"
)

// secure makes an in-process server speak TLS.
func secure(listener net.Listener, config *tls.Config) net.Listener {
	return wrappingListener{listener, func(conn net.Conn) net.Conn { return abruptConn{tls.Server(conn, config)} }}
}

// An abruptConn closes without TLS's last alert. A killed server sends none,
// and sending it could block.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }
