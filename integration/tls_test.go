//go:build go1.25

package integration_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// tlsInsideDial hides TLS from the client, with package tls's default settings.
func tlsInsideDial(c *highread.Config) {
	shared := c.TLS
	c.TLS = nil
	wrapping(func(conn net.Conn, addr string) net.Conn {
		own := shared.Clone()
		own.ServerName, _, _ = net.SplitHostPort(addr)
		return tls.Client(conn, own)
	})(c)
}

func TestTLSCarriesConcurrentWritesOfEverySize(t *testing.T) {
	t.Parallel()
	sizes := []int{0, 1, 100, 700, 1000, 1200, 5000, 16_300, 16_384, 17_000, 70_000}
	for name, configure := range map[string]func(*highread.Config){"Config.TLS": func(*highread.Config) {}, "Config.Dial": tlsInsideDial} {
		drillCase(t, name, memcached, func(t *testing.T, f *fleet) {
			c := f.NewClient(configure) // records are smallest on a new connection
			together(32, func(caller int) {
				for round := range 4 {
					key, size := fmt.Sprint("key", caller), sizes[(caller+round*round)%len(sizes)]
					if caller == round {
						size = 1_000_000
					}
					value := bytes.Repeat([]byte{byte('a' + round)}, size)
					err := c.Set(ctx, key, value, 0)
					got, getErr := c.Get(ctx, key)
					if !assert.NoError(t, err) || !assert.NoError(t, getErr) || !assert.True(t, bytes.Equal(value, got)) {
						return
					}
				}
			})
			assertNoneBlamed(t, f, c.Health())
		}, highreadtest.TLS(), twoServers)
	}
}
