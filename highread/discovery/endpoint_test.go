//go:build go1.25

package discovery_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// patience only has to turn a hang into a failure.
const patience = 10 * time.Second

func addrPort(server *highreadtest.Server) netip.AddrPort {
	return netip.MustParseAddrPort(server.Addr())
}

func configReply(nodes string) string {
	body := "12\n" + nodes + "\n"
	return fmt.Sprintf("CONFIG cluster 0 %d\r\n%s\r\nEND\r\n", len(body), body)
}

// startEndpoint answers "config get cluster" with reply. Like a real endpoint
// it then stays connected, unless the reply lacks its END.
func startEndpoint(t *testing.T, secure *tls.Config, reply func() string) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	var serving sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			if line, err := bufio.NewReader(conn).ReadString('\n'); err == nil {
				assert.Equal(t, "config get cluster\r\n", line)
				text := reply()
				if _, err := io.WriteString(conn, text); err == nil && strings.HasSuffix(text, "END\r\n") {
					_, _ = io.Copy(io.Discard, conn)
				}
			}
			_ = conn.Close()
		}
	})
	return listener.Addr().String()
}

func askEndpoint(t *testing.T, reply string) ([]string, error) {
	addr := startEndpoint(t, nil, func() string { return reply })
	return discovery.ConfigEndpoint{Addr: addr}.Servers(t.Context())
}

func TestConfigEndpointReadsAnyLineEnds(t *testing.T) {
	const nodes = "b.test|127.0.0.3|7 a.test|127.0.0.2|7"
	for name, reply := range map[string]string{
		"mixed":           configReply(nodes),
		"CRLF":            "CONFIG cluster 0 43\r\n12\r\n" + nodes + "\r\n\r\nEND\r\n",
		"LF":              "CONFIG cluster 0 41\n12\n" + nodes + "\nEND\n",
		"LF CR":           "CONFIG cluster 0 41\r\n12\n" + nodes + " \n\rEND\r\n",
		"a wrong length":  "CONFIG cluster 0 999\r\n12\n" + nodes + "\r\nEND\r\n",
		"no end to 'END'": "CONFIG cluster 0 41\r\n12\n" + nodes + "\n\r\nEND",
	} {
		t.Run(name, func(t *testing.T) {
			servers, err := askEndpoint(t, reply)
			require.NoError(t, err)
			assert.Equal(t, []string{"a.test:7=127.0.0.2:7", "b.test:7=127.0.0.3:7"}, servers)
		})
	}
}

func TestConfigEndpointUsesWhicheverOfHostAndIPANodeHas(t *testing.T) {
	servers, err := askEndpoint(t, configReply("A.test.||7 |127.0.0.2|7 127.0.0.3|127.0.0.3|7 b.test|::1|7"))
	require.NoError(t, err)
	assert.Equal(t, []string{"127.0.0.2:7", "127.0.0.3:7", "a.test:7", "b.test:7=[::1]:7"}, servers)
}

func TestOneBadNodeSpoilsTheWholeReply(t *testing.T) {
	for _, bad := range []string{
		"b.test,c.test||7", "/no/such.sock||7", "unix:/no/such.sock||7", "x=b.test||7", "b.test:7||9", "b..test||7", ".||7",
		"b\x00.test||7", "\u212a.test||7", strings.Repeat("b", 254) + "||7",
		"b.test|/no/such.sock|7", "b.test|::1%x],/no/such.sock,[::1|7", "::1%x,c.test||7", "b.test|0.0.0.0|7", "b.test|c.test|7",
		"b.test||7,c.test", "b.test||7:9", "b.test||0", "b.test||65536", "b.test||", "||7", "b.test|7", "b.test||7|8",
	} {
		servers, err := askEndpoint(t, configReply("a.test|127.0.0.2|7 "+bad))
		assert.ErrorContains(t, err, "bad node", "%q", bad)
		assert.Nil(t, servers)
	}
}

func TestConfigEndpointSaysWhatIsWrongWithAReply(t *testing.T) {
	for _, c := range []struct{ reply, want string }{
		{"", "cut short"},
		{"CONFIG cluster 0 30\r\n12\na.test||7 b.test||11", "cut short"},
		{"CONFIG cluster 0 30\r\n12\na.test||7\n\r\n", "cut short"},
		{configReply(strings.Repeat("a.test||7 ", 30_000)), "over 256 KiB"},
		{configReply(strings.Repeat("\n", 300_000) + "a.test||7"), "over 256 KiB"},
		{"END\r\n", "lists no server"},
		{"CONFIG cluster 0 0\r\n\r\nEND\r\n", "lists no server"},
		{configReply(""), "lists no server"},
		{"CONFIG cluster 0 10\r\na.test||7\n\r\nEND\r\n", "want a version"},
		{configReply("a.test||7\nb.test||7"), "want END"},
	} {
		servers, err := askEndpoint(t, c.reply)
		assert.ErrorContains(t, err, c.want, "%.60q", c.reply)
		assert.Nil(t, servers)
	}
}

func TestPlainMemcachedIsNotAConfigEndpoint(t *testing.T) {
	fleet, _ := highreadtest.New(t, highreadtest.Servers(1, 0), highreadtest.RealIfInstalled())
	_, err := discovery.ConfigEndpoint{Addr: fleet.Alpha()[0].Addr()}.Servers(t.Context())
	assert.ErrorContains(t, err, `not a configuration endpoint: it answered "ERROR"`)
}

func TestConfigEndpointRefusesABadAddressWithoutDialling(t *testing.T) {
	for _, addr := range []string{"", "a.test,b.test", "/no/such.sock", "user:secret@a.test"} {
		_, err := discovery.ConfigEndpoint{Addr: addr, Dial: func(context.Context, string, string) (net.Conn, error) {
			t.Errorf("dialled %q", addr)
			return nil, net.ErrClosed
		}}.Servers(t.Context())
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestASilentEndpointIsGivenUpOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := discovery.ConfigEndpoint{Addr: "cfg.test", Dial: func(_ context.Context, _, addr string) (net.Conn, error) {
			assert.Equal(t, "cfg.test:11211", addr)
			ours, theirs := net.Pipe()
			go func() { _, _ = io.Copy(io.Discard, theirs) }()
			return ours, nil
		}}
		_, err := source.Servers(t.Context())
		require.ErrorIs(t, err, context.DeadlineExceeded)

		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err = source.Servers(ctx)
		require.ErrorIs(t, err, context.Canceled)
	})
}

func TestWithTLSTheEndpointIsVerifiedAndNodesAreDialledByName(t *testing.T) {
	// httptest is here for its certificate, which covers 127.0.0.1.
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	addr := startEndpoint(t, &tls.Config{Certificates: donor.TLS.Certificates}, func() string { return configReply("a.test|127.0.0.2|7") })

	config := &tls.Config{RootCAs: roots}
	servers, err := discovery.ConfigEndpoint{Addr: addr, TLS: config}.Servers(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []string{"a.test:7"}, servers)
	assert.Empty(t, config.ServerName, "the caller's configuration is not changed")

	_, err = discovery.ConfigEndpoint{Addr: addr, TLS: &tls.Config{RootCAs: roots, ServerName: "other.test"}}.Servers(t.Context())
	assert.ErrorAs(t, err, new(x509.HostnameError))
}

func TestANodeKeepsItsKeysWhenOnlyItsIPChanges(t *testing.T) {
	placement := func(nodes string) (names []string) {
		servers, err := askEndpoint(t, configReply(nodes))
		require.NoError(t, err)
		client := idleClient(t, highread.Config{Alpha: servers})
		for i := range 100 {
			copies, err := client.Locate(fmt.Sprint("key", i))
			require.NoError(t, err)
			names = append(names, copies[0].Name, copies[1].Name)
		}
		return names
	}
	assert.Equal(t,
		placement("a.test|127.0.0.2|7 b.test|127.0.0.3|7 c.test|127.0.0.4|7"),
		placement("c.test|127.0.0.4|7 b.test|127.0.0.9|7 a.test|127.0.0.2|7"))
}
