package faultnet

import (
	"bytes"
	"time"
)

const (
	// window bounds a connection's bytes in transit, as TCP's does. A Write
	// that finds it full waits.
	window = 4 << 20

	// grace is how long past their time a closed connection's last bytes may
	// wait for a server that is not reading.
	grace = 50 * time.Millisecond
)

// A packet is the bytes of one Write on their way to the server.
type packet struct {
	data  []byte
	sent  time.Time
	delay time.Duration
}

// transit is a connection's delayed bytes. Write returns once they are queued,
// so pipelined requests wait out their delays together.
type transit struct {
	packets []packet
	bytes   int
	booked  booking // for the first of them, under a throttle
	active  bool    // a courier is running, and it alone writes to the socket
}

// window returns the most bytes that a connection may have in transit.
func (f fault) window() int {
	if f.throttle == nil {
		return window
	}
	return int(min(socketBuffer+float64(f.throttle.up.rate)*f.delay.Seconds(), window))
}

// post queues as much of p as the window allows, and returns how much that is.
// The caller holds c.mu.
func (c *conn) post(p []byte) int {
	t := &c.transit
	p = p[:min(len(p), c.fault.window()-t.bytes)]
	t.packets = append(t.packets, packet{data: bytes.Clone(p), sent: time.Now(), delay: c.fault.delay})
	t.bytes += len(p)
	if !t.active {
		t.active = true
		_ = c.Conn.SetWriteDeadline(time.Time{}) // a dead socket fails the write too
		c.couriers.Add(1)
		go func() {
			defer c.couriers.Done()
			c.courier()
		}()
	}
	return len(p)
}

// courier delivers the packets in order, and ends when there are none.
func (c *conn) courier() {
	c.mu.Lock()
	t := &c.transit
	for len(t.packets) > 0 && !c.broken {
		next := t.packets[0]
		// A shorter delay speeds up what is in transit; a longer one spares it.
		due := next.sent.Add(min(next.delay, c.fault.delay))
		if !passed(due) {
			c.changed.wait(&c.mu, due, nil)
			continue
		}
		n := len(next.data)
		if throttle := c.fault.throttle; throttle != nil {
			if n = c.pace(&throttle.up, &t.booked, n, due, time.Time{}); n == 0 {
				continue
			}
		}
		c.deliver(next.data[:n])
		t.remove(n)
		c.changed.broadcast()
	}
	*t = transit{}
	_ = c.Conn.SetWriteDeadline(c.writeDeadline) // a dead socket fails the next write too
	closed := c.closed
	if closed {
		c.reset()
	}
	c.mu.Unlock()
	if closed {
		c.detach()
	}
}

// remove takes n bytes off the first packet.
func (t *transit) remove(n int) {
	t.bytes, t.booked = t.bytes-n, booking{}
	if first := &t.packets[0]; n < len(first.data) {
		first.data = first.data[n:]
		return
	}
	t.packets[0] = packet{}
	t.packets = t.packets[1:]
}

// deliver hands data to the server. The caller holds c.mu, which is released
// for the write.
func (c *conn) deliver(data []byte) {
	if c.fault.reach == blackHole {
		c.lostBytes = true
		return
	}
	if c.closed && c.fault.throttle != nil { // linger could not know when its turn would come
		_ = c.Conn.SetWriteDeadline(time.Now().Add(grace)) // a dead socket fails the write too
	}
	c.mu.Unlock()
	_, err := c.Conn.Write(data)
	c.mu.Lock()
	if err != nil {
		c.reset()
	}
}

// linger leaves the socket for the courier to close: a request that was sent
// still arrives after its sender has given up. The caller holds c.mu.
func (c *conn) linger() {
	last := time.Now()
	for _, p := range c.transit.packets {
		if due := p.sent.Add(p.delay); due.After(last) {
			last = due
		}
	}
	// Errors mean that the socket is dead, and then nothing is waiting on it.
	_ = c.Conn.SetWriteDeadline(last.Add(grace))
	_ = c.Conn.SetReadDeadline(time.Unix(1, 0)) // wakes a blocked Read
}
