package main

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/highread-go/memcache/highread"
)

type checkCommand struct {
	Repair bool  `help:"Refill missing copies, and make differing ones match the leader."`
	Keys   *bool `negatable:"" help:"List each wrong key. The default is to do so in JSON, a pipe or a file."`
	rateFlag
}

func (c *checkCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	mode, options := readOnly, []highread.Option{highread.Rate(c.Rate)}
	if c.Repair {
		mode, options = readWrite, append(options, highread.Repair())
	}
	client, err := fleet.client(ctx, con, mode)
	if err != nil {
		return err
	}
	defer client.Close()

	listKeys := con.json || !con.out.terminal
	if c.Keys != nil {
		listKeys = *c.Keys
	}
	found := newTally()
	bar := startProgress(con.err, "checking", func() int64 {
		return max(estimateKeys(ctx, client, highread.Alpha), estimateKeys(ctx, client, highread.Beta))
	})
	report, err := client.Check(ctx, append(options, highread.OnKey(func(f highread.Finding) {
		bar.step()
		if found.atFirst == nil {
			found.atFirst = client.Health()
		}
		found.add(&f)
		if listKeys && len(f.Missing)+len(f.Differing) > 0 {
			bar.aside(func() { printFinding(con, &f) })
		}
	}))...)
	bar.stop()

	servers := found.byServer(client.Health())
	con.err.printf("%d keys: %d missing a copy, %d differing, %d repaired\n", report.Keys, report.Missing, report.Differing, report.Repaired)
	if slices.ContainsFunc(servers, serverTally.noteworthy) {
		con.err.printf("%s", con.err.table(tallyRows(servers)))
	}
	summarize(ctx, con, fleet, report, err == nil)
	if c.Repair && report.Keys == 0 && errors.Is(err, highread.ErrUnavailable) {
		con.warn("nothing was compared, since --repair needs every server; without it, check compares those that are up")
	}
	if err == nil || errors.Is(err, highread.ErrUnavailable) {
		for _, advice := range found.advise(servers, c.Repair) {
			con.warn("%s", advice)
		}
	}
	if found.leftWrong > 0 && !listKeys && c.Keys == nil {
		con.warn("to list the keys, add --keys")
	}
	if err == nil && (found.leftWrong > 0 || slices.ContainsFunc(servers, func(s serverTally) bool { return s.state == stateDirty })) {
		return errNo
	}
	return err
}

type finding struct {
	keyField
	Missing   []string `json:"missing"`
	Differing []string `json:"differing"`
	Repaired  bool     `json:"repaired"`
}

// printFinding prints one line, with tabs between the fields of its text. A
// stored key holds no tab or line break.
func printFinding(con *console, f *highread.Finding) {
	names := func(servers []highread.ServerID) []string {
		names := make([]string, len(servers))
		for i, s := range servers {
			names[i] = s.Name
		}
		return names
	}
	missing, differing := names(f.Missing), names(f.Differing)
	if con.json {
		con.report(finding{keyFieldOf(f.Key), missing, differing, f.Repaired})
		return
	}
	list := func(names []string) string { return con.out.text(strings.Join(names, ",")) }
	con.out.printf("%s\tmissing=%s\tdiffering=%s\trepaired=%t\n", con.out.data(f.Key), list(missing), list(differing), f.Repaired)
}
