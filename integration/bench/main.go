// Command bench measures highread against other Go clients, on real memcached
// servers that it starts on loopback. It is a module of its own, so that those
// clients stay out of users' builds.
//
//	go run .                       # everything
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
	pattern = flag.String("run", "", "run only the workloads whose names match this; the last sections are named tail and scale")
	rounds  = flag.Int("rounds", 7, "how many times each client runs each workload")
	length  = flag.Duration("time", 500*time.Millisecond, "the length of one run")
	chart   = flag.String("chart", "", "write a chart of the main workloads to this .svg or .png file")
	profile = flag.String("cpuprofile", "", "run highread alone, and write a CPU profile to this file")
)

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
	} else if *rounds < 1 || *length <= 0 {
		return errors.New("-rounds and -time must be above zero")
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
	fmt.Printf("%s, %d cores, 4+4 memcached, the median of %d runs of %v\n", runtime.Version(), runtime.GOMAXPROCS(0), *rounds, *length)
	for _, section := range []struct {
		wanted bool
		run    func() error
	}{
		{true, func() error { return compareAll(selected) }},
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

// withFleet runs do on two clusters of real servers.
func withFleet(size int, do func(*highreadtest.Fleet) error, options ...highreadtest.Option) error {
	fleet, err := highreadtest.Start(append(options,
		highreadtest.Real(), highreadtest.Servers(size, size), highreadtest.Args("-m", "512", "-c", "4096"))...)
	if err != nil {
		return err
	}
	return errors.Join(do(fleet), fleet.Close())
}
