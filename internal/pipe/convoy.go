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
	// and little once it has fullBatch keys to send.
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
// With 64 callers, traffic that mixes reads and writes gains a fifth to a quarter.
//
// The zero value is ready.
type Convoy struct {
	mu   sync.Mutex
	out  int // unanswered requests
	held []chan<- struct{}
	// Since it last let go, peak is the highest that out has been, and back counts the replies.
	peak, back int
	// lately is the highest earlier peak, less a quarter for each since.
	lately int
}

// hold reports whether a writer must wait to be released.
func (v *Convoy) hold(released chan<- struct{}) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.out == 0 || max(v.peak, v.lately) < minConvoy {
		return false
	}
	v.held = append(v.held, released)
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
	v.out, v.back = v.out-n, v.back+n
	if v.out*stragglers > v.peak && v.back < maxTurnover*v.peak {
		return
	}
	for _, released := range v.held {
		signal(released)
	}
	clear(v.held)
	v.lately = max(v.peak, v.lately*3/4)
	v.peak, v.back, v.held = v.out, 0, v.held[:0]
}

// convoyPlace is one connection's part in a convoy. The connection's lock guards it.
type convoyPlace struct {
	convoy   *Convoy // nil if there is none
	pace     *pace
	released chan struct{} // ends the writer's wait

	nearAt    time.Duration // when a reply last came within nearLink
	holding   bool          // the writer is waiting, or has just been released
	lastBatch int           // its requests
	awaited   int           // the requests that other links wait for
}

// takesPart is told when the server was last heard.
func (p *convoyPlace) takesPart(heard time.Duration) bool {
	return p.convoy != nil && heard-p.nearAt < nearFor && p.pace.Usual() < 2*nearLink && p.pace.silentSince.Load() == 0
}

// hold reports whether the writer must wait to be released before it sends.
func (p *convoyPlace) hold(q *queue, heard time.Duration) bool {
	select {
	case <-p.released: // the last wait was ended twice
	default:
	}
	p.holding = p.lastBatch+q.queued() >= busyLink && q.load < fullBatch && p.takesPart(heard) && p.convoy.hold(p.released)
	return p.holding
}

// grown is told the size of the next batch, each time that it grows.
func (p *convoyPlace) grown(load int) {
	if p.holding && load >= fullBatch {
		signal(p.released)
	}
}

// sending counts a batch of n requests.
func (p *convoyPlace) sending(n int, heard time.Duration) {
	p.holding, p.lastBatch = false, n
	if n > 0 && p.takesPart(heard) {
		p.awaited += n
		p.convoy.sent(n)
	}
}

// timed is told how long a reply took.
func (p *convoyPlace) timed(latency, now time.Duration) {
	if latency < nearLink {
		p.nearAt = now
	}
}

// answered stops the other links waiting for up to n of this one's requests.
func (p *convoyPlace) answered(n int) {
	if n = min(n, p.awaited); n > 0 {
		p.awaited -= n
		p.convoy.answered(n)
	}
}

// leave stops the other links waiting for this one.
func (p *convoyPlace) leave() { p.answered(p.awaited) }
