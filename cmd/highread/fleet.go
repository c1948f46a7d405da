package main

import (
	"context"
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

// fleetFlags say which servers to use, and how to reach them.
type fleetFlags struct {
	Alpha     []string             `env:"HIGHREAD_ALPHA" placeholder:"ADDR" help:"Alpha's servers: [name=]host[:port[:weight]] or /path."`
	Beta      []string             `env:"HIGHREAD_BETA" placeholder:"ADDR" help:"Beta's servers."`
	AlphaType highread.ClusterType `env:"HIGHREAD_ALPHA_TYPE" enum:"normal,write-only,fallback,off" default:"normal" help:"What alpha is used for: ${enum}."`
	BetaType  highread.ClusterType `env:"HIGHREAD_BETA_TYPE" enum:"normal,write-only,fallback,off" default:"normal" help:"What beta is used for."`
	Namespace string               `env:"HIGHREAD_NAMESPACE" placeholder:"PREFIX" help:"The prefix of every key."`
	Timeout   time.Duration        `env:"HIGHREAD_TIMEOUT" default:"2s" help:"The limit for one exchange with one server."`
	Force     bool                 `help:"Write even if the services use another list of servers."`

	Username     string `env:"HIGHREAD_USERNAME" placeholder:"NAME" help:"For servers run with -Y."`
	PasswordFile string `env:"HIGHREAD_PASSWORD_FILE" placeholder:"FILE" help:"Holds the password; otherwise it is read from HIGHREAD_PASSWORD."`

	TLS           bool   `name:"tls" env:"HIGHREAD_TLS" help:"Use TLS. The other TLS flags imply this."`
	TLSCA         string `name:"tls-ca" env:"HIGHREAD_TLS_CA" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	TLSCert       string `name:"tls-cert" env:"HIGHREAD_TLS_CERT" placeholder:"FILE" help:"A PEM client certificate."`
	TLSKey        string `name:"tls-key" env:"HIGHREAD_TLS_KEY" placeholder:"FILE" help:"Its PEM key."`
	TLSServerName string `name:"tls-server-name" env:"HIGHREAD_TLS_SERVER_NAME" placeholder:"NAME" help:"The name to expect in place of each server's host."`

	config highread.Config // kept by client, since a password file may be a pipe, which can be read once
}

// access is whether a command may change the cache.
type access bool

const (
	readOnly  access = false
	readWrite access = true
)

// client returns a client that the caller must close. One that may write is
// refused if services use another list of servers. Otherwise no server is contacted.
func (f *fleetFlags) client(ctx context.Context, con *console, mode access) (*highread.Client, error) {
	config, err := f.readConfig()
	if err != nil {
		return nil, usageError{err}
	}
	f.config = config
	if err := f.reviewClusters(con); err != nil {
		return nil, usageError{err}
	}
	reviewPassword(con, config.Username, config.Password)
	config.ReadOnly = mode == readOnly
	config.Logger = slog.New(warningHandler{con})
	config.Hooks.OnMissedWrite = func(w highread.MissedWrite) {
		con.warn("hinted, because they missed the write: %v", w.Err)
	}
	client, err := highread.New(config)
	if err != nil {
		return nil, usageError{err}
	}
	if mode == readWrite && !f.Force {
		if err := checkList(ctx, f.config); err != nil {
			client.Close()
			return nil, err
		}
	}
	return client, nil
}

// clusterFlags are the flags of one cluster.
type clusterFlags struct {
	variable string
	list     string
	use      highread.ClusterType
}

func (f *fleetFlags) clusters() (alpha, beta clusterFlags) {
	// kong has split the lists at their commas, even inside quotes or brackets.
	return clusterFlags{"HIGHREAD_ALPHA", strings.Join(f.Alpha, ","), f.AlphaType},
		clusterFlags{"HIGHREAD_BETA", strings.Join(f.Beta, ","), f.BetaType}
}

// hasServers counts a bad list as one with servers, and leaves its error to the client.
func (c clusterFlags) hasServers() bool {
	servers, err := cluster.Parse(c.list)
	return err != nil || len(servers) > 0 && c.use != highread.ClusterOff
}

// reviewClusters refuses a fleet with no servers, and points out a variable that seems lost.
func (f *fleetFlags) reviewClusters(con *console) error {
	alpha, beta := f.clusters()
	if !alpha.hasServers() && !beta.hasServers() {
		return errors.New("no servers: give --alpha and --beta, or HIGHREAD_ALPHA and HIGHREAD_BETA, and leave one cluster on")
	}
	for _, pair := range [][2]clusterFlags{{alpha, beta}, {beta, alpha}} {
		c, other := pair[0], pair[1]
		if c.list == "" && c.use != highread.ClusterOff && os.Getenv(c.variable) == "" && os.Getenv(other.variable) != "" {
			con.warn("warning: %[1]s is not set, though %[2]s is. A byte-order mark hides a file's first line from a shell. If there is no such cluster, set %[1]s_TYPE=off",
				c.variable, other.variable)
		}
	}
	return nil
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

func (f *fleetFlags) readConfig() (config highread.Config, err error) {
	if f.Timeout > 0 && f.Timeout < mistake.Shortest {
		return config, fmt.Errorf("--timeout must be at least %v, got %v: give a longer unit, as in 500ms", mistake.Shortest, f.Timeout)
	}
	alpha, beta := f.clusters()
	config = highread.Config{
		Alpha: []string{alpha.list}, Beta: []string{beta.list}, AlphaType: alpha.use, BetaType: beta.use, Tool: true,
		Namespace: f.Namespace, Timeout: f.Timeout, Username: f.Username,
		Backoff: backoff.Policy{Max: time.Second}, // someone is watching for the server to come back
	}
	if config.Password, err = f.password(); err != nil {
		return config, err
	}
	config.TLS, err = f.tlsConfig()
	return config, err
}
