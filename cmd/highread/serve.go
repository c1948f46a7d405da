package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/alecthomas/kong"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/highread/statuspage"
	"github.com/highread-go/memcache/internal/sidecar"
)

type serveCommand struct {
	Listening listenFlags `embed:""`

	DiscoverAlpha string `env:"HIGHREAD_DISCOVER_ALPHA" placeholder:"SOURCE" help:"Find alpha's servers by dns:HOST[:PORT], srv:NAME or endpoint:HOST[:PORT]."`
	DiscoverBeta  string `env:"HIGHREAD_DISCOVER_BETA" placeholder:"SOURCE" help:"Likewise for beta."`
	Prefer        string `env:"HIGHREAD_PREFER" placeholder:"CLUSTER" help:"Read from alpha or from beta, such as the one in this zone."`
	UpkeepRate    int    `env:"HIGHREAD_UPKEEP_RATE" default:"20000" help:"The most keys per second to clean or refill. Negative leaves that to other clients."`

	AllowFlush     bool `env:"HIGHREAD_ALLOW_FLUSH" help:"Let flush_all remove every key of the namespace."`
	MaxConnections int  `env:"HIGHREAD_MAX_CONNECTIONS" default:"4096" help:"The most connections."`
	MaxValueMiB    int  `name:"max-value-mib" env:"HIGHREAD_MAX_VALUE_MIB" default:"1" help:"The largest value that a client may store."`
	MaxBufferedMiB int  `name:"max-buffered-mib" env:"HIGHREAD_MAX_BUFFERED_MIB" default:"256" help:"The memory for all large requests and replies."`
}

// Validate is called by kong.
func (s *serveCommand) Validate() error {
	switch {
	case s.MaxConnections < 1:
		return errors.New("--max-connections must be at least 1")
	case s.MaxValueMiB < 1 || s.MaxValueMiB > 512:
		return errors.New("--max-value-mib goes from 1 to 512")
	case s.MaxBufferedMiB < 4*s.MaxValueMiB || s.MaxBufferedMiB > 1<<20:
		return errors.New("--max-buffered-mib must be at least four times --max-value-mib, and at most 1048576")
	}
	return nil
}

func (s *serveCommand) Run(ctx context.Context, con *console, fleet *fleetFlags, parsed *kong.Context) error {
	logger := slog.New(slog.NewTextHandler(con.err, nil))
	if con.json {
		logger = slog.New(slog.NewJSONHandler(con.err, nil))
	}
	config := sidecar.Config{
		AllowFlush: s.AllowFlush, MaxConnections: s.MaxConnections,
		MaxValue: s.MaxValueMiB << 20, MaxBuffered: int64(s.MaxBufferedMiB) << 20, Logger: logger,
	}
	if err := s.Listening.secure(&config); err != nil {
		return usageError{err}
	}
	clientConfig, sources, err := s.describeClient(ctx, con, fleet)
	if err != nil {
		return err
	}
	if clientConfig.Logger = logger; !timeoutGiven(parsed) {
		clientConfig.Timeout = 0 // the library's, since callers are waiting
	}
	if os.Getenv("GOMEMLIMIT") == "" { // or garbage would double what the buffers hold
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(s.memoryTarget()))
	}
	client, err := highread.New(clientConfig)
	if err != nil {
		return usageError{err}
	}
	defer client.Close()
	listeners, status, err := s.Listening.open()
	if err != nil {
		return err
	}
	if status != nil {
		logger.Info("the status page is listening", "address", status.Addr().String())
		defer serveStatus(status, client, &config).Close()
	}
	for _, l := range listeners {
		logger.Info("listening", "address", l.Addr().String())
	}
	defer watchSources(ctx, client, sources, logger).Wait()
	return sidecar.Serve(ctx, client, config, listeners...)
}

// memoryTarget is the buffers, the connections, and the library. Near it, garbage is collected sooner.
func (s *serveCommand) memoryTarget() int64 {
	return int64(s.MaxBufferedMiB)<<20 + int64(s.MaxConnections)<<13 + 32<<20
}

func timeoutGiven(parsed *kong.Context) bool {
	return os.Getenv("HIGHREAD_TIMEOUT") != "" ||
		slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == "timeout" })
}

type sources map[highread.Cluster]discovery.Source

// describeClient returns the configuration of a service, which announces its list of
// servers and may be the first with a new one.
func (s *serveCommand) describeClient(ctx context.Context, con *console, fleet *fleetFlags) (highread.Config, sources, error) {
	config, err := fleet.readConfig()
	if err != nil {
		return config, nil, usageError{err}
	}
	found := sources{}
	for _, c := range []struct {
		name   highread.Cluster
		source string
		given  *[]string
		used   *[]string
	}{{highread.Alpha, s.DiscoverAlpha, &fleet.Alpha, &config.Alpha}, {highread.Beta, s.DiscoverBeta, &fleet.Beta, &config.Beta}} {
		if c.source == "" {
			continue
		} else if len(*c.given) > 0 {
			return config, nil, usageError{fmt.Errorf("give --%s or --discover-%[1]s, not both", c.name)}
		}
		if found[c.name], err = parseSource(c.source, &config); err != nil {
			return config, nil, usageError{fmt.Errorf("--discover-%s: %w", c.name, err)}
		}
		if *c.used, err = found[c.name].Servers(ctx); err != nil {
			return config, nil, fmt.Errorf("finding %s's servers: %w", c.name, err)
		}
		*c.given = *c.used
	}
	if err := fleet.reviewClusters(con); err != nil {
		return config, nil, usageError{err}
	}
	reviewPassword(con, config.Username, config.Password)
	config.Tool, config.Backoff = false, backoff.Policy{}
	config.Prefer, config.UpkeepRate = highread.Cluster(s.Prefer), s.UpkeepRate
	return config, found, nil
}

func parseSource(text string, config *highread.Config) (discovery.Source, error) {
	switch kind, where, _ := strings.Cut(text, ":"); {
	case where == "":
	case kind == "srv":
		return discovery.SRV{Name: where}, nil
	case kind == "endpoint":
		return discovery.ConfigEndpoint{Addr: where, TLS: config.TLS}, nil
	case kind == "dns":
		host, port, hasPort := strings.Cut(where, ":")
		if n, err := strconv.ParseUint(port, 10, 16); err == nil || !hasPort {
			return discovery.DNS{Host: host, Port: int(n)}, nil
		}
	}
	return nil, fmt.Errorf("%q is none of dns:HOST[:PORT], srv:NAME and endpoint:HOST[:PORT]", text)
}

// watchSources keeps the clusters in step with their sources, until ctx ends.
func watchSources(ctx context.Context, client *highread.Client, all sources, logger *slog.Logger) *sync.WaitGroup {
	var watching sync.WaitGroup
	for name, source := range all {
		watching.Add(1)
		go func() {
			defer watching.Done()
			_ = discovery.Watch(ctx, client, name, source, discovery.Options{ // it ends only with ctx
				OnChange: func(servers []string) { logger.Info("found servers", "cluster", name, "servers", servers) },
				OnError:  func(err error) { logger.Warn("cannot find servers", "cluster", name, "cause", err) },
			})
		}()
	}
	return &watching
}

// serveStatus asks for the same certificates and passwords as the sidecar does.
func serveStatus(l net.Listener, client *highread.Client, config *sidecar.Config) *http.Server {
	const patience = 10 * time.Second
	page := statuspage.Handler(client)
	server := &http.Server{
		ReadTimeout: patience, WriteTimeout: patience, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if user, password, _ := r.BasicAuth(); len(config.Logins) > 0 && !config.Logins.Allow(user, password) {
				w.Header().Set("WWW-Authenticate", `Basic realm="highread"`)
				http.Error(w, "give a user and password from --listen-logins", http.StatusUnauthorized)
				return
			}
			page.ServeHTTP(w, r)
		}),
	}
	if config.Secures(l) {
		l = tls.NewListener(l, config.TLS)
	}
	go func() { _ = server.Serve(l) }() // it ends with Close
	return server
}
