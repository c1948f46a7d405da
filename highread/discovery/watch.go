package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/address"
	"github.com/highread-go/memcache/internal/mistake"
)

// Options adjust [Watch]. The zero value works. The functions run on Watch's
// goroutine, which asks nothing until they return.
type Options struct {
	// Interval is the time between queries, and so about the longest that clients
	// disagree after a change. The default is 10 s. One under a millisecond is
	// refused, as a number that lacks its unit.
	Interval time.Duration
	// OnChange, if set, is given each list that the client has taken.
	OnChange func(servers []string)
	// OnError is told of each answer that failed, was empty, or was refused by
	// the client. The default logs a warning to [slog.Default].
	OnError func(error)
}

// Watch keeps one cluster of client in step with source. It asks at once and
// then at every interval, and allows each query 10 s.
//
// The first good answer goes to [highread.Client.SetServers], which moves nothing
// if the client began with that list. Later ones do so only if they differ
// in more than order, spelling or repeats. A change made by other means thus
// lasts until the source next changes. After a bad answer the client keeps its list.
//
// Watch blocks until ctx ends, and returns its error. It returns sooner if an
// argument is unusable, or with [highread.ErrClosed] if it has a new list for a
// closed client. Run at most one Watch for a cluster.
func Watch(ctx context.Context, client *highread.Client, name highread.Cluster, source Source, options Options) error {
	switch {
	case client == nil || source == nil:
		return errors.New("discovery: Watch needs a client and a source")
	case name != highread.Alpha && name != highread.Beta:
		return fmt.Errorf("discovery: the cluster must be %q or %q, got %q", highread.Alpha, highread.Beta, name)
	case options.Interval < 0:
		return fmt.Errorf("discovery: the interval may not be negative, got %v", options.Interval)
	}
	if err := mistake.CheckDuration("Interval", options.Interval, time.Millisecond); err != nil {
		return fmt.Errorf("discovery: %w", err)
	} else if mistake.Unitless(options.Interval) {
		slog.WarnContext(ctx, mistake.UnitlessWarning, "client", client.Name(), "setting", "discovery Interval", "duration", options.Interval)
	}
	report := options.OnError
	if report == nil {
		report = func(err error) { slog.WarnContext(ctx, "discovery failed", "client", client.Name(), "error", err) }
	}
	ticker := time.NewTicker(cmp.Or(options.Interval, 10*time.Second))
	defer ticker.Stop()

	var applied []string
	for ctx.Err() == nil {
		list, err := currentList(ctx, source)
		if ctx.Err() != nil {
			break
		}
		if err == nil && !slices.Equal(list, applied) {
			if err = client.SetServers(name, list...); errors.Is(err, highread.ErrClosed) {
				return err
			} else if err == nil {
				applied = list
				if options.OnChange != nil {
					options.OnChange(slices.Clone(list))
				}
			}
		}
		if err != nil {
			report(fmt.Errorf("%s keeps its servers: %w", name, err))
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// currentList returns the source's answer in canonical form. It is parsed
// before it is counted, because a list of blanks would empty the cluster.
func currentList(ctx context.Context, source Source) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	answer, err := source.Servers(ctx)
	if err != nil {
		return nil, err
	}
	servers, err := address.Parser{MadeUpHosts: true}.Parse(answer...) // the client knows whether it can dial them
	if err != nil {
		return nil, err
	}
	if len(servers) == 0 {
		return nil, errEmpty
	}
	return canonical(servers), nil
}
