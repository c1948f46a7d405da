package faultnet

import (
	"bytes"
	"errors"
	"os"
	"time"
)

// inbound is the bytes that the server has sent and a throttle holds back.
type inbound struct {
	held   []byte
	since  time.Time
	booked booking // for the first of them
	buffer []byte  // made when first needed
}

func (c *conn) Read(p []byte) (int, error) {
	c.reading <- struct{}{}
	defer func() { <-c.reading }()
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if err := c.failure("read"); err != nil || len(p) == 0 {
			return 0, err
		}
		step := c.receive
		if len(c.inbound.held) > 0 {
			step = c.release
		}
		if n, err := step(p); n > 0 || err != nil {
			return n, err
		}
	}
}

// receive reads from the server, and returns what the link lets through at once.
// The caller holds c.mu, which is released for the read.
func (c *conn) receive(p []byte) (int, error) {
	in, into := &c.inbound, p
	throttled := c.fault.throttle != nil
	if throttled {
		into = in.space()
	}
	c.mu.Unlock()
	n, err := c.Conn.Read(into)
	c.mu.Lock()
	if n, err = c.filterRead(n, err); n == 0 || !throttled && c.fault.throttle == nil {
		return n, err
	}
	if in.held, in.since = into[:n], time.Now(); !throttled { // it began during the read
		in.held = bytes.Clone(in.held)
	}
	return 0, nil // an error that came with the bytes comes again after them
}

func (in *inbound) space() []byte {
	if in.buffer == nil {
		in.buffer = make([]byte, socketBuffer)
	}
	return in.buffer
}

// filterRead returns as much of a read's result as survives the link. The caller holds c.mu.
func (c *conn) filterRead(n int, err error) (int, error) {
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

// release returns the held bytes that are due, or else waits for a change and
// returns none. The caller holds c.mu.
func (c *conn) release(p []byte) (int, error) {
	in := &c.inbound
	if passed(c.readDeadline) {
		return 0, c.opError("read", os.ErrDeadlineExceeded)
	}
	if c.fault.reach == blackHole {
		in.held, in.booked, c.lostBytes = nil, booking{}, true
		return 0, nil
	}
	due := len(in.held)
	if t := c.fault.throttle; t != nil {
		due = c.pace(&t.down, &in.booked, due, in.since, c.readDeadline)
	}
	n := copy(p, in.held[:due])
	in.held, in.booked.bytes = in.held[n:], max(in.booked.bytes-n, 0)
	return n, nil
}
