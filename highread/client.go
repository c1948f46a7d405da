package highread

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/replica"
)

// Client is a replicated cache. It is safe for concurrent use, and a process
// normally needs one.
type Client struct {
	fleet    *replica.Fleet
	keys     keys.Mapper
	readOnly bool
	hooks    Hooks
	logger   *slog.Logger
	warnings warnings
	name     atomic.Pointer[string]

	roster  roster
	writes  writeQueue
	flights flights
	strays  strays
	gutter  *gutter // nil if there is none
	local   *local  // likewise

	closed   atomic.Bool
	closing  context.Context // ends when Close begins
	cancel   context.CancelFunc
	finished chan struct{} // closed when Close ends
}

// New returns a client. It opens no connection.
func New(config Config) (*Client, error) {
	c := &Client{
		readOnly: config.ReadOnly,
		hooks:    config.Hooks,
		logger:   cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		warnings: warnings{logger: config.Logger},
	}
	c.SetClusterName(config.Name)
	options, err := config.options()
	if err == nil {
		err = c.roster.init(&config)
	}
	if err != nil {
		return nil, c.wrap("New", err)
	}
	options.Logger, options.Warn = c.log, c.warnOnce
	options.OnStateChange = func(server ServerID, up bool, cause error) {
		if c.hooks.OnStateChange != nil {
			c.hooks.OnStateChange(StateChange{Server: server, Up: up, Err: withText(cause)})
		}
	}
	c.keys, c.fleet = options.Keys, replica.New(options)
	c.closing, c.cancel = context.WithCancel(context.Background())
	c.finished = make(chan struct{})
	c.writes.room.init()
	if spares := c.roster.members(Gutter); len(spares) > 0 {
		c.gutter = newGutter(options, spares, cmp.Or(config.GutterTTL, 10*time.Second))
	}
	if config.Local != nil {
		c.local = &local{cache: config.Local}
	}
	c.reviewConfig(&config)
	c.reviewAddresses(c.roster.servers)
	return c, nil
}

// Name returns the name in errors, logs and metrics.
func (c *Client) Name() string { return *c.name.Load() }

// SetClusterName changes the name in errors, logs and metrics. It moves no key.
func (c *Client) SetClusterName(name string) { c.name.Store(&name) }

func (c *Client) log() *slog.Logger { return c.named(c.logger) }

// named returns a logger that says which client it speaks for.
func (c *Client) named(logger *slog.Logger) *slog.Logger {
	if name := c.Name(); name != "" {
		return logger.With("client", name)
	}
	return logger
}

// Close finishes the writes that have been accepted, Async ones included, and
// then closes every connection. Calls that are still waiting, and all later
// ones, fail with ErrClosed. Closing again does nothing.
func (c *Client) Close() error {
	c.roster.mu.Lock() // no change of servers is under way, or will be
	again := c.closed.Swap(true)
	c.roster.mu.Unlock()
	if again {
		<-c.finished
		return nil
	}
	defer close(c.finished)
	c.cancel()
	c.writes.room.drain(func() {
		for _, f := range c.fleets() {
			f.Shed()
		}
	})
	for _, f := range c.fleets() {
		f.Close()
	}
	return nil
}

func (c *Client) fleets() []*replica.Fleet {
	if c.gutter == nil {
		return []*replica.Fleet{c.fleet}
	}
	return []*replica.Fleet{c.fleet, c.gutter.fleet}
}

// open checks that the client can be used, and puts registered servers into effect.
func (c *Client) open() error {
	if c.closed.Load() {
		return ErrClosed
	}
	if c.roster.unreviewed.Load() {
		c.reviewClusters()
	}
	if c.roster.pending.Load() {
		return c.applyRegistered()
	}
	return nil
}

// openForWriting is open for a call that changes the cache.
func (c *Client) openForWriting() error {
	if c.readOnly && !c.closed.Load() {
		return ErrReadOnly
	}
	return c.open()
}

// locate is open, and returns where key is stored.
func (c *Client) locate(key string) (keys.Key, error) {
	stored, err := c.keys.Map(key)
	if err != nil {
		return stored, err
	}
	return stored, c.open()
}

func checkCluster(name Cluster) error {
	if name != Alpha && name != Beta {
		return fmt.Errorf("the cluster must be %q or %q, got %q", Alpha, Beta, name)
	}
	return nil
}
