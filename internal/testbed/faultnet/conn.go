package faultnet

import (
	"errors"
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
	forget   func() // takes it off its link; call without holding mu

	writing sync.Mutex // keeps each Write in one piece; taken before mu

	mu            sync.Mutex
	changed       signal
	fault         fault
	lostBytes     bool
	broken        bool // reset by a fault
	closed        bool // by its owner
	readDeadline  time.Time
	writeDeadline time.Time
	transit       transit
}

func (c *conn) setFault(f fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = f
	if f.reach == cut || f.reach == open && c.lostBytes {
		c.reset()
	}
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

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if n, err = c.filterRead(n, err); n > 0 || err != nil || len(p) == 0 {
			return n, err
		}
	}
}

// filterRead returns as much of a read's result as the link lets through.
func (c *conn) filterRead(n int, err error) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if failure := c.failure("read"); failure != nil {
			return 0, failure
		}
		if c.fault.reach != blackHole {
			return n, err
		}
		if n > 0 {
			n, c.lostBytes = 0, true
		}
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		// The server has hung up, but that news cannot cross a black hole either.
		if passed(c.readDeadline) {
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		}
		c.changed.wait(&c.mu, c.readDeadline, nil)
	}
}

func (c *conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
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
		case c.transit.bytes == window:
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

func (c *conn) Close() error {
	c.mu.Lock()
	if c.closed {
		defer c.mu.Unlock()
		return c.failure("close")
	}
	c.closed = true
	c.changed.broadcast()
	if c.transit.active {
		defer c.mu.Unlock()
		c.linger()
		return nil
	}
	c.reset()
	c.mu.Unlock()
	c.forget()
	return nil
}
