package memnet

import (
	"context"
	"net"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// firstPort is the lowest port that a host picks for itself.
const firstPort = 32768

// A Network joins hosts. The zero value is ready, and has no delay. Set the
// fields before the first use. It is safe for concurrent use.
type Network struct {
	// Seed decides jitter and loss.
	Seed uint64
	// Default is the condition of each link until SetLink changes it.
	Default Link

	mu        sync.Mutex // guards everything in the network, and is never held while waiting
	hosts     map[string]*Host
	paths     map[[2]string]*path
	listeners map[Addr]*listener
}

// An Addr is a port on a host. It is a [net.Addr].
type Addr struct {
	Host string
	Port int
}

// Network returns "tcp".
func (Addr) Network() string { return "tcp" }

func (a Addr) String() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

func parseAddr(addr string) (Addr, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return Addr{}, err
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return Addr{}, &net.AddrError{Err: "invalid port", Addr: addr}
	}
	return Addr{host, int(number)}, nil
}

// A Host is one machine.
type Host struct {
	net     *Network
	name    string
	ports   int // how many it has picked
	conns   []*Conn
	crashed bool
}

// Host returns the host with this name. Every name has one.
func (n *Network) Host(name string) *Host {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.host(name)
}

func (n *Network) host(name string) *Host {
	if n.hosts == nil {
		n.hosts = make(map[string]*Host)
	}
	if n.hosts[name] == nil {
		n.hosts[name] = &Host{net: n, name: name}
	}
	return n.hosts[name]
}

// pickPort returns an address on h that has no listener.
func (h *Host) pickPort() Addr {
	for {
		addr := Addr{h.name, firstPort + h.ports%firstPort}
		if h.ports++; h.net.listeners[addr] == nil {
			return addr
		}
	}
}

// Crash resets the host's connections, discarding what it has not sent, and
// makes its dials fail for good.
func (h *Host) Crash() {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	h.crashed = true
	for _, c := range h.conns {
		c.out.abort()
		c.sever()
	}
}

// Conns returns how many connections the host has open.
func (h *Host) Conns() int {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	return len(h.conns)
}

// Dial connects to addr, as [net.Dialer.DialContext] does. That takes a round
// trip, and hangs while either direction drops packets. It is refused if nothing
// listens there.
func (h *Host) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	to, err := parseAddr(addr)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	c, err := h.dial(ctx, to)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Addr: to, Err: err}
	}
	return c, nil
}

func (h *Host) dial(ctx context.Context, to Addr) (*Conn, error) {
	n := h.net
	n.mu.Lock()
	defer n.mu.Unlock()
	out, back := n.path(h.name, to.Host), n.path(to.Host, h.name)
	flow := out.newFlow()
	if err := handshake(ctx, out, back, flow); err != nil {
		return nil, err
	}
	l := n.listeners[to]
	switch {
	case h.crashed:
		return nil, syscall.ENETDOWN
	case l == nil || out.Reject || back.Reject:
		return nil, syscall.ECONNREFUSED
	}
	requests, replies := newStream(out, flow), newStream(back, flow)
	from := h.pickPort()
	l.backlog = append(l.backlog, newConn(n.host(to.Host), to, from, requests, replies))
	l.changed.Broadcast()
	return newConn(h, from, to, replies, requests), nil
}

// handshake waits for a packet to go out and one to come back.
func handshake(ctx context.Context, out, back *path, flow uint64) error {
	for _, p := range []*path{out, back} {
		var arrives time.Time
		for !passed(arrives) {
			if err := ctx.Err(); err != nil {
				return err
			}
			if arrives.IsZero() && (!p.Drop || out.Reject || back.Reject) {
				now := time.Now()
				arrives = now.Add(p.latency(flow, now))
				continue
			}
			p.awaitChange(ctx, arrives)
		}
	}
	return nil
}

// Listen accepts connections to addr, which is a host's name and a port. Port 0
// picks a free one.
func (n *Network) Listen(addr string) (net.Listener, error) {
	at, err := parseAddr(addr)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Err: err}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if at.Port == 0 {
		at = n.host(at.Host).pickPort()
	}
	if n.listeners[at] != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Addr: at, Err: syscall.EADDRINUSE}
	}
	if n.listeners == nil {
		n.listeners = make(map[Addr]*listener)
	}
	l := &listener{net: n, addr: at}
	l.changed.L = &n.mu
	n.listeners[at] = l
	return l, nil
}

type listener struct {
	net     *Network
	addr    Addr
	changed sync.Cond
	backlog []*Conn
	closed  bool
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	for !l.closed && len(l.backlog) == 0 {
		l.changed.Wait()
	}
	if l.closed {
		return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.addr, Err: net.ErrClosed}
	}
	c := l.backlog[0]
	l.backlog = slices.Delete(l.backlog, 0, 1)
	return c, nil
}

func (l *listener) Close() error {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	if l.closed {
		return &net.OpError{Op: "close", Net: "tcp", Addr: l.addr, Err: net.ErrClosed}
	}
	l.closed = true
	delete(l.net.listeners, l.addr)
	for _, c := range l.backlog {
		c.abortive = true
		c.close()
	}
	l.backlog = nil
	l.changed.Broadcast()
	return nil
}
