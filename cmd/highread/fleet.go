package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/mistake"
)

// passwordVariable has no flag, because any user can list a process's arguments.
const passwordVariable = "HIGHREAD_PASSWORD"

// fleetFlags say which servers to use, and how to reach them.
type fleetFlags struct {
	Alpha     []string             `env:"HIGHREAD_ALPHA" placeholder:"ADDR" help:"Alpha's servers: [name=]host[:port[:weight]] or /path."`
	Beta      []string             `env:"HIGHREAD_BETA" placeholder:"ADDR" help:"Beta's servers."`
	AlphaType highread.ClusterType `env:"HIGHREAD_ALPHA_TYPE" enum:"normal,write-only,fallback,off" default:"normal" help:"What alpha is used for: ${enum}."`
	BetaType  highread.ClusterType `env:"HIGHREAD_BETA_TYPE" enum:"normal,write-only,fallback,off" default:"normal" help:"What beta is used for."`
	Namespace string               `env:"HIGHREAD_NAMESPACE" placeholder:"PREFIX" help:"The prefix of every key."`
	Timeout   time.Duration        `env:"HIGHREAD_TIMEOUT" default:"2s" help:"The limit for one exchange with one server."`

	Username     string `env:"HIGHREAD_USERNAME" placeholder:"NAME" help:"For servers run with -Y."`
	PasswordFile string `env:"HIGHREAD_PASSWORD_FILE" placeholder:"FILE" help:"Holds the password; otherwise it is read from HIGHREAD_PASSWORD."`

	TLS           bool   `name:"tls" env:"HIGHREAD_TLS" help:"Use TLS. The other TLS flags imply this."`
	TLSCA         string `name:"tls-ca" env:"HIGHREAD_TLS_CA" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	TLSCert       string `name:"tls-cert" env:"HIGHREAD_TLS_CERT" placeholder:"FILE" help:"A PEM client certificate."`
	TLSKey        string `name:"tls-key" env:"HIGHREAD_TLS_KEY" placeholder:"FILE" help:"Its PEM key."`
	TLSServerName string `name:"tls-server-name" env:"HIGHREAD_TLS_SERVER_NAME" placeholder:"NAME" help:"The name to expect in place of each server's host."`
}

// access is whether a command may change the cache.
type access bool

const (
	readOnly  access = false
	readWrite access = true
)

// client returns a client that the caller must close. It contacts no server, so
// every error is one of usage.
func (f *fleetFlags) client(con *console, mode access) (*highread.Client, error) {
	config, err := f.config()
	if err != nil {
		return nil, usageError{err}
	}
	if !hasServers(config.Alpha, f.AlphaType) && !hasServers(config.Beta, f.BetaType) {
		return nil, usageError{errors.New("no servers: give --alpha and --beta, or HIGHREAD_ALPHA and HIGHREAD_BETA, and leave one cluster on")}
	}
	config.ReadOnly = mode == readOnly
	config.Logger = slog.New(warningHandler{con})
	config.Hooks.OnMissedWrite = func(w highread.MissedWrite) {
		con.warn("hinted, because they missed the write: %v", w.Err)
	}
	client, err := highread.New(config)
	if err != nil {
		return nil, usageError{err}
	}
	err = errors.Join(client.SetClusterType(highread.Alpha, f.AlphaType), client.SetClusterType(highread.Beta, f.BetaType))
	if err != nil {
		client.Close()
		return nil, usageError{err}
	}
	return client, nil
}

// hasServers counts a bad list as one with servers, and leaves its error to the client.
func hasServers(lists []string, use highread.ClusterType) bool {
	servers, err := cluster.Parse(lists...)
	return err != nil || len(servers) > 0 && use != highread.ClusterOff
}

// inUse returns the servers of the clusters that are not off.
func inUse(client *highread.Client) (servers []highread.ServerID) {
	for _, h := range client.Health() {
		if h.Type != highread.ClusterOff {
			servers = append(servers, h.Server)
		}
	}
	return servers
}

func (f *fleetFlags) config() (config highread.Config, err error) {
	if f.Timeout > 0 && f.Timeout < mistake.Shortest {
		return config, fmt.Errorf("--timeout must be at least %v, got %v: give a longer unit, as in 500ms", mistake.Shortest, f.Timeout)
	}
	config = highread.Config{
		// kong has split the lists at their commas, even inside quotes or brackets.
		Alpha: []string{strings.Join(f.Alpha, ",")}, Beta: []string{strings.Join(f.Beta, ",")},
		Namespace: f.Namespace, Timeout: f.Timeout, Username: f.Username,
		Backoff: backoff.Policy{Max: time.Second}, // someone is watching for the server to come back
	}
	if config.Password, err = f.password(); err != nil {
		return config, err
	}
	config.TLS, err = f.tlsConfig()
	return config, err
}

func (f *fleetFlags) password() (string, error) {
	if f.PasswordFile == "" {
		return os.Getenv(passwordVariable), nil
	}
	content, err := os.ReadFile(f.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("reading the password: %w", err)
	}
	return strings.TrimRight(strings.TrimPrefix(string(content), mistake.ByteOrderMark), "\r\n"), nil
}

// tlsConfig returns nil if TLS was not asked for.
func (f *fleetFlags) tlsConfig() (*tls.Config, error) {
	if !f.TLS && f.TLSCA+f.TLSCert+f.TLSKey+f.TLSServerName == "" {
		return nil, nil
	}
	config := &tls.Config{ServerName: f.TLSServerName}
	if f.TLSCA != "" {
		pem, err := os.ReadFile(f.TLSCA)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", f.TLSCA)
		}
	}
	if (f.TLSCert == "") != (f.TLSKey == "") {
		return nil, errors.New("--tls-cert and --tls-key go together")
	}
	if f.TLSCert != "" {
		pair, err := tls.LoadX509KeyPair(f.TLSCert, f.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
