package layout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/replica/internal/env"
)

const (
	// lastResortGap is how often a down server is probed for callers who have no other copy.
	lastResortGap = 300 * time.Millisecond
	// lastResortWait is how long the one caller who set off the probes waits for them.
	lastResortWait = 20 * time.Millisecond
)

// LastResort probes down servers ahead of their backoff, and reports whether one came up.
func LastResort(ctx context.Context, members []*Member) bool {
	var probes []<-chan struct{}
	for _, m := range members {
		if done := m.Probe(lastResortGap); done != nil {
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
		if m.Usable() {
			return true
		}
	}
	return false
}

var errWriteOnly = errors.New("write-only")

// Unavailable returns the error for a key with no copy to use. It gives each
// copy's failure, if that is not nil, or else why it was not asked.
func (c *Copies) Unavailable(e *env.Env, failures *[MaxCopies]error) error {
	if e.Ctx.Err() != nil {
		return errs.ErrClosed
	}
	var causes error
	for i, m := range c.All() {
		switch {
		case failures[i] != nil:
			causes = multierr.Append(causes, m.Blame(failures[i]))
		case !m.Usable():
			causes = multierr.Append(causes, m.Blame(m.DownError()))
		case m.Tier == Never:
			causes = multierr.Append(causes, m.Blame(errWriteOnly))
		}
	}
	if causes == nil {
		return errs.ErrUnavailable
	}
	return fmt.Errorf("%w: %w", errs.ErrUnavailable, causes)
}
