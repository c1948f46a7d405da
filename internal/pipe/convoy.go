package pipe

import (
	"sync"
	"time"
)

const (
	// A convoy holds nothing back unless it has lately had minConvoy requests out, which is more than any one call makes.
	minConvoy = 24
	// It lets go when only 1/stragglers of them are unanswered. Links that it does
	// not hold could put that off for ever, so also after maxTurnover times as many replies.
	stragglers  = 16
	maxTurnover = 4
	// Holding gains nothing for a link with fewer than busyLink requests lately,
	// and little once it has fullBatch to send.
	busyLink  = 3
	fullBatch = 16
	// A link takes part for nearFor after a round trip of under nearLink. Under load it may take twice that.
	nearLink = time.Millisecond
	nearFor  = 100 * time.Millisecond
)

// A Convoy makes the links of a very busy client send together, because a system
// call costs as much as several requests, at both ends. Each link holds its next
// batch until what they all have sent is answered, so the callers who were waiting
// for those replies join it. That costs about a round trip, and only links on which
// that is brief take part. None is held for longer than SlowAfter.
//
// The zero value is ready.
type Convoy struct {
	mu   sync.Mutex
	out  int // unanswered requests
	held []*conn
	// Since it last let go, peak is the highest that out has been, and back counts the replies.
	peak, back int
	// lately is the highest earlier peak, less a quarter for each since.
	lately int
}

// hold reports whether c's writer must wait to be released.
func (v *Convoy) hold(c *conn) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.out == 0 || max(v.peak, v.lately) < minConvoy {
		return false
	}
	v.held = append(v.held, c)
	return true
}

func (v *Convoy) sent(n int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.out += n
	v.peak = max(v.peak, v.out)
}

func (v *Convoy) answered(n int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.out, v.back = v.out-n, v.back+n; v.out*stragglers > v.peak && v.back < maxTurnover*v.peak {
		return
	}
	for _, c := range v.held {
		signal(c.released)
	}
	clear(v.held)
	v.lately = max(v.peak, v.lately*3/4)
	v.peak, v.back, v.held = v.out, 0, v.held[:0]
}

// convoyState is a connection's part in the convoy. It needs c.mu, as do the functions below.
type convoyState struct {
	nearAt    time.Duration // when a reply last came within nearLink
	holding   bool          // the writer is waiting, or has just been released
	lastBatch int           // its requests
	awaited   int           // the requests that other links wait for
}

func (c *conn) inConvoy() bool {
	l := c.link
	return l.options.Convoy != nil && c.heard-c.nearAt < nearFor && l.Usual() < 2*nearLink && l.pace.silentSince.Load() == 0
}

// held reports whether the next batch waits for the convoy.
func (c *conn) held() bool {
	select {
	case <-c.released: // the last wait was ended twice
	default:
	}
	return c.lastBatch+c.queued >= busyLink && c.unsent < fullBatch && c.inConvoy() && c.link.options.Convoy.hold(c)
}

// joinConvoy counts the batch that is about to be sent.
func (c *conn) joinConvoy() {
	if c.lastBatch = c.unsent; c.unsent > 0 && c.inConvoy() {
		c.awaited += c.unsent
		c.link.options.Convoy.sent(c.unsent)
	}
}

// leaveConvoy stops the other links waiting for up to n of this one's requests.
func (c *conn) leaveConvoy(n int) {
	if n = min(n, c.awaited); n > 0 {
		c.awaited -= n
		c.link.options.Convoy.answered(n)
	}
}
