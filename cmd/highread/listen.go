package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/highread-go/memcache/internal/sidecar"
)

// listenFlags say where the sidecar listens, and who may use it.
type listenFlags struct {
	Listen     []string `env:"HIGHREAD_LISTEN" default:"127.0.0.1:11211" placeholder:"ADDR" help:"Where to listen: host:port or /path. The default is ${default}."`
	StatusPage string   `env:"HIGHREAD_STATUS_PAGE" placeholder:"ADDR" help:"Also serve the status page, over HTTP, on this address."`

	ListenCert     string `env:"HIGHREAD_LISTEN_CERT" placeholder:"FILE" help:"Require TLS, and present this PEM certificate."`
	ListenKey      string `env:"HIGHREAD_LISTEN_KEY" placeholder:"FILE" help:"Its PEM key."`
	ListenClientCA string `name:"listen-client-ca" env:"HIGHREAD_LISTEN_CLIENT_CA" placeholder:"FILE" help:"Require a client certificate from one of these."`
	ListenLogins   string `env:"HIGHREAD_LISTEN_LOGINS" placeholder:"FILE" help:"Require a login. The file has lines of user:password."`
	ListenInsecure bool   `env:"HIGHREAD_LISTEN_INSECURE" help:"Listen beyond loopback, though anyone on the network could read and write the cache."`
}

// secure reads the files that say who may connect.
func (f *listenFlags) secure(config *sidecar.Config) error {
	if f.ListenLogins != "" {
		text, err := readText(f.ListenLogins)
		if err == nil {
			config.Logins, err = sidecar.ParseLogins(text)
		}
		if err != nil {
			return fmt.Errorf("--listen-logins: %w", err)
		}
	}
	if f.ListenCert+f.ListenKey+f.ListenClientCA == "" {
		return nil
	} else if f.ListenCert == "" || f.ListenKey == "" {
		return errors.New("TLS needs both --listen-cert and --listen-key")
	}
	pair, err := readKeyPair(f.ListenCert, f.ListenKey)
	if err != nil {
		return fmt.Errorf("--listen-cert and --listen-key: %w", err)
	}
	config.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	if f.ListenClientCA != "" {
		pem, err := readText(f.ListenClientCA)
		if err != nil {
			return fmt.Errorf("--listen-client-ca: %w", err)
		}
		config.TLS.ClientAuth, config.TLS.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !config.TLS.ClientCAs.AppendCertsFromPEM([]byte(pem)) {
			return fmt.Errorf("--listen-client-ca: %s holds no PEM certificate", f.ListenClientCA)
		}
	}
	return nil
}

// open returns the sidecar's listeners and the status page's, which may be nil. It
// opens none unless every address is allowed.
func (f *listenFlags) open() (listeners []net.Listener, status net.Listener, err error) {
	texts := slices.Clone(f.Listen)
	if len(texts) == 0 {
		return nil, nil, usageError{errors.New("--listen needs an address")}
	} else if f.StatusPage != "" {
		texts = append(texts, f.StatusPage)
	}
	addresses := make([]net.Addr, len(texts))
	for i, text := range texts {
		if addresses[i], err = f.resolve(strings.TrimSpace(text)); err != nil {
			return nil, nil, usageError{err}
		}
	}
	for _, address := range addresses {
		l, err := listen(address)
		if err != nil {
			for _, opened := range listeners {
				opened.Close()
			}
			return nil, nil, err
		}
		listeners = append(listeners, l)
	}
	if f.StatusPage != "" {
		return listeners[:len(f.Listen)], listeners[len(f.Listen)], nil
	}
	return listeners, nil, nil
}

// resolve refuses an address that others could reach, unless they must prove who they are.
func (f *listenFlags) resolve(text string) (net.Addr, error) {
	if path, marked := strings.CutPrefix(text, "unix:"); path != "" && (marked || path[0] == '/') {
		return &net.UnixAddr{Net: "unix", Name: path}, nil
	} else if !strings.Contains(path, ":") {
		return nil, fmt.Errorf("cannot listen on %q: give host:port, as in 127.0.0.1:11211, or the /path of a socket", text)
	}
	address, err := net.ResolveTCPAddr("tcp", text)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %q: %w", text, err)
	}
	guarded := f.ListenCert != "" && f.ListenLogins+f.ListenClientCA != ""
	if !address.IP.IsLoopback() && !guarded && !f.ListenInsecure {
		return nil, fmt.Errorf("other machines could reach %s: give --listen-cert and --listen-key with --listen-logins or --listen-client-ca, or else --listen-insecure", text)
	}
	return address, nil
}

func listen(address net.Addr) (net.Listener, error) {
	if address.Network() == "unix" && isAbandoned(address.String()) {
		_ = os.Remove(address.String()) // a failure shows in Listen
	}
	return net.Listen(address.Network(), address.String())
}

// isAbandoned reports whether path is the socket of a process that was killed.
func isAbandoned(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}
