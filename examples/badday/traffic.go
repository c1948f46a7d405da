package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	callers       = 8
	callsPerWrite = 20
	skew          = 1.01 // of the keys' popularity, by Zipf's law
)

// startTraffic caches every row, and then makes each call to every service until it is stopped.
func startTraffic(services []*service, s settings) (stop func(), err error) {
	for _, v := range services {
		for n := range s.keys {
			if err := v.caches[0].Set(row(n, 0)); err != nil {
				return nil, fmt.Errorf("filling %s: %w", v.name, err)
			}
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for caller := range callers {
		running.Add(1)
		go func() {
			defer running.Done()
			call(ctx, caller, services, s)
		}()
	}
	return func() {
		cancel()
		running.Wait()
	}, nil
}

// call has rows of its own, so that no race between a read and a write can pass for a stale read.
func call(ctx context.Context, caller int, services []*service, s settings) {
	database := make([]int, s.keys/callers) // each row's version
	random := rand.New(rand.NewPCG(uint64(caller), 0))
	popular := rand.NewZipf(random, skew, 1, uint64(len(database)-1))
	for tick := time.Tick(callers * time.Second / time.Duration(s.rate)); ctx.Err() == nil; <-tick {
		i, instance, do := int(popular.Uint64()), random.IntN(instances), (*service).read
		if random.IntN(callsPerWrite) == 0 {
			database[i]++
			do = (*service).write
		}
		for _, v := range services {
			do(v, instance, row(i*callers+caller, database[i]))
		}
	}
}
