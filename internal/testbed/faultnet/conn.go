package faultnet

import (
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// A conn is a connection that suffers the faults of its link.
type conn struct {
	net.Conn
	couriers *sync.WaitGroup
	detach   func() // takes it off its link; call without holding mu

	// These admit one Read and one Write at a time, and are taken before mu.
	// They are channels because waiting for a mutex would stop virtual time.
	reading, writing chan struct{}

	mu            sync.Mutex
	changed       signal
	fault         fault
	lostBytes     bool
	forgotten     bool // by a firewall, so in a black hole for good
	noLinger      bool
	broken        bool // reset by a fault
	closed        bool // by its owner
	readDeadline  time.Time
	writeDeadline time.Time
	transit       transit
	inbound       inbound
}

func (c *conn) setFault(f fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.forgotten && f.reach == open {
		f.reach = blackHole
	}
	if f.throttle != c.fault.throttle {
		c.transit.booked, c.inbound.booked = booking{}, booking{}
	}
	c.fault = f
	if f.reach == cut || f.reach == open && c.lostBytes {
		c.reset()
	}
	c.changed.broadcast()
}

func (c *conn) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgotten, c.fault.reach = true, blackHole
	c.changed.broadcast()
}

// reset breaks the connection. The caller holds c.mu.
func (c *conn) reset() {
	if !c.broken {
		c.broken = true
		c.Conn.Close()
		c.changed.broadcast()
	}
}

// failure returns the error that op gets on a dead connection, or nil on a live
// one. The caller holds c.mu.
func (c *conn) failure(op string) error {
	switch {
	case c.closed:
		return c.opError(op, net.ErrClosed)
	case c.broken:
		return c.opError(op, syscall.ECONNRESET)
	default:
		return nil
	}
}

func (c *conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

// pace returns how many of n bytes may cross now, booking a packet of them if b
// is used up. If none may, it first waits for that packet, a change or the
// deadline. The caller holds c.mu, and takes the bytes that it moves off b.
func (c *conn) pace(p *pacer, b *booking, n int, ready, deadline time.Time) int {
	if b.bytes == 0 {
		*b = p.book(n, ready)
	}
	if passed(b.due) {
		return b.bytes
	}
	if deadline.IsZero() || b.due.Before(deadline) {
		deadline = b.due
	}
	p.during(func() { c.changed.wait(&c.mu, deadline, nil) })
	return 0
}

func (c *conn) Write(p []byte) (int, error) {
	c.writing <- struct{}{}
	defer func() { <-c.writing }()
	sent, direct, err := c.divert(p)
	if !direct {
		return sent, err
	}
	n, err := c.Conn.Write(p[sent:])
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		if failure := c.failure("write"); failure != nil {
			err = failure
		}
	}
	return sent + n, err
}

// divert drops or delays as much of p as the link demands, and reports whether
// the rest is to be written directly.
func (c *conn) divert(p []byte) (sent int, direct bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		switch err := c.failure("write"); {
		case err != nil:
			return sent, false, err
		case c.fault == fault{} && !c.transit.active:
			return sent, true, nil
		case sent == len(p):
			return sent, false, nil
		case passed(c.writeDeadline):
			return sent, false, c.opError("write", os.ErrDeadlineExceeded)
		case c.fault.reach == blackHole:
			c.lostBytes = true
			return len(p), false, nil
		case c.transit.bytes >= c.fault.window():
			c.changed.wait(&c.mu, c.writeDeadline, nil)
		default:
			sent += c.post(p[sent:])
		}
	}
}

func (c *conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || c.broken {
		return c.deadDeadline()
	}
	c.readDeadline = t
	c.changed.broadcast()
	return c.Conn.SetReadDeadline(t)
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || c.broken {
		return c.deadDeadline()
	}
	c.writeDeadline = t
	c.changed.broadcast()
	if c.transit.active {
		return nil // bytes in transit have left the caller's hands
	}
	return c.Conn.SetWriteDeadline(t)
}

// deadDeadline is the result of setting a deadline on a dead connection. As with
// a socket, a reset shows only in reads and writes. The caller holds c.mu.
func (c *conn) deadDeadline() error {
	if c.closed {
		return c.failure("set")
	}
	return nil
}

// SetLinger with 0 makes Close discard what a throttle has not let out yet, as
// it does on a socket.
func (c *conn) SetLinger(seconds int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.noLinger = seconds == 0
	return nil
}

func (c *conn) Close() error {
	c.mu.Lock()
	if c.closed {
		defer c.mu.Unlock()
		return c.failure("close")
	}
	c.closed = true
	c.changed.broadcast()
	if discard := c.noLinger && c.fault.throttle != nil; c.transit.active && !discard {
		defer c.mu.Unlock()
		c.linger()
		return nil
	}
	c.reset()
	c.mu.Unlock()
	c.detach()
	return nil
}
