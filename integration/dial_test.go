//go:build go1.25

package integration_test

import (
	"bytes"
	"context"
	"net"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

func dialOf(c *highread.Config) dialFunc {
	if c.Dial == nil {
		return new(net.Dialer).DialContext
	}
	return c.Dial
}

// wrapping passes every connection of a client through wrap.
func wrapping(wrap func(conn net.Conn, addr string) net.Conn) func(*highread.Config) {
	return func(c *highread.Config) {
		dial := dialOf(c)
		c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return wrap(conn, addr), nil
		}
	}
}

// wrappingSome passes the connections to some servers through wrap.
func wrappingSome(servers []*server, wrap func(net.Conn) net.Conn) func(*highread.Config) {
	return wrapping(func(conn net.Conn, addr string) net.Conn {
		if slices.ContainsFunc(servers, func(s *server) bool { return s.Addr() == addr }) {
			return wrap(conn)
		}
		return conn
	})
}

// writeHook lets a drill see, change or refuse what is written.
type writeHook struct {
	net.Conn
	edit func([]byte) ([]byte, error)
}

func (c writeHook) Write(p []byte) (int, error) {
	edited, err := c.edit(p)
	if err == nil {
		_, err = c.Conn.Write(edited)
	}
	return len(p), err
}

// replyHook replaces some text in what is read by text of the same length.
type replyHook struct {
	net.Conn
	old, new string
}

func (c replyHook) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	copy(p, bytes.ReplaceAll(p[:n], []byte(c.old), []byte(c.new)))
	return n, err
}

// connect returns a client whose connections are just what its Dial returns, which a fleet's own are not.
func connect(t *testing.T, config highread.Config, configure ...func(*highread.Config)) *highread.Client {
	for _, edit := range configure {
		edit(&config)
	}
	c, err := highread.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}
