//go:build go1.25

package integration_test

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/cert"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

type embedding struct{ net.Conn }

var (
	embedded = wrapping(func(conn net.Conn, _ string) net.Conn { return embedding{conn} })
	nested   = wrapping(func(conn net.Conn, _ string) net.Conn { return &struct{ embedding }{embedding{embedding{conn}}} })
	hidden   = wrapping(func(conn net.Conn, _ string) net.Conn {
		type private interface{ net.Conn }
		return struct{ private }{conn}
	})
)

// A transport is a way to connect, as edits of a configuration.
type transport struct {
	secure bool
	edits  []func(*highread.Config)
}

func over(secure bool, edits ...func(*highread.Config)) transport { return transport{secure, edits} }

func (tr transport) options(options ...highreadtest.Option) []highreadtest.Option {
	if tr.secure {
		return append(options, highreadtest.TLS())
	}
	return options
}

var transports = map[string]transport{
	"plain":                     over(false),
	"a wrapper":                 over(false, embedded),
	"nested wrappers":           over(false, nested),
	"TLS":                       over(true),
	"TLS between two wrappers":  over(true, embedded, tlsInsideDial, embedded),
	"TLS made by the user Dial": over(true, tlsInsideDial),
}

func TestAWriteThatWasGivenUpIsNotDeliveredLater(t *testing.T) {
	t.Parallel()
	certificate, err := cert.New()
	require.NoError(t, err)
	giveUp := func(t *testing.T, tr transport, exit bool) {
		var (
			network memnet.Network
			log     logbook
			exited  atomic.Bool
		)
		sockets := make(chan net.Conn, 64)
		config := highread.Config{Alpha: []string{"localhost:1"}, Dial: func(ctx context.Context, _, addr string) (net.Conn, error) {
			conn, err := network.Host("client").Dial(ctx, "tcp", addr)
			if err != nil || exited.Load() {
				return nil, net.ErrClosed
			}
			sockets <- conn
			return conn, nil
		}}
		listener, err := network.Listen("localhost:1")
		require.NoError(t, err)
		if tr.secure {
			listener, config.TLS = tls.NewListener(listener, certificate.Server()), certificate.Client()
		}
		process, err := memserver.Serve(listener)
		require.NoError(t, err)
		defer process.Close()
		c := connect(t, config, append(tr.edits, log.install)...)
		require.NoError(t, c.Set(ctx, "first", nil, 0))

		network.SetLink("client", "localhost", memnet.Link{Drop: true})
		require.NoError(t, c.Set(ctx, "late", nil, 0, highread.Async()))
		synctest.Wait()
		if exit { // the kernel closes each socket as it finds it
			exited.Store(true)
			for len(sockets) > 0 {
				(<-sockets).Close()
			}
		}
		time.Sleep(time.Minute)
		network.SetLink("client", "localhost", memnet.Link{})
		time.Sleep(time.Second)
		assert.False(t, slices.ContainsFunc(process.Items(), func(it memserver.Item) bool { return it.Key == "late" }))
		assert.Zero(t, log.count("no socket"))
	}
	for name, tr := range transports {
		t.Run(name+"/timeout", func(t *testing.T) { synctest.Test(t, func(t *testing.T) { giveUp(t, tr, false) }) })
		t.Run(name+"/exit", func(t *testing.T) { synctest.Test(t, func(t *testing.T) { giveUp(t, tr, true) }) })
	}
}

func TestAConnectionThatHidesItsSocketIsWarnedOfOnce(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		var log logbook
		c := connect(t, f.Config(), hidden, log.install)
		for range 2 {
			require.NoError(t, c.Set(ctx, "k", nil, 0))
			c.ResetConnections()
		}
		synctest.Wait()
		assert.Equal(t, 1, log.count("no socket"))
	})
}

func TestCloseDeliversAcceptedWritesBeforeItResetsItsConnections(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		c, keys, value := connect(t, f.Config()), named("key", 40), strings.Repeat("v", 100_000)
		for _, key := range keys {
			require.NoError(t, c.Set(ctx, key, []byte(value), 0, highread.Async()))
		}
		require.NoError(t, c.Close())
		assert.Equal(t, len(keys), count(t, f.NewClient(), keys, value))
	}, twoServers)
}
