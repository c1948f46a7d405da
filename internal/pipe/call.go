package pipe

import (
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/meta"
)

// Fate says what may have become of a request whose connection failed.
type Fate uint8

// The fates.
const (
	NotSent   Fate = iota // it was certainly not applied
	Sent                  // it may have been applied
	Lingering             // it may have been applied, or may yet be, when the server resumes
)

// A waiter is a goroutine that has made some calls.
type waiter struct {
	wake    chan struct{}
	pending atomic.Int32
}

// Call is one request and its reply. Its fields may be read once it is Done,
// and until its Group is released.
type Call struct {
	meta.Reply
	// Err is the connection's failure or the server's refusal.
	Err error
	// Fate qualifies Err.
	Fate Fate
	// Boot identifies the run of the server that answered. Until then it is
	// the run that must, or zero for any.
	Boot uint64

	expect  meta.Expect
	waiter  *waiter
	next    *Call
	sent    time.Duration
	eager   bool
	hitOnly bool
	watched bool // its caller hears that it is slow
	done    atomic.Bool

	size     int           // of the value that it sends
	backlog  int           // the sizes of the calls that it found unanswered, and its own
	transfer time.Duration // the link's, when it was sent
}

// Done reports whether the call has been answered or has failed.
func (c *Call) Done() bool { return c.done.Load() }

// OK reports whether the call is a hit, or was applied.
func (c *Call) OK() bool { return c.Err == nil && c.Status == meta.OK }

// FirstError returns the first failure among some calls that are done, or nil.
func FirstError(calls []*Call) error {
	for _, call := range calls {
		if call != nil && call.Err != nil {
			return call.Err
		}
	}
	return nil
}

func (c *Call) finish(err error) {
	// Once done is set, the caller may reuse c.
	w, eager := c.waiter, c.eager && (!c.hitOnly || c.Status != meta.NotFound)
	c.Err = err
	last := w.pending.Add(-1) == 0
	c.done.Store(true)
	if last || eager {
		signal(w.wake)
	}
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
