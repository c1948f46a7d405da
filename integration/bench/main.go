// Command bench measures highread against other Go clients, on real memcached
// servers that it starts on loopback. It is a module of its own, so that those
// clients stay out of users' builds.
//
//	go run .                       # everything
//	go run . -run aside -runs 5    # the headline, with its range
//	go run . -run 'Get, 64$'       # the workloads whose names match
//	go run . -run Twitter          # the production profiles
//	go run . -run 'cluster 14' -cpuprofile cpu.out
//	go run . -chart speed.svg      # also draw the main workloads
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
)

var (
	pattern    = flag.String("run", "", "run only the workloads whose names match this; the last sections are named tail and scale")
	runs       = flag.Int("runs", 1, "how many times to compare the clients, each time on new servers")
	rounds     = flag.Int("rounds", 7, "how many turns each client has at each workload, in one run")
	length     = flag.Duration("time", 500*time.Millisecond, "the length of one turn")
	storedKeys = flag.Int("keys", 1_000_000, "how many keys the servers hold in the cache-aside workloads")
	peers      = flag.Bool("peers", true, "also run the clients other than gomemcache, and the raw socket")
	chart      = flag.String("chart", "", "write a chart of the workloads with targets to this .svg or .png file")
	profile    = flag.String("cpuprofile", "", "run highread alone, and write a CPU profile to this file")
)

// A session is all the runs.
type session struct {
	selected *regexp.Regexp
	figures  []figure
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	selected, err := regexp.Compile(*pattern)
	if err != nil {
		return err
	} else if min(*runs, *rounds, *storedKeys) < 1 || *length <= 0 {
		return errors.New("-runs, -rounds, -keys and -time must be above zero")
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s, %d cores, 4+4 memcached, the median of %d rounds of %v\n", runtime.Version(), runtime.GOMAXPROCS(0), *rounds, *length)
	for _, section := range []struct {
		wanted bool
		run    func() error
	}{
		{true, (&session{selected: selected}).compareAll},
		{true, func() error { return measureSlow(selected) }},
		{selected.MatchString("tail"), measureTail},
		{selected.MatchString("scale"), measureScale},
	} {
		if section.wanted && err == nil {
			err = section.run()
		}
	}
	return err
}

func (s *session) compareAll() error {
	for range *runs {
		if err := s.compareAside(); err != nil {
			return err
		} else if err := s.compareRest(); err != nil {
			return err
		}
	}
	if *runs > 1 {
		s.summarise()
	}
	if *chart == "" {
		return nil
	}
	return draw(s.figures, *chart)
}

// withFleet runs do on two clusters of real servers.
func withFleet(size int, do func(*highreadtest.Fleet) error, options ...highreadtest.Option) error {
	fleet, err := highreadtest.Start(append([]highreadtest.Option{
		highreadtest.Real(), highreadtest.Servers(size, size), highreadtest.Args("-m", "512", "-c", "4096"),
	}, options...)...)
	if err != nil {
		return err
	}
	return errors.Join(do(fleet), fleet.Close())
}
