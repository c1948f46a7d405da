package highreadtest

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/testbed/cert"
	"github.com/highread-go/memcache/internal/testbed/memnet"
)

const (
	// freeReplies is how many replies may be sent at one instant before they start to take time.
	freeReplies = 1000
	// replyTime is what each takes from then on, until there is a pause.
	replyTime = 200 * time.Microsecond
	pause     = 5 * replyTime
)

// A memory is the network of an [InMemory] fleet.
//
// It takes no time, so that synctest.Wait lets a call finish. But virtual time
// moves only when every goroutine waits, and a caller in a loop would stop it
// for good. So replies take a little time under sustained load. A real clock
// never stands still for long enough to bring that on.
type memory struct {
	network memnet.Network

	mu      sync.Mutex
	last    time.Time // of the latest reply
	replies int       // at that instant
	loaded  bool
}

func (m *memory) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	return m.network.Host("client").Dial(ctx, network, addr)
}

// latency returns how long a reply that is sent now takes.
func (m *memory) latency() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if now := time.Now(); !now.Equal(m.last) {
		m.loaded = m.loaded && now.Sub(m.last) < pause
		m.last, m.replies = now, 0
	}
	if m.replies++; m.replies > freeReplies {
		m.loaded = true
	}
	if m.loaded {
		return replyTime
	}
	return 0
}

// site returns the site of the nth server. Its name is one that no resolver
// knows, so a client that lacks the fleet's Dial cannot reach a stranger.
func (m *memory) site(n int) site {
	return memorySite{m, fmt.Sprintf("server%d.%s:11211", n, cert.Domain)}
}

type memorySite struct {
	memory  *memory
	address string
}

func (s memorySite) addr() string { return s.address }

func (memorySite) release() {}

func (s memorySite) listen() (net.Listener, error) {
	listener, err := s.memory.network.Listen(s.address)
	if err != nil {
		return nil, err
	}
	return wrappingListener{listener, func(conn net.Conn) net.Conn { return replyConn{conn, s.memory} }}, nil
}

// A replyConn is a server's end of a connection in memory.
type replyConn struct {
	net.Conn
	memory *memory
}

func (c replyConn) Write(p []byte) (int, error) {
	time.Sleep(c.memory.latency())
	return c.Conn.Write(p)
}
