package highreadtest

import (
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// A Client is a [highread.Client] whose links to the servers can be broken. Other
// clients are not affected. Hand the embedded client to the code under test.
//
// Where a method takes servers, none means all, including any added later. A
// link is known by [Server.Addr], so the client must dial that very address.
type Client struct {
	*highread.Client
	links *faultnet.Network
}

// NewClient returns another client, with its own connections, links and view of
// the servers' health, as a second process would have. It is closed with the fleet.
//
// The functions edit [Fleet.Config] in order. If they or [Configure] set Dial,
// the links wrap the connections that it returns. An invalid configuration is a
// failure of the harness, and yields a closed client.
func (f *Fleet) NewClient(configure ...func(*highread.Config)) *Client {
	c, err := f.newClient(configure)
	if err != nil {
		f.reporter.report("new client", err)
		inner, _ := highread.New(highread.Config{}) // the zero Config is always valid
		c = &Client{Client: inner, links: faultnet.New(nil)}
		c.Close()
	}
	return c
}

func (f *Fleet) newClient(configure []func(*highread.Config)) (*Client, error) {
	config := f.Config()
	for _, edit := range configure {
		edit(&config)
	}
	links := faultnet.New(config.Dial)
	config.Dial = links.Dial
	inner, err := highread.New(config)
	if err != nil {
		return nil, err
	}
	c := &Client{Client: inner, links: links}

	if !f.adopt(c) {
		return c, c.Close()
	}
	return c, nil
}

// adopt has c closed with the fleet, and reports false if it is too late for that.
func (f *Fleet) adopt(c *Client) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed {
		f.clients = append(f.clients, c)
	}
	return !f.closed
}

// Cut breaks the client's connections to the servers and refuses its dials, like
// a firewall that rejects. The client finds out at once. Cut replaces a
// [Client.BlackHole], and the other way round.
func (c *Client) Cut(servers ...*Server) { c.links.Cut(addrs(servers)...) }

// BlackHole makes bytes to and from the servers vanish, like a firewall that
// drops. The client finds out only by timing out. A dial hangs until its context
// ends or the link is healed.
func (c *Client) BlackHole(servers ...*Server) { c.links.BlackHole(addrs(servers)...) }

// Delay adds d to every round trip to the servers, dials included, in place of
// any earlier delay. It is latency: pipelined requests wait together, and keep
// their order.
//
// The time is spent on the way to the server. A request that the client gives up
// on still arrives, d after it was sent, unless the Client is closed first.
func (c *Client) Delay(d time.Duration, servers ...*Server) { c.links.Delay(d, addrs(servers)...) }

// Throttle limits the links to the servers to bytesPerSecond in each direction,
// in place of any earlier limit. The servers of one call share it, as they would
// the client's network card, and their connections take turns in small packets.
// Each connection buffers 256 KiB, as a socket would. Zero lifts the limit.
func (c *Client) Throttle(bytesPerSecond int, servers ...*Server) {
	c.links.Throttle(bytesPerSecond, addrs(servers)...)
}

// Heal ends every fault on the links to the servers. Delayed requests arrive at
// once. A connection that lost bytes in a black hole is reset, never resumed
// with a gap.
//
// The client uses a server again only when its backoff allows, so wait for the
// effect that the drill needs.
func (c *Client) Heal(servers ...*Server) { c.links.Heal(addrs(servers)...) }

// Dials returns how many times the client has tried to connect to the servers,
// whether or not it succeeded.
func (c *Client) Dials(servers ...*Server) int { return c.links.Dials(addrs(servers)...) }

// Close closes the client and then its links, dropping any delayed requests.
func (c *Client) Close() error {
	defer c.links.Close()
	return c.Client.Close()
}
