package pipe

import "time"

const (
	// Two replies running that took starvedAfter may have waited for Go's scheduler. That is
	// assumed for starvedFor, which each further one renews.
	starvedAfter = 8 * time.Millisecond
	starvedFor   = 100 * time.Millisecond
	// kernelWait is about a round trip within a zone.
	kernelWait = 300 * time.Microsecond
	// After vainWaits in a row, it is the link that is slow. The rest that follows doubles, up to longestRest.
	vainWaits   = 4
	longestRest = 10 * time.Second
)

// A kernelWaiter can wait a moment for bytes without giving up its processor, and reports whether they came.
type kernelWaiter interface {
	await(time.Duration) bool
}

// starvation keeps a reader out of Go's network poller while the program computes on
// every processor, since Go then polls only every ten milliseconds. The reader
// sleeps until there is a reply to wait for, and then waits in the kernel. It belongs to the read side.
//
// Beside goroutines that never block, that makes Get two to three times as fast.
type starvation struct {
	socket    kernelWaiter // nil if the connection cannot wait in the kernel
	late      bool         // the last reply was
	until     time.Duration
	vain      int
	rest      time.Duration
	restUntil time.Duration
}

// note is told how long a reply took.
func (s *starvation) note(latency, now time.Duration) {
	again := s.late || s.active(now)
	s.late = latency >= starvedAfter
	if s.late && again && s.socket != nil && now >= s.restUntil {
		s.until = now + starvedFor
	}
}

func (s *starvation) active(now time.Duration) bool { return now < s.until }

// await comes before a read.
func (s *starvation) await(now time.Duration) {
	switch {
	case !s.active(now):
	case s.socket.await(kernelWait):
		s.vain, s.rest = 0, 0
	case s.vain < vainWaits-1:
		s.vain++
	default:
		s.rest = min(max(2*s.rest, starvedFor), longestRest)
		s.vain, s.until, s.restUntil = 0, 0, now+s.rest
	}
}
