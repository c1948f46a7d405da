package highreadtest

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/cert"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

// A Fleet is the servers of two clusters, and the clients made for them.
type Fleet struct {
	options     options
	real        bool
	cert        *cert.Certificate // nil without TLS
	memory      *memory           // nil on loopback
	alpha, beta []*Server
	reporter    reporter
	closing     lock

	mu      sync.Mutex
	servers []*Server
	clients []*Client
	closed  bool
}

// New starts a fleet and returns it with a client. Both are closed when the test
// ends. If they cannot be made, New stops the test with t.Fatal; see [Real] for
// when it skips.
func New(t testing.TB, opts ...Option) (*Fleet, *Client) {
	t.Helper()
	f, err := start(t, opts)
	if errors.Is(err, memproc.ErrNotInstalled) && !memproc.Required() {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() }) // failures have gone to t already
	client, err := f.newClient(nil)
	if err != nil {
		t.Fatalf("highreadtest: new client: %v", err)
	}
	return f, client
}

// Start starts a fleet outside a test. The caller must close it.
func Start(opts ...Option) (*Fleet, error) { return start(nil, opts) }

func start(t testing.TB, opts []Option) (*Fleet, error) {
	f := &Fleet{options: options{alpha: 2, beta: 2}, reporter: reporter{t: t}, closing: newLock()}
	for _, opt := range opts {
		opt(&f.options)
	}
	if err := f.startClusters(); err != nil {
		f.Close()
		return nil, fmt.Errorf("highreadtest: %w", err)
	}
	return f, nil
}

func (f *Fleet) startClusters() (err error) {
	alpha, beta := f.options.alpha, f.options.beta
	if alpha < 0 || beta < 0 {
		return fmt.Errorf("cannot run %d and %d servers", alpha, beta)
	}
	if f.real, err = f.options.useReal(); err != nil {
		return err
	}
	if f.options.kind == inMemory {
		f.memory = new(memory)
	}
	if f.options.tls {
		if f.cert, err = cert.New(); err != nil {
			return err
		}
	}
	for range alpha + beta {
		if _, err := f.addServer(); err != nil {
			return err
		}
	}
	servers := f.Servers()
	f.alpha, f.beta = servers[:alpha], servers[alpha:]
	return nil
}

// Alpha returns the servers of the alpha cluster.
func (f *Fleet) Alpha() []*Server { return slices.Clone(f.alpha) }

// Beta returns the servers of the beta cluster.
func (f *Fleet) Beta() []*Server { return slices.Clone(f.beta) }

// Servers returns every server: alpha's, beta's, then those from [Fleet.AddServer].
func (f *Fleet) Servers() []*Server {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.servers)
}

// Real reports whether the servers are memcached processes.
func (f *Fleet) Real() bool { return f.real }

// AddServer starts one more server, like the others but in neither cluster.
// Give its address to a client to rehearse growing a cluster or replacing a server.
func (f *Fleet) AddServer() *Server {
	s, err := f.addServer()
	f.reporter.report("add a server", err)
	return s
}

// addServer returns a Server even when it fails: one that does nothing.
func (f *Fleet) addServer() (*Server, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := &Server{fleet: f, target: new(rawcmd.Target), mu: newLock()}
	if f.closed {
		return s, nil
	}
	if err := s.open(); err != nil {
		s.close()
		return s, err
	}
	f.servers = append(f.servers, s)
	return s, nil
}

// Config returns a new configuration with the fleet's addresses and every
// [Configure] applied, for code that makes its own client. Such a client sees
// the faults of servers but has no links to break, and the caller must close it.
//
// It also has the TLS that a [TLS] fleet needs, and the Dial that an [InMemory] one does.
func (f *Fleet) Config() highread.Config {
	config := highread.Config{Alpha: addrs(f.alpha), Beta: addrs(f.beta), Dial: f.dial(), TLS: f.clientTLS()}
	for _, edit := range f.options.configure {
		edit(&config)
	}
	return config
}

// dial returns the way to the servers, or nil if they are on loopback.
func (f *Fleet) dial() faultnet.DialFunc {
	if f.memory == nil {
		return nil
	}
	return f.memory.dial
}

// clientTLS returns a new configuration that trusts the servers, or nil without TLS.
func (f *Fleet) clientTLS() *tls.Config {
	if f.cert == nil {
		return nil
	}
	return f.cert.Client()
}

// Copies returns the servers that hold key, leader first, for a client made from
// [Fleet.Config]. Faults do not change the answer. The key is as given to the
// client, without the namespace.
func (f *Fleet) Copies(key string) []*Server {
	copies, err := f.locate(key)
	f.reporter.report(fmt.Sprintf("copies of %q", key), err)
	return copies
}

func (f *Fleet) locate(key string) ([]*Server, error) {
	// A client of its own, since a drill may close or reconfigure the others.
	config := f.Config()
	config.Logger = slog.New(slog.DiscardHandler) // they give any warning already
	client, err := highread.New(config)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	ids, err := client.Locate(key)
	if err != nil {
		return nil, err
	}
	servers := f.Servers()
	copies := make([]*Server, len(ids))
	for i, id := range ids {
		at := slices.IndexFunc(servers, func(s *Server) bool { return s.Addr() == id.Addr })
		if at < 0 {
			return nil, fmt.Errorf("%s is not a server of this fleet", id.Addr)
		}
		copies[i] = servers[at]
	}
	return copies, nil
}

// Close closes the fleet's clients and kills its servers. Under [Start] it
// returns every failure of the harness so far; under [New] the test has been
// told of them, and it returns nil.
//
// Further calls return the same. After Close nothing more is started or reported.
func (f *Fleet) Close() error {
	f.closing.Lock()
	defer f.closing.Unlock()
	f.mu.Lock()
	f.closed = true
	clients, servers := f.clients, f.servers
	f.clients = nil
	f.mu.Unlock()
	for _, c := range clients {
		// A drill may well end with faults in place. What the client then
		// makes of closing is no failure of the harness.
		_ = c.Close()
	}
	for _, s := range servers {
		s.close()
	}
	return f.reporter.close()
}

func addrs(servers []*Server) []string {
	var list []string
	for _, s := range servers {
		list = append(list, s.Addr())
	}
	return list
}
