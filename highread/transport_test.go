package highread_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/port"
)

func TestCommandsWorkOverEveryTransport(t *testing.T) {
	t.Parallel()
	fromFleet := func(t *testing.T, options ...highreadtest.Option) highread.Config {
		fleet, _ := socketFleet(t, options...)
		return fleet.Config()
	}
	for name, start := range map[string]func(*testing.T) highread.Config{
		"TCP": func(t *testing.T) highread.Config { return fromFleet(t) },
		"in-process": func(t *testing.T) highread.Config {
			fleet, _ := highreadtest.New(t, withNamespace("in-process:"))
			return fleet.Config()
		},
		"password": func(t *testing.T) highread.Config {
			config := fromFleet(t, corePasswordArgs(t))
			config.Username, config.Password = "user", "hunter2"
			return config
		},
		"net.Pipe": func(t *testing.T) highread.Config {
			config := fromFleet(t)
			config.Dial = coreServe(t, coreRelay)
			return config
		},
		"IPv6": func(t *testing.T) highread.Config {
			listener, err := net.Listen("tcp", "[::1]:0")
			if err != nil {
				t.Skip("there is no IPv6 loopback")
			}
			listener.Close()
			return coreFour(func() string { return coreMemcachedOn(t, "::1") })
		},
		"Unix": func(t *testing.T) highread.Config {
			return coreFour(func() string {
				path := filepath.Join(corePublicDir(t), "socket")
				coreMemcached(t, "unix", path, "-s", path)
				return "unix:" + path
			})
		},
		"TLS":        func(t *testing.T) highread.Config { return coreTLSFleet(t, false) },
		"mutual TLS": func(t *testing.T) highread.Config { return coreTLSFleet(t, true) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := coreClient(t, start(t))
			for name, run := range coreCommandSuite {
				t.Run(name, func(t *testing.T) { run(t, c, strings.ReplaceAll(name, " ", "-")) })
			}
			coreAssertNoPenalty(t, c)
		})
	}
}

func TestAMismatchInTLSIsExplained(t *testing.T) {
	t.Parallel()
	secured := coreTLSFleet(t, true)
	plain, _ := socketFleet(t, highreadtest.Servers(1, 0))
	for want, config := range map[string]highread.Config{
		"may want TLS":       {Alpha: secured.Alpha},
		"unknown authority":  {Alpha: secured.Alpha, TLS: &tls.Config{RootCAs: x509.NewCertPool()}},
		"client certificate": {Alpha: secured.Alpha, TLS: &tls.Config{RootCAs: secured.TLS.RootCAs}},
		"TLS handshake":      {Alpha: plain.Config().Alpha, TLS: secured.TLS, DialTimeout: 200 * time.Millisecond},
	} {
		err := coreGetErr(t, coreClient(t, config), "k")
		assert.ErrorIs(t, err, highread.ErrUnavailable)
		assert.ErrorContains(t, err, want)
	}
}

func TestEachServersCertificateIsCheckedAgainstItsOwnHost(t *testing.T) {
	t.Parallel()
	dns, roots := map[string]string{}, x509.NewCertPool()
	for _, host := range []string{"one.test", "two.test"} {
		cert := coreCertificate(t, host)
		roots.AddCert(cert.Leaf)
		dns[host+":11211"] = coreMemcachedOn(t, "127.0.0.1", coreTLSArgs(t, cert, false)...)
	}
	dns["three.test:11211"] = dns["one.test:11211"]
	for serverName, want := range map[string][]bool{"": {true, true, false}, "one.test": {true, false, true}} {
		c := coreClient(t, highread.Config{
			Alpha: []string{"one.test", "named=two.test", "three.test"},
			TLS:   &tls.Config{RootCAs: roots, ServerName: serverName},
			Dial: func(ctx context.Context, network, addr string) (net.Conn, error) {
				return coreDial(ctx, network, dns[addr])
			},
		})
		_, err := c.Version(t.Context())
		assert.ErrorContains(t, err, "certificate is valid for")
		for i, h := range c.Health() {
			assert.Equal(t, want[i], h.Up, "%v with ServerName %q", h.Server, serverName)
		}
	}
}

func TestAMissingOrWrongPasswordIsExplainedButNotShown(t *testing.T) {
	t.Parallel()
	fleet, anonymous := socketFleet(t, highreadtest.Servers(1, 0), corePasswordArgs(t))
	assert.ErrorContains(t, coreGetErr(t, anonymous.Client, "k"), "set a username and password")
	var log coreLog
	c := fleet.NewClient(func(c *highread.Config) {
		c.Username, c.Password, c.Logger = "user", "hunter3", slog.New(slog.NewTextHandler(&log, nil))
	})
	err := coreGetErr(t, c.Client, "k")
	require.ErrorContains(t, err, "refused the username and password")
	log.await(t, "authentication failed")
	assert.NotContains(t, err.Error()+log.String(), "hunter")
}

func TestThePasswordIsNotSentToAServerThatDoesNotAsk(t *testing.T) {
	virtually(t, func(t *testing.T) {
		var tap coreTap
		server, c := coreOneServer(t, tap.install, func(c *highread.Config) { c.Username, c.Password = "user", "hunter2" })
		coreSet(t, c.Client, "k", "v")
		_, sent := tap.take("hunter2", []*highreadtest.Server{server})
		assert.Zero(t, sent)
	})
}

// coreRelay joins conn to the server at addr until either closes.
func coreRelay(conn net.Conn, addr string) {
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, conn) // the client sees any failure
	}()
	_, _ = io.Copy(conn, server)
}

func coreFour(start func() string) highread.Config {
	return highread.Config{Alpha: []string{start(), start()}, Beta: []string{start(), start()}}
}

// corePublicDir returns a directory that memcached can use after it has given up root.
func corePublicDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "highread")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o777))
	return dir
}

func corePublicFile(t *testing.T, content []byte) string {
	path := filepath.Join(corePublicDir(t), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	require.NoError(t, os.Chmod(path, 0o644))
	return path
}

func corePasswordArgs(t *testing.T) highreadtest.Option {
	return highreadtest.Args("-Y", corePublicFile(t, []byte("user:hunter2\n")))
}

// coreRequire skips the test for want of something, unless memcached is required.
func coreRequire(t *testing.T, have bool, what string) {
	t.Helper()
	require.True(t, have || !memproc.Required(), "%s=1, but there is no %s", memproc.RequireEnv, what)
	if !have {
		t.Skip("there is no " + what)
	}
}

// coreMemcached runs memcached in a way that highreadtest does not offer, and
// returns once it listens on addr.
func coreMemcached(t *testing.T, network, addr string, args ...string) {
	t.Helper()
	coreRequire(t, memproc.Installed(), "memcached")
	if os.Geteuid() == 0 {
		args = append(args, "-u", "nobody")
	}
	cmd := exec.Command("memcached", append(args, "-U", "0", "-t", "1")...)
	var output coreLog
	cmd.Stderr = &output
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited
		if _ = cmd.Wait(); t.Failed() {
			t.Log(output.String())
		}
	})
	coreEventually(t, "memcached listens", func() bool {
		conn, err := coreDial(context.Background(), network, addr)
		return err == nil && conn.Close() == nil
	})
}

// coreMemcachedOn is coreMemcached on a free port of a loopback address, which it returns.
func coreMemcachedOn(t *testing.T, host string, args ...string) string {
	t.Helper()
	reserved, err := port.Reserve()
	require.NoError(t, err)
	t.Cleanup(reserved.Release)
	number := strconv.Itoa(int(reserved.Addr().Port()))
	addr := net.JoinHostPort(host, number)
	coreMemcached(t, "tcp", addr, append(args, "-l", host, "-p", number)...)
	return addr
}

// coreTLSArgs makes memcached present cert, and with mutual demand it of clients too.
func coreTLSArgs(t *testing.T, cert tls.Certificate, mutual bool) []string {
	t.Helper()
	help, _ := exec.Command("memcached", "-h").Output()
	coreRequire(t, bytes.Contains(help, []byte("--enable-ssl")), "memcached with TLS")
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	require.NoError(t, err)
	certFile := corePublicFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Leaf.Raw}))
	keyFile := corePublicFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	settings := "ssl_chain_cert=" + certFile + ",ssl_key=" + keyFile
	if mutual {
		settings += ",ssl_verify_mode=2,ssl_ca_cert=" + certFile
	}
	return []string{"-Z", "-o", settings}
}

func coreTLSFleet(t *testing.T, mutual bool) highread.Config {
	t.Helper()
	cert := coreCertificate(t, "cache.test")
	args := coreTLSArgs(t, cert, mutual)
	config := coreFour(func() string { return coreMemcachedOn(t, "127.0.0.1", args...) })
	config.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
	config.TLS.RootCAs.AddCert(cert.Leaf)
	if mutual {
		config.TLS.Certificates = []tls.Certificate{cert}
	}
	return config
}

// coreCertificate returns a self-signed certificate for host and for 127.0.0.1.
func coreCertificate(t *testing.T, host string) tls.Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		DNSNames: []string{host}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = host
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	leaf, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}
