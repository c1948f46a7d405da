package highreadtest

import (
	"fmt"
	"sync"
	"testing"

	"go.uber.org/multierr"
)

// A reporter takes the failures of the harness, which have no caller to return to.
type reporter struct {
	t testing.TB // nil under Start

	mu       sync.Mutex
	failures error
	closed   bool
}

// report records err, unless it is nil, as the failure of the action described.
func (r *reporter) report(action string, err error) {
	if err == nil {
		return
	}
	err = fmt.Errorf("highreadtest: %s: %w", action, err)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.closed: // the test may have ended, and then t.Errorf would panic
	case r.t != nil:
		r.t.Errorf("%v", err)
	default:
		r.failures = multierr.Append(r.failures, err)
	}
}

// close stops the reporting, and returns the failures that no test was told of.
func (r *reporter) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	return r.failures
}
