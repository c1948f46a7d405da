package sidecar

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/sidecar/wire"
)

const (
	// loginLimit is how long a connection has for its handshake and its login.
	loginLimit = 10 * time.Second
	// quietLimit is how long, in all, a sidecar that is stopping waits for a client to
	// send more. Requests that are already on their way take none of it.
	quietLimit = 500 * time.Millisecond
)

// conn serves one connection.
type conn struct {
	*server
	socket net.Conn
	stream net.Conn // the socket, or TLS over it

	in      input
	decoder wire.Decoder
	encoder wire.Encoder
	// pad is nil while the connection waits for its client.
	*pad

	loggedIn bool
	deaf     bool // a reply was lost, so no later one may be sent
	ended    bool
	hurried  chan struct{} // set between hurry and relax
}

// A pad is the memory that a connection needs only while it has requests.
type pad struct {
	out   *bufio.Writer
	calls []call
	keys  []string
}

type call struct {
	wire.Request
	wire.Result
}

var pads = sync.Pool{New: func() any { return &pad{out: bufio.NewWriterSize(nil, allowance)} }}

func newConn(s *server, socket net.Conn, secure bool) *conn {
	c := &conn{server: s, socket: socket, loggedIn: len(s.Logins) == 0}
	c.stream = &gracefulSocket{Conn: socket, stopping: s.stopping.Load, grace: grace{limit: quietLimit}}
	c.in.budget, c.decoder.MaxValue = &s.budget, s.MaxValue
	if tcp, ok := socket.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(sendBuffer) // the kernel's own size also works
	}
	if secure {
		c.stream = tls.Server(c.stream, s.TLS)
	}
	if secure || !c.loggedIn {
		_ = socket.SetDeadline(time.Now().Add(loginLimit)) // a failure shows in the first read
	}
	return c
}

func (c *conn) serve() {
	defer c.stream.Close()
	defer c.in.release()
	defer c.relax()
	if secure, ok := c.stream.(*tls.Conn); ok {
		if err := secure.Handshake(); err != nil {
			if !errors.Is(err, io.EOF) { // a check of health only connects
				c.complain("a TLS handshake failed", err)
			}
			return
		} else if c.loggedIn {
			c.clearDeadline()
		}
	}
	for need := 1; !c.ended; need = c.answer() {
		if len(c.in.unread()) < allowance {
			need = min(need, allowance) // to announce a large value takes none of the budget
		}
		// Somebody who has not logged in gets no more memory than an idle connection.
		c.decoder.Full = !c.loggedIn && need > idleBuffer || !c.in.reserve(need)
		if c.in.held > 0 {
			c.hurry()
		} else {
			c.relax()
		}
		if !c.decoder.Full && !c.in.fill(c, need) {
			return
		}
	}
	c.linger()
}

func (c *conn) clearDeadline() {
	if _ = c.socket.SetDeadline(time.Time{}); c.stopping.Load() {
		c.limitWait()
	}
}

// limitWait keeps a client from holding up a sidecar that is stopping.
func (c *conn) limitWait() {
	_ = c.socket.SetWriteDeadline(time.Now().Add(quietLimit))
	_ = c.socket.SetReadDeadline(time.Now().Add(quietLimit / graceSlices))
}

// Read is for c.in.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.stream.Read(p)
	c.stats.add(bytesRead, n)
	return n, err
}

// Write is for c.out. After a failure the replies are dropped, but the requests that
// have arrived are still done: a client may send its writes and hang up.
func (c *conn) Write(p []byte) (int, error) {
	if c.deaf {
		return len(p), nil
	}
	if c.stopping.Load() {
		c.limitWait()
	}
	if c.in.held > 0 {
		c.hurry()
	}
	n, err := c.stream.Write(p)
	c.stats.add(bytesWritten, n)
	c.deaf = err != nil
	return len(p), nil
}

// answer does every request that has arrived, and returns how much input the next one needs.
func (c *conn) answer() (need int) {
	c.pad = pads.Get().(*pad)
	c.out.Reset(c)
	for need == 0 && !c.ended {
		need = c.decode()
		for rest := c.calls; len(rest) > 0 && !c.ended; {
			rest = rest[c.step(rest):]
		}
		clear(c.calls)
	}
	c.out.Flush()
	c.out.Reset(nil)
	pads.Put(c.pad)
	c.pad = nil
	return need
}

// decode fills c.calls. It returns zero, unless it has run out of input.
func (c *conn) decode() (need int) {
	for c.calls = c.calls[:0]; len(c.calls) < stepCalls; {
		c.calls = append(c.calls, call{})
		r := &c.calls[len(c.calls)-1].Request
		used, need := c.decoder.Next(c.in.unread(), r)
		c.in.start += used
		c.decoder.Full = false
		if need > 0 {
			c.calls = c.calls[:len(c.calls)-1]
			return need
		} else if r.Fatal {
			break
		}
	}
	return 0
}

// linger lets the last reply arrive. Closing a socket with input unread would reset it.
func (c *conn) linger() {
	type halfCloser interface{ CloseWrite() error }
	half, ok := c.stream.(halfCloser) // with TLS
	if !ok {
		half, ok = c.socket.(halfCloser)
	}
	if ok && half.CloseWrite() == nil {
		c.in.release()
		_ = c.socket.SetReadDeadline(time.Now().Add(quietLimit))
		_, _ = io.Copy(io.Discard, c.socket)
	}
}
