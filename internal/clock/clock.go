// Package clock reads the monotonic clock alone, which costs half of time.Now
// and gives instants that fit in an atomic word.
package clock

import (
	"context"
	"time"
)

// origin is 1970, with a monotonic reading. Instants are thus positive, also in
// the virtual time of testing/synctest, and zero can mean "never" or "long ago".
var origin = func() time.Time {
	now := time.Now()
	return now.Add(-time.Duration(now.UnixNano()))
}()

// Now returns the current instant.
func Now() time.Duration { return time.Since(origin) }

// Sleep waits for d, or returns the context's error if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
