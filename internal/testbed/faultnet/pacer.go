package faultnet

import (
	"sync"
	"time"
)

const (
	// socketBuffer is what a throttled connection holds in each direction.
	socketBuffer = 256 << 10

	// maxPacket keeps connections taking turns often, even on a fast link.
	maxPacket = 16 << 10

	// lead is how early a packet may go. No timer is finer than this, so waiting
	// for less would add latency that the link does not have.
	lead = time.Millisecond

	// maxLag is how much time a link makes up after the machine has held it back.
	maxLag = 50 * time.Millisecond
)

// A throttle is the bandwidth that some links share.
type throttle struct{ up, down pacer }

// A pacer is the timetable of one direction. Each connection books one packet
// at a time, so those that have more to send take turns.
type pacer struct {
	rate int // bytes per second

	mu      sync.Mutex // taken after any conn's
	free    time.Time  // when the packets booked so far will have crossed
	used    time.Time  // when a packet was last booked or waited for
	waiting int
}

// A booking is a packet's place in the timetable.
type booking struct {
	bytes int
	due   time.Time
}

// book finds a place for the first packet of n bytes that have been ready since
// the given time. If the link is behind its timetable, that place is in the past.
func (p *pacer) book(n int, ready time.Time) booking {
	p.mu.Lock()
	defer p.mu.Unlock()
	if idle := ready.Sub(p.used); idle > 0 && p.waiting == 0 {
		// Bandwidth that nobody wanted cannot be saved up. A lag outlasts a short
		// pause, though, which is only the sender being as late as the link.
		lag := min(p.used.Sub(p.free), maxLag)
		p.free = later(p.free, ready.Add(-max(max(lag, 0)-idle, 0)))
	}
	p.used = time.Now()
	n = min(n, maxPacket, max(p.rate/1000, 1))
	p.free = later(p.free, p.used.Add(-maxLag)).Add(time.Duration(n) * time.Second / time.Duration(p.rate))
	return booking{bytes: n, due: p.free.Add(-lead)}
}

// during runs wait, and counts the link as busy until it returns, however late.
func (p *pacer) during(wait func()) {
	p.count(1)
	defer p.count(-1)
	wait()
}

func (p *pacer) count(waiters int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting += waiters
	p.used = time.Now()
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
