package main

import (
	"context"
	"errors"

	"github.com/highread-go/memcache/highread"
)

type rateFlag struct {
	Rate int `default:"20000" help:"The most keys per second."`
}

// Validate is called by kong.
func (r *rateFlag) Validate() error {
	if r.Rate <= 0 {
		return errors.New("--rate must be above zero")
	}
	return nil
}

type summary struct {
	Keys      int           `json:"keys"`
	Missing   int           `json:"missing"`
	Differing int           `json:"differing"`
	Repaired  int           `json:"repaired"`
	Skipped   int           `json:"skipped"`
	Complete  bool          `json:"complete"`
	Prefixes  []prefixCount `json:"prefixes,omitempty"`
}

// summarize ends the output of check or warm. Finding no key at all most often
// means that the namespace is mistyped.
func summarize(ctx context.Context, con *console, fleet *fleetFlags, report highread.Report, complete bool) {
	s := summary{
		Keys: report.Keys, Missing: report.Missing, Differing: report.Differing, Repaired: report.Repaired,
		Skipped: report.Skipped, Complete: complete,
	}
	if report.Skipped > 0 {
		con.err.printf("%d items skipped: they are not where this list puts them, or belong to a longer namespace\n", report.Skipped)
		con.err.printf("That is harmless after a change of servers: such items are never read, and in time they expire or are evicted.\n")
	}
	if complete && report.Keys == 0 {
		s.Prefixes = suggestPrefixes(ctx, con, fleet)
	}
	con.report(map[string]summary{"summary": s})
}

type warmCommand struct {
	From highread.Cluster `required:"" enum:"alpha,beta" placeholder:"CLUSTER" help:"The cluster that has the keys: alpha or beta."`
	rateFlag
}

func (w *warmCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()

	bar := startProgress(con.err, "warming", func() int64 { return estimateKeys(ctx, client, w.From) })
	report, err := client.Warm(ctx, w.From, highread.Rate(w.Rate), highread.OnKey(func(highread.Finding) { bar.step() }))
	bar.stop()
	con.err.printf("%d keys: %d missing a copy, %d copied\n", report.Keys, report.Missing, report.Repaired)
	summarize(ctx, con, fleet, report, err == nil)
	if err == nil && report.Repaired < report.Missing {
		return errNo
	}
	return err
}

// estimateKeys guesses how many keys a cluster holds. Servers count the items
// of every namespace, so it may be far too high.
func estimateKeys(ctx context.Context, client *highread.Client, cluster highread.Cluster) int64 {
	const copiesPerCluster = 2
	var items, servers int64
	stats, _ := client.Stats(ctx) // the work itself will meet any failure, and report it
	for _, s := range stats {
		if s.Server.Cluster == cluster {
			items += int64(statistic(s, "curr_items"))
			servers++
		}
	}
	return items / min(max(servers, 1), copiesPerCluster)
}
