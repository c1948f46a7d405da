package sidecar

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

// version is the memcached whose replies the sidecar follows. Clients choose their commands by it.
const version = "1.6.18-highread"

type counter int

const (
	totalConnections counter = iota
	rejectedConnections
	cmdGet
	cmdSet
	cmdFlush
	cmdTouch
	getHits
	getMisses
	deleteHits
	deleteMisses
	incrHits
	incrMisses
	decrHits
	decrMisses
	casHits
	casMisses
	casBadval
	touchHits
	touchMisses
	authCmds
	authErrors
	bytesRead
	bytesWritten
	stalledConnections
	serverErrors
	counters
)

var counterNames = [counters]string{
	"total_connections", "rejected_connections", "cmd_get", "cmd_set", "cmd_flush", "cmd_touch",
	"get_hits", "get_misses", "delete_hits", "delete_misses", "incr_hits", "incr_misses", "decr_hits", "decr_misses",
	"cas_hits", "cas_misses", "cas_badval", "touch_hits", "touch_misses", "auth_cmds", "auth_errors",
	"bytes_read", "bytes_written", "highread_stalled_connections", "highread_errors",
}

type stats struct {
	began  time.Time
	counts [counters]atomic.Uint64
}

func (s *stats) add(c counter, n int) { s.counts[c].Add(uint64(n)) }

// count notes a request, and reports whether it failed through no fault of the client's.
func (s *stats) count(r *wire.Request, result *wire.Result) (failed bool) {
	err := result.Err
	// Each kind of miss follows its hit in the list of counters.
	lookup := func(hits counter) {
		if errors.Is(err, highread.ErrMiss) || r.Creates && result.Lease != 0 && result.Item.Size == 0 {
			s.add(hits+1, 1)
		} else if err == nil {
			s.add(hits, 1)
		}
	}
	switch r.Op {
	case wire.Get, wire.Touch:
		if r.Op == wire.Get && !r.Touches {
			s.add(cmdGet, 1)
			lookup(getHits)
		} else {
			s.add(cmdTouch, 1)
			lookup(touchHits)
		}
	case wire.Set, wire.Add, wire.Replace, wire.Append, wire.Prepend:
		if s.add(cmdSet, 1); r.Compares && errors.Is(err, highread.ErrConflict) {
			s.add(casBadval, 1)
		} else if r.Compares {
			lookup(casHits)
		}
	case wire.Delete, wire.Invalidate:
		lookup(deleteHits)
	case wire.Increment:
		lookup(incrHits)
	case wire.Decrement:
		lookup(decrHits)
	case wire.Flush:
		s.add(cmdFlush, 1)
	case wire.Login:
		if s.add(authCmds, 1); err != nil {
			s.add(authErrors, 1)
		}
	}
	if failed = err != nil && wire.IsFailure(err); failed {
		s.add(serverErrors, 1)
	}
	return failed
}

type report []wire.Stat

func (r *report) add(name string, value any) {
	*r = append(*r, wire.Stat{Name: name, Value: fmt.Sprint(value)})
}

// report answers stats with a subcommand, or none.
func (s *server) report(subcommand string) (r report, err error) {
	switch subcommand {
	case "":
		s.reportOwn(&r)
		s.reportFleet(&r)
	case "settings":
		yesNo := map[bool]string{true: "yes", false: "no"}
		r.add("maxconns", s.MaxConnections)
		r.add("item_size_max", s.MaxValue)
		r.add("cas_enabled", "yes")
		r.add("flush_enabled", yesNo[s.AllowFlush])
		r.add("auth_enabled_ascii", yesNo[len(s.Logins) > 0])
		r.add("ssl_enabled", yesNo[s.TLS != nil])
	case "reset":
		for i := range s.stats.counts {
			s.stats.counts[i].Store(0)
		}
	case "items", "slabs", "sizes": // tools ask for these, and the sidecar has none
	default:
		return nil, wire.ErrUnknown
	}
	return r, nil
}

func (s *server) reportOwn(r *report) {
	r.add("pid", os.Getpid())
	r.add("uptime", int64(time.Since(s.stats.began).Seconds()))
	r.add("time", time.Now().Unix())
	r.add("version", version)
	r.add("pointer_size", strconv.IntSize)
	r.add("threads", runtime.GOMAXPROCS(0))
	r.add("max_connections", s.MaxConnections)
	r.add("curr_connections", s.each(func(*conn) {}))
	r.add("accepting_conns", 1)
	for i, name := range counterNames {
		r.add(name, s.stats.counts[i].Load())
	}
	r.add("highread_buffered_bytes", s.budget.used.Load())
}

// reportFleet adds up the servers that answer in good time.
func (s *server) reportFleet(r *report) {
	ctx, cancel := context.WithTimeout(s.work, 2*s.patience)
	defer cancel()
	servers, _ := s.store.client.Stats(ctx) // the failures show in the number that answered
	for _, name := range []string{"limit_maxbytes", "bytes", "curr_items", "total_items", "evictions"} {
		var sum uint64
		for _, server := range servers {
			n, _ := strconv.ParseUint(server.Values[name], 10, 64) // a proxy may lack it
			sum += n
		}
		if len(servers) > 0 {
			r.add(name, sum)
		}
	}
	r.add("highread_servers", len(s.store.client.Health()))
	r.add("highread_servers_answering", len(servers))
}
