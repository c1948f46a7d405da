package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/cert"
	"github.com/highread-go/memcache/internal/testbed/fakedns"
)

// serving runs the sidecar until the test ends, and returns the first so many addresses that it logs.
func serving(t *testing.T, sh shell, n int, args ...string) (addresses []string) {
	ctx, stop := context.WithCancel(context.Background())
	listening, ended := make(chan struct{}), make(chan outcome, 1)
	var once sync.Once
	sh.onOutput = func(log string) {
		if found := regexp.MustCompile(`listening"? address=(\S+)`).FindAllStringSubmatch(log, -1); len(found) == n {
			once.Do(func() {
				for _, match := range found {
					addresses = append(addresses, match[1])
				}
				close(listening)
			})
		}
	}
	go func() { ended <- sh.run(ctx, append([]string{"serve"}, args...)...) }()
	select {
	case <-listening:
	case got := <-ended:
		stop()
		t.Fatalf("it did not start: %+v", got)
	}
	t.Cleanup(func() {
		stop()
		got := <-ended
		assert.Equal(t, exitOK, got.code, got.err)
		assert.NotContains(t, got.err, "sesame")
	})
	return addresses
}

// converse returns all that is said in reply to some commands.
func converse(conn net.Conn, commands string) string {
	defer conn.Close()
	fmt.Fprint(conn, commands, "quit\r\n")
	replies, _ := io.ReadAll(conn) // what is missing shows a failure
	return string(replies)
}

func fileWith(t *testing.T, text []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, text, 0o600))
	return path
}

func TestServeTakesOverAnAbandonedSocketButNoOtherFile(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	dir, err := os.MkdirTemp("", "hr") // a socket's path must be short
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	path := filepath.Join(dir, "socket")
	abandoned, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	abandoned.SetUnlinkOnClose(false)
	abandoned.Close()

	serving(t, sh, 1, "--listen", path)
	for _, taken := range []string{path, fileWith(t, nil)} {
		assert.Equal(t, exitFailure, sh.run(t.Context(), "serve", "--listen", taken).code)
		assert.FileExists(t, taken)
	}
	conn, err := net.Dial("unix", path)
	require.NoError(t, err)
	assert.Equal(t, "STORED\r\nCLIENT_ERROR flush_all not allowed\r\n", converse(conn, "set k 0 0 1\r\nv\r\nflush_all\r\n"))
	value, err := client.Get(t.Context(), "k")
	require.NoError(t, err)
	assert.Equal(t, "v", string(value))
}

func TestServeAndItsStatusPageAskForTheSameCredentials(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	certificate, err := cert.New()
	require.NoError(t, err)
	pem := fileWith(t, certificate.PEM())
	addresses := serving(t, sh, 2, "--listen=127.0.0.1:0", "--status-page=127.0.0.1:0",
		"--listen-cert", pem, "--listen-key", pem, "--listen-client-ca", pem, "--listen-logins", fileWith(t, []byte("ann:sesame\r\n")))
	page, sidecar := addresses[0], addresses[1]
	known := certificate.Client()
	known.Certificates = certificate.Server().Certificates
	ask := func(address string, config *tls.Config, text string) string {
		conn, err := tls.Dial("tcp", address, config)
		require.NoError(t, err)
		return converse(conn, text)
	}
	const login, get, basic = "set a 0 0 10\r\nann sesame\r\n", "GET / HTTP/1.0\r\n", "Authorization: Basic YW5uOnNlc2FtZQ==\r\n"
	assert.Equal(t, "STORED\r\nEND\r\n", ask(sidecar, known, login+"get k\r\n"))
	assert.Contains(t, ask(page, known, get+basic+"\r\n"), "200 OK")
	assert.Contains(t, ask(page, known, get+"\r\n"), http.StatusText(http.StatusUnauthorized))
	assert.Empty(t, ask(sidecar, certificate.Client(), login), "it has no certificate")
	assert.Empty(t, ask(page, certificate.Client(), get+basic+"\r\n"))
}

// Nothing is opened here: resolve only decides.
func TestOnlyLoopbackAndSocketsNeedNoCredentials(t *testing.T) {
	for allowed, flagSets := range map[bool][]listenFlags{
		false: {{}, {ListenCert: "c"}, {ListenLogins: "l"}},
		true:  {{ListenCert: "c", ListenLogins: "l"}, {ListenCert: "c", ListenClientCA: "ca"}, {ListenInsecure: true}},
	} {
		for _, flags := range flagSets {
			for address, local := range map[string]bool{"127.0.0.1:1": true, "[::1]:1": true, "/run/s": true, "unix:s": true, ":1": false, "0.0.0.0:1": false, "192.0.2.1:1": false} {
				_, err := flags.resolve(address)
				assert.Equal(t, allowed || local, err == nil, "%s with %+v: %v", address, flags, err)
			}
		}
	}
}

func TestServeNamesWhatIsWrongWithItsFlags(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	for flag, cause := range map[string]string{
		"--listen=11211": "host:port", "--status-page=nowhere": "host:port", "--listen-key=key": "--listen-cert", "--listen-logins=" + fileWith(t, []byte("sesame")): "line 1",
		"--max-connections=0": "at least 1", "--max-value-mib=100": "four times", "--prefer=gamma": "gamma", "--discover-beta=srv:x": "not both",
	} {
		got := sh.run(t.Context(), "serve", "--listen=127.0.0.1:0", flag)
		assert.Equal(t, exitUsage, got.code, flag)
		assert.Contains(t, got.err, cause)
		assert.NotContains(t, got.err, "sesame")
	}
	for _, source := range []string{"host", "dns:", "dns:host:port", "ldap:host"} {
		_, err := parseSource(source, nil)
		assert.ErrorContains(t, err, "srv:NAME")
	}
}

func TestServeFindsItsServersAtAnEndpoint(t *testing.T) {
	t.Parallel()
	fleet, client, _ := startFleet(t)
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	nodes := "1\n"
	for _, server := range fleet.Alpha() {
		nodes += "|" + strings.Replace(server.Addr(), ":", "|", 1) + " "
	}
	nodes = strings.TrimSpace(nodes) + "\n"
	endpoint, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { endpoint.Close() })
	go func() {
		for conn, err := endpoint.Accept(); err == nil; conn, err = endpoint.Accept() {
			_, _ = bufio.NewReader(conn).ReadString('\n')
			fmt.Fprintf(conn, "CONFIG cluster 0 %d\r\n%s\r\nEND\r\n", len(nodes), nodes)
			conn.Close()
		}
	}()
	sh := shell{flags: []string{"--namespace=app:", "--timeout=5m", "--beta", strings.Join(fleet.Config().Beta, ",")}}
	conn, err := net.Dial("tcp", serving(t, sh, 1, "--listen=127.0.0.1:0", "--discover-alpha=endpoint:"+endpoint.Addr().String())[0])
	require.NoError(t, err)
	assert.Equal(t, "DELETED\r\n", converse(conn, "delete k\r\n"))
	for _, server := range fleet.Alpha() {
		value, _ := server.Peek("app:k")
		assert.Empty(t, value)
	}
}

// It replaces the process's resolver, so it is not parallel.
func TestServeFindsItsServersInDNS(t *testing.T) {
	fleet, _, _ := startFleet(t)
	portOf := func(address string) uint16 { return netip.MustParseAddrPort(address).Port() }
	zone := fakedns.Zone{IPs: []string{"127.0.0.1"}}
	for _, server := range fleet.Beta() {
		zone.SRV = append(zone.SRV, net.SRV{Target: "beta.test.", Port: portOf(server.Addr())})
	}
	system := net.DefaultResolver
	net.DefaultResolver = fakedns.Start(t, zone)
	t.Cleanup(func() { net.DefaultResolver = system })

	sh, alpha := shell{flags: []string{"--namespace=dns:", "--timeout=5m"}}, fleet.Alpha()[0]
	conn, err := net.Dial("tcp", serving(t, sh, 1, "--listen=127.0.0.1:0",
		fmt.Sprint("--discover-alpha=dns:alpha.test.:", portOf(alpha.Addr())), "--discover-beta=srv:_memcache._tcp.beta.test.")[0])
	require.NoError(t, err)
	assert.Equal(t, "STORED\r\n", converse(conn, "set k 0 0 1\r\nv\r\n"))
	for _, server := range append(fleet.Beta(), alpha) {
		value, _ := server.Peek("dns:k")
		assert.EqualValues(t, "v", value)
	}
}

// It reads a setting of the process, so it is not parallel.
func TestServeCollectsGarbageBeforeItDoublesTheBuffers(t *testing.T) {
	t.Setenv("GOMEMLIMIT", "")
	_, _, sh := startFleet(t)
	serving(t, sh, 1, "--listen=127.0.0.1:0")
	assert.EqualValues(t, 320<<20, debug.SetMemoryLimit(-1))
}
