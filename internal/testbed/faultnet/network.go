// Package faultnet puts faulty links between one client and its servers.
//
// It wraps the client's connections and needs no proxy, so each client can have
// its own faults while all use the same addresses. A link with no fault costs a
// lock per call and no goroutine.
package faultnet

import (
	"context"
	"net"
	"sync"
	"syscall"
	"time"
)

// A DialFunc opens a connection, like [net.Dialer.DialContext].
type DialFunc func(ctx context.Context, network, addr string) (net.Conn, error)

// reach says what becomes of the bytes on a link.
type reach int

const (
	open reach = iota
	cut
	blackHole
)

// A fault is the condition of a link. The zero value is a healthy one.
type fault struct {
	reach    reach
	delay    time.Duration
	throttle *throttle // or nil
}

// A link is the path to one address.
type link struct {
	fault fault
	dials int
	conns map[*conn]struct{}
}

// A Network is one client's links. Its methods take the addresses to act on, as
// they are dialled; none means all, including those not dialled yet. It is safe
// for concurrent use.
type Network struct {
	dial     DialFunc
	couriers sync.WaitGroup

	mu      sync.Mutex // taken before any conn's
	changed signal
	links   map[string]*link
	initial fault // of links yet to be made
	closed  bool
}

// New returns a healthy network that connects with dial, or directly if it is nil.
func New(dial DialFunc) *Network {
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	return &Network{dial: dial, links: make(map[string]*link)}
}

// Cut resets the links' connections and refuses new ones.
func (n *Network) Cut(addrs ...string) {
	n.change(addrs, func(f *fault) { f.reach = cut })
}

// BlackHole makes bytes vanish in both directions, and dials hang. When it ends,
// a connection that lost bytes is reset, since TCP never delivers around a gap.
func (n *Network) BlackHole(addrs ...string) {
	n.change(addrs, func(f *fault) { f.reach = blackHole })
}

// Delay adds d to every round trip, a dial included, in place of any earlier
// delay. All of it falls on the way to the server: that is the direction in
// which lateness can reorder writes.
func (n *Network) Delay(d time.Duration, addrs ...string) {
	n.change(addrs, func(f *fault) { f.delay = max(d, 0) })
}

// Throttle limits the links to bytesPerSecond in each direction, in place of any
// earlier limit. All their connections share it, and take turns packet by
// packet. A rate that is not positive lifts the limit.
func (n *Network) Throttle(bytesPerSecond int, addrs ...string) {
	var shared *throttle
	if bytesPerSecond > 0 {
		shared = &throttle{up: pacer{rate: bytesPerSecond}, down: pacer{rate: bytesPerSecond}}
	}
	n.change(addrs, func(f *fault) { f.throttle = shared })
}

// Forget acts like a firewall that drops its record of the links' connections.
// Their bytes vanish from then on, even after Heal, while new connections work.
func (n *Network) Forget(addrs ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for l := range n.selected(addrs) {
		for c := range l.conns {
			c.forget()
		}
	}
}

// Heal ends every fault on the links. Delayed bytes and waiting dials go ahead.
func (n *Network) Heal(addrs ...string) {
	n.change(addrs, func(f *fault) { *f = fault{} })
}

func (n *Network) change(addrs []string, edit func(*fault)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(addrs) == 0 {
		edit(&n.initial)
	}
	for l := range n.selected(addrs) {
		edit(&l.fault)
		for c := range l.conns {
			c.setFault(l.fault)
		}
	}
	n.changed.broadcast()
}

// Dials returns how many dials have been tried on the links, failed or not.
func (n *Network) Dials(addrs ...string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	total := 0
	for l := range n.selected(addrs) {
		total += l.dials
	}
	return total
}

// Close breaks every connection, drops delayed bytes and fails further dials.
// It returns once the network's goroutines have ended.
func (n *Network) Close() {
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	n.Cut()
	n.couriers.Wait()
}

// selected returns the set of links that addrs stands for. The caller holds n.mu.
func (n *Network) selected(addrs []string) map[*link]struct{} {
	links := make(map[*link]struct{})
	for _, addr := range addrs {
		links[n.link(addr)] = struct{}{}
	}
	if len(addrs) == 0 {
		for _, l := range n.links {
			links[l] = struct{}{}
		}
	}
	return links
}

// link returns the link to addr, making it if need be. The caller holds n.mu.
func (n *Network) link(addr string) *link {
	l := n.links[addr]
	if l == nil {
		l = &link{fault: n.initial, conns: make(map[*conn]struct{})}
		n.links[addr] = l
	}
	return l
}

// Dial connects to addr over its link. It is a [DialFunc].
func (n *Network) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	l, err := n.handshake(ctx, addr)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	inner, err := n.dial(ctx, network, addr)
	if err != nil {
		return nil, err
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.refusal(l); err != nil { // it was cut during the dial
		inner.Close()
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	c := &conn{Conn: inner, fault: l.fault, couriers: &n.couriers}
	c.reading, c.writing = make(chan struct{}, 1), make(chan struct{}, 1)
	c.detach = func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(l.conns, c)
	}
	l.conns[c] = struct{}{}
	return c, nil
}

// handshake counts a dial, and waits until the link would let it through.
func (n *Network) handshake(ctx context.Context, addr string) (*link, error) {
	start := time.Now()
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(addr)
	l.dials++
	for {
		if err := n.refusal(l); err != nil {
			return nil, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		due := start.Add(l.fault.delay)
		if l.fault.reach == blackHole {
			due = time.Time{}
		} else if passed(due) {
			return l, nil
		}
		n.changed.wait(&n.mu, due, ctx.Done())
	}
}

// refusal returns why a dial on l fails at once, or nil. The caller holds n.mu.
func (n *Network) refusal(l *link) error {
	switch {
	case n.closed:
		return net.ErrClosed
	case l.fault.reach == cut:
		return syscall.ECONNREFUSED
	default:
		return nil
	}
}
