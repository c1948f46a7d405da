package memnet

import (
	"context"
	"time"

	"github.com/cespare/xxhash/v2"
)

// retransmission is what a lost packet costs: Linux's shortest timeout.
const retransmission = 200 * time.Millisecond

// A Link is the condition of one direction between two hosts. The zero value
// delivers everything at once.
type Link struct {
	// Delay is how long bytes take to arrive.
	Delay time.Duration
	// Jitter is the most that chance adds to Delay. A connection keeps its order.
	Jitter time.Duration
	// Loss is the share of packets that are lost once, and so arrive 200 ms late.
	Loss float64
	// Bandwidth is in bytes a second, shared by the link's connections. Zero is no limit.
	Bandwidth int
	// Drop lets nothing through: bytes wait in the sender, and dials hang.
	Drop bool
	// Reject resets the connections between the two hosts, and refuses new ones.
	Reject bool
}

// Traffic is what one host has sent to another.
type Traffic struct {
	// Dials counts failed ones too.
	Dials int
	// Bytes is how many were written, whether or not they arrived.
	Bytes int
}

// SetLink changes the link from one host to another, and not the way back. Bytes
// that are already on their way arrive as they would have.
func (n *Network) SetLink(from, to string, link Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.path(from, to)
	if p.Link == link {
		return
	}
	p.Link = link
	if link.Reject {
		n.host(from).severFrom(to)
		n.host(to).severFrom(from)
	}
	p.reschedule()
	p.wakeDials()
	n.path(to, from).wakeDials()
}

// Traffic returns what one host has sent to another so far.
func (n *Network) Traffic(from, to string) Traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.path(from, to).traffic
}

func (h *Host) severFrom(peer string) {
	for _, c := range h.conns {
		if c.remote.Host == peer {
			c.out.abort()
			c.sever()
		}
	}
}

// A path is a link and what is on it.
type path struct {
	Link
	net     *Network
	seed    uint64
	traffic Traffic
	streams []*stream     // those that somebody may still read, oldest first
	free    time.Time     // when all that is scheduled will have left
	changed chan struct{} // closed at the next change, or nil if no dial waits

	lastDial    time.Time
	dialsAtOnce uint64 // how many were made at lastDial
}

func (n *Network) path(from, to string) *path {
	ends := [2]string{from, to}
	if n.paths == nil {
		n.paths = make(map[[2]string]*path)
	}
	if n.paths[ends] == nil {
		n.paths[ends] = &path{Link: n.Default, net: n, seed: mix(n.Seed, xxhash.Sum64String(from+" "+to))}
	}
	return n.paths[ends]
}

// newFlow counts a dial, and returns a number that tells its connection from the
// path's others. It does not depend on earlier dials, for latency's sake.
func (p *path) newFlow() uint64 {
	p.traffic.Dials++
	if now := time.Now(); !now.Equal(p.lastDial) {
		p.lastDial, p.dialsAtOnce = now, 0
	}
	p.dialsAtOnce++
	return mix(uint64(p.lastDial.UnixNano()), p.dialsAtOnce)
}

// latency returns how long a packet that leaves at a given instant takes. It is a
// pure function, so the order in which goroutines run cannot change it.
func (p *path) latency(flow uint64, leaves time.Time) time.Duration {
	latency := p.Delay
	chance := mix(mix(p.seed, flow), uint64(leaves.UnixNano()))
	if p.Jitter > 0 {
		latency += time.Duration(chance % uint64(p.Jitter))
	}
	if float64(chance>>32)/(1<<32) < p.Loss {
		latency += retransmission
	}
	return latency
}

// reschedule finds new times for the packets that have not left.
func (p *path) reschedule() {
	p.free = time.Time{}
	for _, s := range p.streams {
		for i := s.firstUnsent(); i < len(s.packets); i++ {
			s.schedule(i)
		}
		s.changed.Broadcast()
	}
}

// awaitChange releases the network's lock until the link changes, ctx ends, or
// the deadline comes, unless it is zero.
func (p *path) awaitChange(ctx context.Context, deadline time.Time) {
	if p.changed == nil {
		p.changed = make(chan struct{})
	}
	changed := p.changed
	p.net.mu.Unlock()
	defer p.net.mu.Lock()
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timeout = time.After(time.Until(deadline))
	}
	select {
	case <-changed:
	case <-timeout:
	case <-ctx.Done():
	}
}

func (p *path) wakeDials() {
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

// mix hashes two numbers, with SplitMix64's finalizer.
func mix(a, b uint64) uint64 {
	x := a*0x9e3779b97f4a7c15 + b
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
