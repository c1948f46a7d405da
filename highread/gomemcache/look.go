package gomemcache

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

// An original is an item in old, with its expiry.
type original struct {
	*memcache.Item
	end     time.Time // zero if it does not expire
	unknown error     // why end is not known, if it is not
}

// ttl returns what is left in whole seconds, or zero for no expiry.
func (o original) ttl() time.Duration {
	if o.end.IsZero() {
		return 0
	}
	return until(o.end)
}

func until(end time.Time) time.Duration {
	return max((time.Until(end) + time.Second - 1).Truncate(time.Second), time.Second)
}

// near reports whether two TTLs could be the same one, read from two servers.
func near(a, b time.Duration) bool { return (a == 0) == (b == 0) && (a-b).Abs() <= time.Second }

var errMisplaced = errors.New("OldServers did not lead to the key: it must be the selector that Old uses")

// look reads keys from old in one round trip. With an error it still returns what it found.
//
// A value and its expiry come from two requests, so a write may come between.
// That write then goes on to new, and replaces whatever is made of the pair.
func (m *Migration) look(keys ...string) (map[string]original, error) {
	var (
		ttls    map[string]time.Duration
		unknown error
		asked   = make(chan struct{})
	)
	go func() {
		defer close(asked)
		ttls, unknown = m.ttls(keys)
	}()
	items, err := getAll(m.old, keys)
	<-asked
	found := make(map[string]original, len(items))
	for key, item := range items {
		o := original{Item: item}
		if ttl, ok := ttls[key]; !ok {
			o.unknown = cmp.Or(unknown, errMisplaced)
		} else if ttl > 0 {
			o.end = time.Now().Add(ttl)
		}
		found[key] = o
	}
	return found, err
}

// getAll is GetMulti, except that one key takes a Get, as a traced client should show.
func getAll(side Cache, keys []string) (map[string]*memcache.Item, error) {
	if len(keys) != 1 {
		return side.GetMulti(keys)
	}
	items := map[string]*memcache.Item{}
	item, err := side.Get(keys[0])
	if err == nil {
		items[keys[0]] = item
	}
	return items, unlessMiss(err)
}

// A batcher lets goroutines share their looks at old. Those that call while one
// look is under way share the next, so each gets an answer from after its call.
type batcher struct {
	m    *Migration
	mu   sync.Mutex
	last *batch
}

type batch struct {
	keys  []string
	begun bool
	done  chan struct{}
	found map[string]original
	err   error
}

// look returns memcache.ErrCacheMiss if old lacks key.
func (b *batcher) look(key string) (original, error) {
	b.mu.Lock()
	if b.last == nil || b.last.begun {
		next := &batch{done: make(chan struct{})}
		go b.run(b.last, next)
		b.last = next
	}
	own := b.last
	own.keys = append(own.keys, key)
	b.mu.Unlock()
	<-own.done
	if found, ok := own.found[key]; ok {
		return found, nil
	}
	return original{}, cmp.Or(own.err, memcache.ErrCacheMiss)
}

func (b *batcher) run(previous, next *batch) {
	defer close(next.done)
	if previous != nil {
		<-previous.done
	}
	b.mu.Lock()
	next.begun = true
	b.mu.Unlock()
	next.found, next.err = b.m.look(next.keys...)
}
