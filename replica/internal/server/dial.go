package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
)

// reach returns the options for connecting to a server.
func reach(o *model.Options, config cluster.Server) pipe.Options {
	return pipe.Options{
		Dial:        func(ctx context.Context) (net.Conn, error) { return o.Dial(ctx, config.Network, config.Addr) },
		TLS:         tlsFor(o.TLS, config),
		Username:    o.Username,
		Password:    o.Password,
		Prefix:      o.Keys.Namespace,
		Timeout:     o.Timeout,
		DialTimeout: o.DialTimeout,
	}
}

// tlsFor returns a configuration that checks this server's own host name.
func tlsFor(shared *tls.Config, config cluster.Server) *tls.Config {
	if shared == nil || shared.ServerName != "" {
		return shared
	}
	own := shared.Clone()
	own.ServerName, _, _ = net.SplitHostPort(config.Addr) // a socket has none
	return own
}

// Raw sends one line to a server, up or down, on a connection of its own.
func Raw(ctx context.Context, e *env.Env, to model.Member, line string) ([]byte, error) {
	ctx, cancel := e.Bind(ctx)
	defer cancel()
	options := reach(&e.Options, to.Server)
	wire, err := pipe.Open(ctx, &options)
	if err != nil {
		return nil, fmt.Errorf("%v: %w", to.ID, err)
	}
	defer wire.Close()
	reply, err := wire.Raw(ctx, line)
	if err != nil {
		return reply, fmt.Errorf("%v: %w", to.ID, err)
	}
	return reply, nil
}
