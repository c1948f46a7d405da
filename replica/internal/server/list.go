package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/spool"
)

// List takes in the server's keys. The caller closes the result.
//
// The whole listing is taken in before any of it is used. memcached holds locks
// while it waits for a slow reader, and requests that need them block its
// worker threads: for good, if the reader is waiting for one of those requests.
func (s *Server) List(ctx context.Context) (*spool.Spool, error) {
	listed := new(spool.Spool)
	if err := s.takeListing(ctx, listed.Add); err != nil {
		listed.Close()
		return nil, err
	}
	return listed, nil
}

const (
	// askAnywayEvery is how often a listing is asked for even though another seems to be running.
	askAnywayEvery = 10 * time.Second
	// listingPatience is how long a listing waits for its turn.
	listingPatience = 5 * time.Minute
	// longestPause between two looks is under the shortest idle_timeout.
	longestPause = 750 * time.Millisecond
)

// ErrProxy is why a proxy cannot be listed.
var ErrProxy = errors.New("it is a proxy")

// WhyUnlisted returns why a server is known not to list its keys, or nil.
func WhyUnlisted(info *pipe.Info) error {
	switch {
	case info.Proxy:
		return fmt.Errorf("%w: %w", meta.ErrDumpRefused, ErrProxy)
	case info.NoDump:
		return meta.ErrDumpDisabled
	}
	return nil
}

func (s *Server) takeListing(ctx context.Context, add func([]meta.Entry) error) error {
	wire, err := s.openForListing(ctx)
	if err != nil {
		return err
	}
	defer wire.Close()
	if err := WhyUnlisted(wire.Info); err != nil {
		return err
	}
	began := clock.Now()
	for asked, pause := began, 50*time.Millisecond; clock.Now()-began < listingPatience; pause = min(2*pause, longestPause) {
		busy, err := listingForAnother(ctx, wire)
		if err != nil {
			return err
		}
		if !busy || clock.Now()-asked >= askAnywayEvery {
			asked = clock.Now()
			if err := wire.Dump(ctx, add); errors.Is(err, pipe.ErrHungUp) {
				return fmt.Errorf("%w: it hung up on lru_crawler metadump, as a proxy does", meta.ErrDumpRefused)
			} else if !errors.Is(err, meta.ErrDumpBusy) {
				return err
			}
		}
		if err := clock.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w, and has been for %v", meta.ErrDumpBusy, listingPatience)
}

// openForListing dials, since a listing would hold up a link for too long. If there
// is no room for one more connection, the idle ones for large values make way.
func (s *Server) openForListing(ctx context.Context) (*pipe.Wire, error) {
	const serverNotices = 50 * time.Millisecond
	wire, err := pipe.Open(ctx, &s.reach)
	if err == nil || !s.closeSpares(0, clock.Now()) {
		return wire, err
	}
	if err := clock.Sleep(ctx, serverNotices); err != nil {
		return nil, err
	}
	return pipe.Open(ctx, &s.reach)
}

// listingForAnother reports whether the server's crawler is serving another
// connection. Merely asking for a second listing could then block a worker
// thread. If the crawler is only expiring items, it gives way to those who ask,
// and on a large cache to nobody else.
func listingForAnother(ctx context.Context, wire *pipe.Wire) (bool, error) {
	stats, err := wire.Ask(ctx, "stats")
	if err != nil || stats.Stats["lru_crawler_running"] != "1" {
		return false, err
	}
	conns, err := wire.Raw(ctx, "stats conns")
	return bytes.Contains(conns, []byte("conn_watch")), err
}
