package random_test

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/highread-go/memcache/highread/highreadtest"
)

// checkReads holds every hit to promises 2 and 3. A read is stale if, after the
// write of its value had returned, another write began and returned nil: on the
// reader's own client before the read began, or on any a second before.
func checkReads(workers []*worker) (problems []string) {
	const grace = time.Second
	byKey := map[string][]access{}
	for _, w := range workers {
		for _, a := range w.accesses {
			byKey[a.key] = append(byKey[a.key], a)
		}
	}
	for key, accesses := range byKey {
		sources := map[string]access{}
		if isKept(key) {
			sources[initial] = access{value: initial, write: true}
		}
		var done [clientCount]timeline
		for _, a := range accesses {
			if a.write && a.value != "" {
				sources[a.value] = a
			}
			if a.write && !a.failed {
				done[a.client] = append(done[a.client], a)
			}
		}
		for client := range done {
			slices.SortFunc(done[client], func(a, b access) int { return cmp.Compare(a.end, b.end) })
		}
		for _, read := range accesses {
			if read.write {
				continue
			}
			source, ok := sources[read.value]
			if !ok || source.start > read.end {
				problems = append(problems, fmt.Sprintf("%s: %v, which nobody had written", key, read))
				continue
			}
			for client, writes := range done {
				deadline := read.start - grace
				if client == read.client {
					deadline = read.start
				}
				// A write that its caller gave up on goes on, in order with its own client's only.
				ordered := !source.failed || source.client == client
				if later, ok := writes.lastBegun(deadline); ok && ordered && later.start > source.end {
					problems = append(problems, fmt.Sprintf("%s: stale read\n    %v\n    %v\n    %v", key, source, later, read))
				}
			}
		}
	}
	return problems
}

// timeline is one client's successful writes to one key, in the order that they returned.
type timeline []access

// lastBegun returns the write that began last, of those that had returned by the deadline.
func (t timeline) lastBegun(deadline time.Duration) (access, bool) {
	n := sort.Search(len(t), func(i int) bool { return t[i].end >= deadline })
	if n == 0 {
		return access{}, false
	}
	// No more writes overlap than the client has workers.
	return slices.MaxFunc(t[max(n-workersPerClient, 0):n], func(a, b access) int { return cmp.Compare(a.start, b.start) }), true
}

// checkConverged holds the copies to promise 4, once the workers have stopped.
// It reports only the first key that differs.
func checkConverged(e *epoch, c *highreadtest.Client) []string {
	for kind, count := range map[string]int{"hot": hotKeys, "cold": coldKeys, "kept": coldKeys} {
		for n := range count {
			key := e.key(kind, n)
			// A write whose caller gave up may still be running, but not for long.
			values := distinct(c, key)
			for deadline := time.Now().Add(2 * time.Second); len(values) > 1 && time.Now().Before(deadline); {
				values = distinct(c, key)
			}
			if len(values) > 1 {
				return []string{fmt.Sprintf("%s: the copies hold %q", key, values)}
			}
		}
	}
	return nil
}

func distinct(c *highreadtest.Client, key string) (values []string) {
	copies, _, _ := c.Inspect(ctx, key)
	for _, one := range copies {
		if value := string(one.Item.Value); one.Found && !one.Hinted && !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	return values
}
