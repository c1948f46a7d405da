package faultnet

import (
	"sync"
	"time"
)

// A signal is a condition variable whose waits can time out. Its methods need
// the lock that guards the condition. With no waiter it allocates nothing.
type signal struct{ fired chan struct{} }

func (s *signal) broadcast() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}

// wait releases mu until the next broadcast, the deadline (unless it is zero)
// or the closing of cancel, whichever comes first.
func (s *signal) wait(mu *sync.Mutex, deadline time.Time, cancel <-chan struct{}) {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	fired := s.fired
	mu.Unlock()
	defer mu.Lock()

	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timeout = time.After(time.Until(deadline))
	}
	select {
	case <-fired:
	case <-timeout:
	case <-cancel:
	}
}

// passed reports whether a deadline has come. The zero deadline never does.
func passed(deadline time.Time) bool {
	return !deadline.IsZero() && !time.Now().Before(deadline)
}
