// Command badday shows what failing cache servers do to a database. One service
// uses gomemcache and another highread, on the same four servers, with the same
// code and the same calls. It takes about a minute.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
)

func main() {
	var s settings
	flag.IntVar(&s.keys, "keys", 10_000, "the number of keys")
	flag.IntVar(&s.rate, "rate", 2000, "calls a second, to each service")
	flag.DurationVar(&s.outage, "outage", 10*time.Second, "how long a server or a zone is away")
	flag.Parse()
	if err := run(os.Stdout, s); err != nil {
		fmt.Fprintln(os.Stderr, "badday:", err)
		os.Exit(1)
	}
}

type settings struct {
	keys, rate int
	outage     time.Duration
}

func run(out io.Writer, s settings) error {
	if s.keys < callers || s.rate < 1 || s.rate > 1_000_000 || s.outage <= 0 {
		return fmt.Errorf("-keys must be at least %d, -rate from 1 to 1000000, and -outage above zero", callers)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "EVENT\tCLIENT\tREADS\tMISSES\tREAD ERRORS\tDATABASE READS\tSTALE READS\tFAILED WRITES")
	for i, e := range events {
		fleet, err := highreadtest.Start(highreadtest.RealIfInstalled())
		if err != nil {
			return err
		}
		if i == 0 && !fleet.Real() {
			fmt.Fprintln(out, "The servers run in this process, because memcached is not installed.")
		}
		fmt.Fprintf(out, "%s...\n", e.name)
		services, err := play(fleet, e, s)
		if err = errors.Join(err, fleet.Close()); err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
		for _, v := range services {
			misses, failures := v.misses.Load(), v.readErrors.Load()
			fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%d\t%d\t%d\n",
				e.name, v.name, v.reads.Load(), misses, failures, misses+failures, v.stale.Load(), v.writeErrors.Load())
		}
	}
	fmt.Fprintln(out)
	return table.Flush()
}
