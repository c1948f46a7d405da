package memproc

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/highread-go/memcache/internal/testbed/cert"
)

// StartTLS is like [Start], for a server that speaks only TLS and presents c.
func StartTLS(addr netip.AddrPort, c *cert.Certificate, args ...string) (*Process, error) {
	file, err := os.CreateTemp("", "highread-*.pem")
	if err != nil {
		return nil, fmt.Errorf("write the certificate: %w", err)
	}
	defer os.Remove(file.Name()) // memcached has read it by the time it answers
	_, err = file.Write(c.PEM())
	// Under root the server runs as nobody. The key protects nothing.
	if err := errors.Join(err, file.Chmod(0o644), file.Close()); err != nil {
		return nil, fmt.Errorf("write the certificate: %w", err)
	}
	secure := []string{"-Z", "-o", "ssl_chain_cert=" + file.Name() + ",ssl_key=" + file.Name()}
	return start(addr, c.Client(), slices.Concat(secure, args))
}
