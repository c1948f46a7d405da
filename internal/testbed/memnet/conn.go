package memnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
)

// A Conn is one end of a connection. It is a [net.Conn].
type Conn struct {
	host          *Host
	local, remote Addr
	in, out       *stream

	readDeadline, writeDeadline time.Time

	writing  bool      // a Write is under way, and the next may not cut in
	written  sync.Cond // signalled when it ends
	abortive bool      // Close resets it
	severed  bool      // by a fault
	closed   bool      // by its owner
}

func newConn(h *Host, local, remote Addr, in, out *stream) *Conn {
	c := &Conn{host: h, local: local, remote: remote, in: in, out: out}
	c.written.L = &h.net.mu
	h.conns = append(h.conns, c)
	return c
}

// LocalAddr returns an [Addr].
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns an [Addr].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

func (c *Conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.local, Addr: c.remote, Err: err}
}

func (c *Conn) Read(buffer []byte) (int, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	for {
		if c.closed {
			return 0, c.opError("read", net.ErrClosed)
		} else if passed(c.readDeadline) {
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		}
		if n := c.in.receive(buffer); n > 0 || len(buffer) == 0 {
			if c.in.bytes+n >= window {
				c.out.changed.Broadcast() // where the peer's Write waits
			}
			return n, nil
		}
		var next packet
		if len(c.in.packets) > 0 {
			next = c.in.packets[0]
		}
		switch arrived := passed(next.arrives); {
		case arrived && next.ending == none: // just now
		case c.severed || arrived && next.ending == reset:
			return 0, c.opError("read", syscall.ECONNRESET)
		case arrived:
			return 0, io.EOF
		default:
			c.in.wait(next.arrives, c.readDeadline)
		}
	}
}

// Write returns once the bytes are queued. It waits while a megabyte is unread.
func (c *Conn) Write(data []byte) (int, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	for c.writing {
		c.written.Wait()
	}
	c.writing = true
	defer func() {
		c.writing = false
		c.written.Signal()
	}()
	sent := 0
	for {
		if err := c.writeError(); err != nil {
			return sent, c.opError("write", err)
		}
		for sent < len(data) && c.out.bytes < window {
			size := min(len(data)-sent, window-c.out.bytes, maxPacket)
			c.out.send(packet{data: bytes.Clone(data[sent : sent+size])})
			sent += size
		}
		if sent == len(data) {
			return sent, nil
		}
		c.awaitRoom()
	}
}

// awaitRoom waits on the incoming stream, where a reset would show.
func (c *Conn) awaitRoom() {
	_, ends := c.in.end()
	if passed(ends) && !c.out.abandoned {
		ends = time.Time{} // the peer has only stopped writing
	}
	c.in.wait(ends, c.writeDeadline)
}

func (c *Conn) writeError() error {
	ending, arrives := c.in.end()
	switch {
	case c.closed:
		return net.ErrClosed
	case passed(c.writeDeadline):
		return os.ErrDeadlineExceeded
	case c.severed, ending == reset && passed(arrives):
		return syscall.ECONNRESET
	case c.out.ended:
		return syscall.EPIPE
	case c.out.abandoned && c.out.bytes > 0 && passed(arrives):
		return syscall.EPIPE // as with TCP, the first write to a closed peer seems to work
	default:
		return nil
	}
}

// sever breaks this end at once. What has arrived can still be read.
func (c *Conn) sever() {
	c.severed = true
	c.in.changed.Broadcast()
}

// change applies edit to an open connection, and makes its waiters look again.
func (c *Conn) change(op string, edit func()) error {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	if c.closed {
		return c.opError(op, net.ErrClosed)
	}
	edit()
	c.in.changed.Broadcast()
	return nil
}

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error {
	return c.change("set", func() { c.readDeadline, c.writeDeadline = t, t })
}

// SetReadDeadline is as in [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.change("set", func() { c.readDeadline = t })
}

// SetWriteDeadline is as in [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	return c.change("set", func() { c.writeDeadline = t })
}

// SetLinger with zero makes Close discard unsent bytes and reset the connection,
// like [net.TCPConn.SetLinger].
func (c *Conn) SetLinger(seconds int) error {
	return c.change("set", func() { c.abortive = seconds == 0 })
}

// CloseWrite makes the peer read io.EOF after the bytes that were written.
func (c *Conn) CloseWrite() error { return c.change("close", c.closeWrite) }

func (c *Conn) closeWrite() {
	if !c.out.ended {
		c.out.send(packet{ending: finish})
	}
}

// Close leaves what was written to be delivered. Like TCP, it resets the
// connection instead if bytes have arrived that were never read.
func (c *Conn) Close() error { return c.change("close", c.close) }

func (c *Conn) close() {
	c.closed = true
	if unread := c.in.bytes > 0 && passed(c.in.packets[0].arrives); unread || c.abortive {
		c.out.abort()
	} else {
		c.closeWrite()
	}
	c.in.abandon()
	c.out.changed.Broadcast() // where the peer's Write waits
	c.host.conns = slices.DeleteFunc(c.host.conns, func(other *Conn) bool { return other == c })
}
