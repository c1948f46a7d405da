package memnet

import (
	"slices"
	"sync"
	"time"
)

const (
	// window bounds the bytes that are written and not yet read. A Write that
	// finds it full waits.
	window = 1 << 20
	// maxPacket is the most bytes that arrive together.
	maxPacket = 16 << 10
)

// An ending is the last packet of a stream.
type ending int

const (
	none ending = iota
	finish
	reset
)

// A packet is bytes or an ending. Its times are zero while the link drops packets.
type packet struct {
	data            []byte
	ending          ending
	leaves, arrives time.Time
}

// A stream is one direction of a connection. The network's lock guards it.
type stream struct {
	path      *path
	flow      uint64
	packets   []packet
	bytes     int
	ended     bool // the last of packets is an ending, and stays there
	abandoned bool // its reader has closed the connection

	changed sync.Cond
	alarm   *time.Timer
	alarmAt time.Time // zero unless the alarm is set
}

func newStream(p *path, flow uint64) *stream {
	s := &stream{path: p, flow: flow}
	s.changed.L = &p.net.mu
	p.streams = append(p.streams, s)
	return s
}

func (s *stream) send(p packet) {
	s.packets = append(s.packets, p)
	s.bytes += len(p.data)
	s.path.traffic.Bytes += len(p.data)
	s.ended = p.ending != none
	last := len(s.packets) - 1
	s.schedule(last)
	if arrives := s.packets[last].arrives; passed(arrives) {
		s.changed.Broadcast()
	} else if !s.abandoned {
		s.wakeAt(arrives)
	}
}

// schedule decides when a packet leaves and arrives.
func (s *stream) schedule(i int) {
	p, link := &s.packets[i], s.path
	if link.Drop {
		p.leaves, p.arrives = time.Time{}, time.Time{}
		return
	}
	p.leaves = time.Now()
	if link.Bandwidth > 0 {
		p.leaves = later(p.leaves, link.free).Add(time.Duration(len(p.data)) * time.Second / time.Duration(link.Bandwidth))
		link.free = p.leaves
	}
	p.arrives = p.leaves.Add(link.latency(s.flow, p.leaves))
	if i > 0 {
		p.arrives = later(p.arrives, s.packets[i-1].arrives)
	}
}

// firstUnsent returns the index of the first packet that has not left.
func (s *stream) firstUnsent() int {
	i := len(s.packets)
	for i > 0 && !passed(s.packets[i-1].leaves) {
		i--
	}
	return i
}

// abort discards the packets that have not left, and sends a reset.
func (s *stream) abort() {
	unsent := s.firstUnsent()
	if s.ended && unsent == len(s.packets) {
		return
	}
	for _, p := range s.packets[unsent:] {
		s.bytes -= len(p.data)
	}
	s.packets = s.packets[:unsent]
	if s.path.Bandwidth > 0 {
		s.path.reschedule()
	}
	s.send(packet{ending: reset})
}

// abandon takes the stream off its path, since nobody will read it.
func (s *stream) abandon() {
	s.abandoned = true
	s.path.streams = slices.DeleteFunc(s.path.streams, func(other *stream) bool { return other == s })
}

// receive moves the bytes that have arrived into buffer.
func (s *stream) receive(buffer []byte) int {
	n, used := 0, 0
	for i := range s.packets {
		p := &s.packets[i]
		if p.ending != none || !passed(p.arrives) {
			break
		}
		copied := copy(buffer[n:], p.data)
		n += copied
		if p.data = p.data[copied:]; len(p.data) > 0 {
			break
		}
		used++
	}
	s.packets = slices.Delete(s.packets, 0, used)
	s.bytes -= n
	return n
}

// end returns the stream's ending and when it arrives, which is zero if unknown.
func (s *stream) end() (ending, time.Time) {
	if !s.ended {
		return none, time.Time{}
	}
	last := &s.packets[len(s.packets)-1]
	return last.ending, last.arrives
}

// wakeAt wakes the stream's waiters no later than an instant, unless it is zero.
func (s *stream) wakeAt(instant time.Time) {
	switch {
	case instant.IsZero():
	case s.alarm == nil:
		s.alarmAt, s.alarm = instant, time.AfterFunc(time.Until(instant), s.ring)
	case s.alarmAt.IsZero() || instant.Before(s.alarmAt):
		s.alarmAt = instant
		s.alarm.Reset(time.Until(instant))
	}
}

func (s *stream) ring() {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	s.alarmAt = time.Time{}
	s.changed.Broadcast()
}

// wait releases the network's lock until the stream changes, or until the first
// of the instants that is not zero.
func (s *stream) wait(instants ...time.Time) {
	for _, instant := range instants {
		s.wakeAt(instant)
	}
	s.changed.Wait()
}

// passed reports whether an instant has come. The zero one never does.
func passed(instant time.Time) bool {
	return !instant.IsZero() && !time.Now().Before(instant)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
