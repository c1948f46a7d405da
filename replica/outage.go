package replica

import (
	"context"
	"fmt"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/errs"
)

const (
	// lastResortGap is how often a down server is probed for callers who have no other copy.
	lastResortGap = 300 * time.Millisecond
	// lastResortWait is how long the one caller who set off the probes waits for them.
	lastResortWait = 20 * time.Millisecond
)

// lastResort probes down servers ahead of their backoff, and reports whether one came up.
func lastResort(ctx context.Context, members []*member) bool {
	var probes []<-chan struct{}
	for _, m := range members {
		if done := m.probe(lastResortGap); done != nil {
			probes = append(probes, done)
		}
	}
	if len(probes) == 0 {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, lastResortWait)
	defer cancel()
	for _, done := range probes {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	for _, m := range members {
		if m.usable() {
			return true
		}
	}
	return false
}

// unavailable returns the error for a key with no copy to use. It gives each
// copy's failure, if that is not nil, or else why it was not asked.
func (c *copies) unavailable(failures *[maxCopies]error) error {
	if c.at[0].fleet.ctx.Err() != nil {
		return errs.ErrClosed
	}
	var causes error
	for i, m := range c.all() {
		switch {
		case failures[i] != nil:
			causes = multierr.Append(causes, m.blame(failures[i]))
		case !m.usable():
			causes = multierr.Append(causes, m.blame(m.downError()))
		case m.tier == tierNever:
			causes = multierr.Append(causes, m.blame(errWriteOnly))
		}
	}
	if causes == nil {
		return errs.ErrUnavailable
	}
	return fmt.Errorf("%w: %w", errs.ErrUnavailable, causes)
}
