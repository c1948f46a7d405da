package highread

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/mistake"
	"github.com/highread-go/memcache/internal/model"
)

// Config describes a client. The zero value works, once servers are registered.
//
// Clients that share keys must agree on Namespace and on Route. Their lists of
// servers may differ while a new one is rolled out: see Client.Lists.
//
// A duration needs its unit, as in 500*time.Millisecond. New refuses one so short
// that it must be a bare number, which Go takes for nanoseconds.
type Config struct {
	// Name appears in errors, logs and metrics.
	Name string
	// Alpha and Beta list each cluster's servers. An address is host, host:port,
	// host:port:weight, [::1]:port, /path or unix:/path. Put "name=" in front to
	// place keys by a name, so that the address can change without moving any.
	// An entry may hold several addresses with commas between them.
	Alpha, Beta []string
	// AlphaType and BetaType say what each cluster is used for, until
	// Client.SetClusterType changes that. The default is ClusterNormal.
	AlphaType, BetaType ClusterType
	// Namespace is a literal prefix for every key, of up to 200 bytes with no
	// space or control byte. Set one if other software shares the servers: the
	// client treats every key in its namespace as its own.
	Namespace string
	// ReadOnly makes writes fail with ErrReadOnly, and turns off repair and the
	// delivery of hints. Hints are still obeyed.
	ReadOnly bool
	// Tool marks a client that comes and goes, such as a command. Its list of servers
	// is announced like any other, but is not taken for the one that services use.
	Tool bool

	// Timeout bounds one exchange with one server. The default is 500 ms.
	Timeout time.Duration
	// DialTimeout bounds connecting, with the TLS handshake. The default is Timeout.
	DialTimeout time.Duration
	// KeepAlive is the TCP keepalive period. The default is 15 s; negative turns
	// it off. It does not apply if Dial is set.
	KeepAlive time.Duration
	// Dial makes every connection. It may return any net.Conn. A wrapper should
	// embed the connection that it wraps, or have a NetConn or SetLinger method.
	// The client can then reset the socket, so that no write lands long after it
	// was given up. If it cannot, it logs a warning.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
	// TLS, if set, secures every connection. Unless it has a ServerName, each
	// server's certificate is checked against that server's own host.
	TLS *tls.Config
	// Username and Password are for servers run with -Y. They are sent only to a server that asks.
	Username, Password string

	// Backoff sets how long a down server is left alone. By default that is
	// 100 ms at first, doubling to 30 s, with jitter.
	Backoff backoff.Policy
	// MinCopies is how many copies must take a write for it to succeed, from 1
	// to 4. The default is 1. A key with fewer copies needs them all.
	MinCopies int
	// MissCopies is how many copies must miss before a read gives up, from 1 to
	// 4. The default is 4. Fewer saves load when most reads miss, but a copy that
	// has lost a key then causes misses, and with 1 it is hardly repaired.
	MissCopies int
	// Prefer is a cluster to read from, such as the one in the local zone. The
	// other is read after a miss or an error, or when this one is far slower.
	Prefer Cluster
	// RepairRate is the most keys to repair per second. The default is 5,000.
	RepairRate int
	// UpkeepRate is the most keys per second that this client examines while it puts a server
	// right or refills it. The default is 20,000.
	// Negative leaves that work to other clients, of which one must then be in use.
	UpkeepRate int

	// Route, if set, returns the part of a key that decides its servers. Keys
	// with the same route share their copies, and a GetMulti of them asks one
	// server. It must be a pure function.
	Route func(key string) string
	// Gutter lists spare servers that stand in for a key while all of its copies
	// are down. They serve reads, Set, Delete, Fetch and Add with Refill.
	Gutter []string
	// GutterTTL caps the TTL in the gutter, which bounds how stale it can be. The default is 10 s.
	GutterTTL time.Duration
	// Local, if set, keeps hot keys in this process. See package hotcache.
	Local LocalCache

	// Logger is told of changes of state, once of each mistake in the configuration,
	// and once a minute of an outage that calls such as Fetch hide. Without one,
	// only the mistakes and the outage are logged, to [slog.Default].
	Logger *slog.Logger
	// Hooks are told of calls and events.
	Hooks Hooks
}

// options checks the configuration and fills in its defaults.
func (config *Config) options() (model.Options, error) {
	o := model.Options{
		Keys:        keys.Mapper{Namespace: config.Namespace, Route: config.Route},
		Dial:        config.Dial,
		TLS:         config.TLS.Clone(),
		Username:    config.Username,
		Password:    config.Password,
		Timeout:     cmp.Or(config.Timeout, 500*time.Millisecond),
		Tool:        config.Tool,
		ReadOnly:    config.ReadOnly,
		MinCopies:   cmp.Or(config.MinCopies, 1),
		MissCopies:  cmp.Or(config.MissCopies, 4),
		RepairRate:  cmp.Or(config.RepairRate, 5000),
		UpkeepRate:  cmp.Or(config.UpkeepRate, 20_000),
		Prefer:      config.Prefer,
		DialTimeout: config.DialTimeout,
	}
	o.Timeout = min(o.Timeout, longestTimeout)
	o.DialTimeout = min(cmp.Or(o.DialTimeout, o.Timeout), longestTimeout)
	if o.Dial == nil {
		o.Dial = (&net.Dialer{KeepAlive: config.KeepAlive}).DialContext
	}
	for _, d := range config.durations() {
		if err := mistake.CheckDuration(d.name, d.value, d.least); err != nil {
			return o, err
		}
	}
	var err error
	if o.Backoff, err = backoff.New(config.Backoff); err != nil {
		return o, err
	}
	switch {
	case o.Timeout < 0 || o.DialTimeout < 0 || config.GutterTTL < 0 || o.RepairRate < 0:
		return o, errors.New("none of Timeout, DialTimeout, GutterTTL and RepairRate may be negative")
	case min(o.MinCopies, o.MissCopies) < 1 || max(o.MinCopies, o.MissCopies) > 4:
		return o, fmt.Errorf("MinCopies and MissCopies go from 1 to 4, got %d and %d", o.MinCopies, o.MissCopies)
	case o.Prefer != "" && checkCluster(o.Prefer) != nil:
		return o, fmt.Errorf("bad Prefer: %w", checkCluster(o.Prefer))
	case (o.Username == "") != (o.Password == ""):
		return o, errors.New("a Username and a Password go together")
	case strings.ContainsAny(o.Username, " \r\n") || strings.ContainsAny(o.Password, "\r\n"):
		return o, errors.New("a Username cannot hold a space or a line break, nor a Password a line break")
	}
	return o, o.Keys.Validate()
}

// durationField is a duration in a Config, with the least that makes sense for it.
type durationField struct {
	name         string
	value, least time.Duration
}

func (config *Config) durations() []durationField {
	return []durationField{
		{"Timeout", config.Timeout, mistake.Shortest},
		{"DialTimeout", config.DialTimeout, mistake.Shortest},
		{"Backoff.Initial", config.Backoff.Initial, mistake.Shortest},
		{"Backoff.Max", config.Backoff.Max, mistake.Shortest},
		// These two are rounded up to whole seconds.
		{"KeepAlive", config.KeepAlive, time.Millisecond},
		{"GutterTTL", config.GutterTTL, time.Millisecond},
	}
}

// longestTimeout stands in for longer ones, whose multiples would overflow.
const longestTimeout = 24 * time.Hour
