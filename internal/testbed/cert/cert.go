// Package cert makes throwaway TLS certificates for test servers.
package cert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"time"
)

// Domain is for the names of servers that are on no real network.
const Domain = "highread.invalid"

// A Certificate is self-signed, and good for localhost, its addresses and the hosts of Domain.
type Certificate struct {
	pair tls.Certificate
	pem  []byte
}

// New makes a certificate with a key of its own.
func New() (*Certificate, error) {
	c, err := generate()
	if err != nil {
		return nil, fmt.Errorf("make a certificate: %w", err)
	}
	return c, nil
}

func generate() (*Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "highread test server"},
		DNSNames:    []string{"localhost", "*." + Domain},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		// Virtual time starts in 2000, and a test may sleep for years.
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, time.December, 31, 0, 0, 0, 0, time.UTC),
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})...)
	pair, err := tls.X509KeyPair(text, text)
	return &Certificate{pair: pair, pem: text}, err
}

// Server returns a new configuration that presents the certificate.
func (c *Certificate) Server() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{c.pair}}
}

// Client returns a new configuration that trusts the certificate and no other.
func (c *Certificate) Client() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(c.pair.Leaf)
	return &tls.Config{RootCAs: roots}
}

// PEM returns the certificate and its key, as one file holds them.
func (c *Certificate) PEM() []byte { return c.pem }
