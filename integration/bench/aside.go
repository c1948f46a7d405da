package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	bradfitz "github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
)

// cacheAside is the traffic of a service in front of a database. It reads a key,
// and stores it if that missed. Every call has a deadline.
var cacheAside = []workload{
	{name: "Cache-aside at 95% hits", goroutines: 64, target: 2.2, misses: 0.05},
	{name: "Cache-aside at 80% hits", goroutines: 64, target: 1.3, misses: 0.2},
}

const (
	asideValue = 100 // bytes
	asideSkew  = 1.0
	// The calls besides reads and their fills. An add is of a new key, and a delete of one that is read.
	asideAdds, asideDeletes = 0.01, 0.01
	asideTTL                = time.Hour
)

// A route is one way for a service to use its cache.
type route struct {
	// read stores value if the key misses.
	read   func(ctx context.Context, key string, value []byte) (found []byte, missed bool, err error)
	add    func(ctx context.Context, key string, value []byte) error
	remove func(ctx context.Context, key string) error
}

func byGetAndSet(c *highread.Client) route {
	return route{
		read: func(ctx context.Context, key string, value []byte) ([]byte, bool, error) {
			found, err := c.Get(ctx, key)
			if errors.Is(err, highread.ErrMiss) {
				return value, true, c.Set(ctx, key, value, asideTTL)
			}
			return found, false, err
		},
		add:    func(ctx context.Context, key string, value []byte) error { return c.Add(ctx, key, value, asideTTL) },
		remove: func(ctx context.Context, key string) error { return errorOf(c.Delete(ctx, key)) },
	}
}

func byFetch(c *highread.Client) route {
	r := byGetAndSet(c)
	r.read = func(ctx context.Context, key string, value []byte) ([]byte, bool, error) {
		missed := false
		found, err := c.Fetch(ctx, key, asideTTL, func(context.Context) ([]byte, error) {
			missed = true
			return value, nil
		})
		return found, err == nil && missed, err
	}
	return r
}

// byItems is for gomemcache and for the adapter, which take no context.
func byItems(c gomemcache.Cache) route {
	item := func(key string, value []byte) *bradfitz.Item {
		return &bradfitz.Item{Key: key, Value: value, Expiration: int32(asideTTL.Seconds())}
	}
	return route{
		read: func(_ context.Context, key string, value []byte) ([]byte, bool, error) {
			found, err := c.Get(key)
			if errors.Is(err, bradfitz.ErrCacheMiss) {
				return value, true, c.Set(item(key, value))
			} else if err != nil {
				return nil, false, err
			}
			return found.Value, false, nil
		},
		add:    func(_ context.Context, key string, value []byte) error { return c.Add(item(key, value)) },
		remove: func(_ context.Context, key string) error { return except(c.Delete(key), bradfitz.ErrCacheMiss) },
	}
}

func storedKey(rank int) string { return "stored:key:" + strconv.Itoa(100_000_000+rank) }

// A visitor is one goroutine of the service. Deletes and evictions cause some of its
// misses. It makes up the rest with new keys, so that every contestant has the same hit rate.
type visitor struct {
	route
	random *rand.Rand
	ranks  []int32
	value  []byte
	misses float64

	name        string
	calls, owed int // owed is the misses that it is short of
}

func (v *visitor) newKey() string { return v.name + strconv.Itoa(v.calls) }

func (v *visitor) call(int) (skip bool, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), peerTimeout)
	defer cancel()
	v.calls++
	key := storedKey(int(v.ranks[v.calls%len(v.ranks)]))
	if draw := v.random.Float64(); draw < asideAdds {
		return false, v.add(ctx, v.newKey(), v.value)
	} else if draw < asideAdds+asideDeletes {
		return false, v.remove(ctx, key)
	}
	if v.random.Float64() < v.misses {
		v.owed++
	}
	isNew := v.owed > 0
	if isNew {
		key = v.newKey()
	}
	found, missed, err := v.read(ctx, key, v.value)
	switch {
	case err != nil:
		return false, err
	case missed:
		v.owed--
	case isNew:
		return false, errPresent
	case len(found) != len(v.value):
		return false, fmt.Errorf("%s has %d bytes", key, len(found))
	}
	return false, nil
}

// visitors gives each goroutine its own part of ranks.
func (r route) visitors(w *workload, ranks []int32, name string) []caller {
	callers, each := make([]caller, w.goroutines), len(ranks)/w.goroutines
	for n := range callers {
		v := &visitor{
			route: r, random: rand.New(rand.NewPCG(1, uint64(n))), ranks: ranks[n*each:][:each],
			value: make([]byte, asideValue), misses: w.misses, name: fmt.Sprintf("new:%s:%d:", name, n),
		}
		callers[n] = caller{weight: 1, call: v.call}
	}
	return callers
}

// compareAside runs the cache-aside workloads. gomemcache has servers of its own, since it needs a quarter of the memory.
func (s *session) compareAside() error {
	var wanted []*workload
	for i := range cacheAside {
		if s.selected.MatchString(cacheAside[i].String()) {
			wanted = append(wanted, &cacheAside[i])
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	return withFullFleets(*storedKeys, func(f fullFleets) error {
		ranks := zipfRanks(*storedKeys, asideSkew, 4**storedKeys)
		for n, w := range wanted {
			if err := s.compareRoutes(w, f, ranks, strconv.Itoa(n)); err != nil {
				return fmt.Errorf("%v: %w", w, err)
			}
		}
		return nil
	})
}

func (s *session) compareRoutes(w *workload, f fullFleets, ranks []int32, name string) error {
	own, err := highread.New(f.fourCopies.Config())
	if err != nil {
		return err
	}
	defer own.Close()
	peer := newBradfitz(addresses(f.oneCopy), w.goroutines+16, nil)
	defer peer.Close()
	entrants := []entrant{
		{name: "gomemcache", fleet: f.oneCopy, callers: byItems(peer).visitors(w, ranks, name)},
		{name: "highread by Fetch", ours: true, fleet: f.fourCopies, callers: byFetch(own).visitors(w, ranks, name+"f")},
		{name: "highread by Get and Set", ours: true, fleet: f.fourCopies, callers: byGetAndSet(own).visitors(w, ranks, name+"s")},
		{name: "highread by the adapter", ours: true, fleet: f.fourCopies, callers: byItems(gomemcache.New(own)).visitors(w, ranks, name+"a")},
	}
	return s.compare(w, entrants)
}
