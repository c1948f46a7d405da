package pipe

import (
	"sync/atomic"
	"time"
)

// replyPatience is how long a pause in the middle of a reply is put down to the
// network. Bytes cross a full link in bursts.
const replyPatience = 50 * time.Millisecond

// pace is how quickly a link has been answering.
type pace struct {
	silentSince atomic.Int64    // zero unless a reply is overdue
	watchedTo   atomic.Int64    // when the watchdog is due. Time past that may be a pause of this process.
	best, worst atomic.Int64    // of the last three samples
	samples     [2]atomic.Int64 // the two before the next
	transfer    atomic.Int64    // all the time that long replies have taken to arrive
	receivedTo  atomic.Int64    // how far transfer has counted the current reply; zero between replies
}

func (p *pace) record(latency time.Duration) {
	a, b, c := int64(latency), p.samples[0].Load(), p.samples[1].Load()
	p.samples[0].Store(a)
	p.samples[1].Store(b)
	p.best.Store(min(a, b, c))
	p.worst.Store(max(a, b, c))
	p.silentSince.Store(0)
}

// Clock returns now on a clock that stops while a reply's bytes are arriving.
// The difference of two readings is how long the server has kept a caller waiting.
func (p *pace) Clock(now time.Duration) time.Duration {
	if since := p.receivedTo.Load(); since != 0 {
		now -= min(now-time.Duration(since), replyPatience)
	}
	return now - time.Duration(p.transfer.Load())
}

// Silence returns how long the server has owed a reply and sent nothing, or
// zero if that is under SlowAfter.
func (p *pace) Silence(now time.Duration) time.Duration {
	now = min(now, time.Duration(p.watchedTo.Load()))
	if since := p.silentSince.Load(); since != 0 {
		return max(now-time.Duration(since), 0)
	}
	return 0
}

// Usual returns how long the server has lately taken to answer, at best.
func (p *pace) Usual() time.Duration { return time.Duration(p.best.Load()) }

// AtLeast returns a low estimate of how long a request would take. One slow
// reply does not raise it, and one quick reply lowers it.
func (p *pace) AtLeast(now time.Duration) time.Duration {
	return max(p.Usual(), p.Silence(now))
}

// AtMost returns a high estimate of how long a request would take.
func (p *pace) AtMost(now time.Duration) time.Duration {
	return max(time.Duration(p.worst.Load()), p.Silence(now))
}
