package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

func writeFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestEnvironmentDescribesTheFleetAndFlagsOverrideIt(t *testing.T) {
	fleet, _, _ := startFleet(t)
	t.Setenv("HIGHREAD_ALPHA", strings.Join(fleet.Config().Alpha, ","))
	t.Setenv("HIGHREAD_BETA", strings.Join(fleet.Config().Beta, ","))
	t.Setenv("HIGHREAD_BETA_TYPE", "off")
	t.Setenv("HIGHREAD_NAMESPACE", "env:")
	t.Setenv("HIGHREAD_TIMEOUT", "5m")
	require.Equal(t, outcome{}, shell{}.run(t.Context(), "set", "k", "v"))
	require.Equal(t, outcome{}, shell{}.run(t.Context(), "set", "k", "v", "--namespace=flag:", "--alpha", fleet.Alpha()[1].Addr()))

	var holders []string
	for _, s := range fleet.Servers() {
		for _, key := range []string{"env:k", "flag:k"} {
			if _, found := s.Peek(key); found {
				holders = append(holders, s.Addr()+" "+key)
			}
		}
	}
	first, second := fleet.Alpha()[0].Addr(), fleet.Alpha()[1].Addr()
	assert.Equal(t, []string{first + " env:k", second + " env:k", second + " flag:k"}, holders)
}

func TestPasswordComesFromTheEnvironmentOrAFileAndIsNeverPrinted(t *testing.T) {
	fleet, _ := highreadtest.New(t, highreadtest.Servers(1, 0), highreadtest.Args("-Y", writeFile(t, []byte("ada:s3cret\n"))))
	ctx, sh := t.Context(), shell{flags: []string{"--alpha", fleet.Alpha()[0].Addr(), "--username=ada", "--timeout=5m", "status"}}

	got := sh.run(ctx, "--password=s3cret")
	assert.Equal(t, exitUsage, got.code)
	assert.NotContains(t, got.err, "s3cret")

	t.Setenv(passwordVariable, "s3cret")
	assert.Equal(t, exitOK, sh.run(ctx).code)

	t.Setenv(passwordVariable, "s3cret-not")
	got = sh.run(ctx)
	assert.Equal(t, exitFailure, got.code)
	assert.Contains(t, got.out, "authentication failed")
	assert.NotContains(t, got.out+got.err, "s3cret")

	assert.Equal(t, exitOK, sh.run(ctx, "--password-file", writeFile(t, []byte("s3cret\n"))).code)
	assert.Equal(t, exitOK, sh.run(ctx, "--password-file", writeFile(t, []byte("\ufeffs3cret\r\n"))).code)
	assert.Equal(t, exitUsage, sh.run(ctx, "--password-file", filepath.Join(t.TempDir(), "absent")).code)
}

// startTLSFront puts a listener that demands a client certificate in front of a
// server. One self-signed certificate, for cache.test, serves both ends.
func startTLSFront(t *testing.T, backend string) (addr, certFile, keyFile string) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{DNSNames: []string{"cache.test"}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)

	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: private}},
		ClientAuth:   tls.RequireAnyClientCert,
	})
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // either end may hang up
		to.Close()
	}
	go func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			if back, err := net.Dial("tcp", backend); assert.NoError(t, err) {
				go relay(front, back)
				go relay(back, front)
			}
		}
	}()
	return listener.Addr().String(),
		writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
}

func TestTLSFilesSecureTheConnection(t *testing.T) {
	t.Parallel()
	fleet, _ := highreadtest.New(t, highreadtest.Servers(1, 0))
	addr, cert, key := startTLSFront(t, fleet.Alpha()[0].Addr())
	sh := shell{flags: []string{"--alpha", addr, "--timeout=5m", "status"}}
	trust, name, pair := "--tls-ca="+cert, "--tls-server-name=cache.test", []string{"--tls-cert=" + cert, "--tls-key=" + key}
	for _, c := range []struct {
		args []string
		want exitCode
	}{
		{[]string{trust, name, pair[0], pair[1]}, exitOK},
		{[]string{name, pair[0], pair[1]}, exitFailure},
		{[]string{trust, pair[0], pair[1]}, exitFailure},
		{[]string{trust, name}, exitFailure},
		{[]string{trust, name, pair[0]}, exitUsage},
		{[]string{"--tls-ca=" + key}, exitUsage},
	} {
		got := sh.run(t.Context(), c.args...)
		assert.Equal(t, c.want, got.code, "%q: %s%s", c.args, got.out, got.err)
	}
}
