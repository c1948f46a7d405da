package discovery

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/highread-go/memcache/internal/address"
)

// ConfigEndpoint is a [Source] that sends "config get cluster" to the
// configuration endpoint of a managed service. Each query makes a connection
// of its own, and reads at most 256 KiB.
//
// Keys are placed by each node's host name and port, so they stay when only its
// IP address changes.
type ConfigEndpoint struct {
	// Addr is the endpoint's host or host:port. The default port is 11211.
	Addr string
	// Dial makes the connection. The default is a [net.Dialer].
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
	// TLS, if set, secures the connection. Unless it has a ServerName, the
	// certificate is checked against the host of Addr. The client needs its own
	// TLS setting for the nodes.
	TLS *tls.Config
}

// Servers returns a "host:port=ip:port" for each node, or whichever of the two
// the node has. With TLS it returns "host:port", because that is what a node's
// certificate is checked against.
func (e ConfigEndpoint) Servers(ctx context.Context) ([]string, error) {
	endpoints, err := address.Parser{MadeUpHosts: e.Dial != nil}.Parse(e.Addr)
	if err == nil && (len(endpoints) != 1 || endpoints[0].Network != "tcp") {
		err = errors.New("the address must be one host or host:port")
	}
	if err != nil {
		// Addr is not quoted here, in case it holds a password.
		return nil, fmt.Errorf("discovery: config endpoint: %w", err)
	}
	addr := endpoints[0].Addr
	return ask(ctx, "config endpoint "+addr, func(ctx context.Context) ([]address.Server, error) {
		nodes, err := e.query(ctx, addr)
		if err != nil {
			return nil, cmp.Or(ctx.Err(), err)
		}
		servers := make([]address.Server, len(nodes))
		for i, n := range nodes {
			host := cmp.Or(n.ip, n.host)
			if e.TLS != nil {
				host = cmp.Or(n.host, n.ip)
			}
			servers[i] = tcpServer(n.host, host, n.port)
		}
		return servers, nil
	})
}

func (e ConfigEndpoint) query(ctx context.Context, addr string) ([]node, error) {
	dial := e.Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	raw, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	defer raw.Close()
	// Closing interrupts any net.Conn, even one that has no deadlines.
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()

	conn := raw
	if e.TLS != nil {
		config := e.TLS.Clone()
		host, _, _ := net.SplitHostPort(addr) // it has been parsed
		config.ServerName = cmp.Or(config.ServerName, host)
		conn = tls.Client(raw, config)
	}
	if _, err := io.WriteString(conn, "config get cluster\r\n"); err != nil {
		return nil, err
	}
	return readNodes(conn)
}
