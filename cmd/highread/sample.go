package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
)

// A sample ends at whichever of these it reaches first.
const (
	sampleItems = 10_000
	sampleTime  = 10 * time.Second
)

var errSampleFull = errors.New("the sample is full")

// sampleKeys calls visit with the first keys that the servers in use list, in
// every namespace. A client cannot do this: it sees only its own namespace, and
// takes in a whole listing before it uses any.
func (f *fleetFlags) sampleKeys(ctx context.Context, visit func(key string)) (failure error) {
	ctx, cancel := context.WithTimeout(ctx, sampleTime)
	defer cancel()
	left := sampleItems
	take := func(entries []meta.Entry) error {
		for _, entry := range entries {
			visit(entry.Key)
			if left--; left == 0 {
				return errSampleFull
			}
		}
		return nil
	}
	alpha, beta := f.clusters()
	for _, c := range []clusterFlags{alpha, beta} {
		if c.use == highread.ClusterOff {
			continue
		}
		servers, err := cluster.Parse(c.list)
		if err != nil {
			return err
		}
		for _, server := range servers {
			if err := listKeys(ctx, wireOptions(&f.config, server), take); errors.Is(err, errSampleFull) {
				return nil
			} else if err != nil && failure == nil {
				failure = fmt.Errorf("%s: %w", server.Addr, err)
			}
		}
	}
	return failure
}

func wireOptions(config *highread.Config, server cluster.Server) *pipe.Options {
	secure := config.TLS.Clone()
	if secure != nil && secure.ServerName == "" {
		secure.ServerName, _, _ = net.SplitHostPort(server.Addr) // a socket has none
	}
	timeout := cmp.Or(config.Timeout, sampleTime)
	return &pipe.Options{
		Dial: func(ctx context.Context) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, server.Network, server.Addr)
		},
		TLS: secure, Username: config.Username, Password: config.Password, Timeout: timeout, DialTimeout: timeout,
	}
}

// listKeys waits for its turn, because asking for a listing while another is
// being sent can block one of the server's threads.
func listKeys(ctx context.Context, options *pipe.Options, visit func([]meta.Entry) error) error {
	wire, err := pipe.Open(ctx, options)
	if err != nil {
		return err
	}
	defer wire.Close()
	for {
		connections, err := wire.Raw(ctx, "stats conns")
		if err != nil {
			return err
		}
		if !bytes.Contains(connections, []byte("conn_watch")) || !crawling(ctx, wire) {
			if err := wire.Dump(ctx, visit); !errors.Is(err, meta.ErrDumpBusy) {
				return err
			}
		}
		if err := clock.Sleep(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
}

// crawling tells a listing from a "watch" command, whose connection looks the same.
func crawling(ctx context.Context, wire *pipe.Wire) bool {
	reply, err := wire.Ask(ctx, "stats")
	return err == nil && reply.Stats["lru_crawler_running"] == "1"
}
