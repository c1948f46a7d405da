package memserver

import "slices"

// sweepEvery is the seconds between sweeps for expired items. It is the shortest
// wait of memcached's expiry crawler on a cache where few items expire.
const sweepEvery = 60

// store holds the items. Its clock ticks in whole seconds, as memcached's does,
// so an item may expire up to a second early.
type store struct {
	layout
	noEvict bool
	limit   int              // in bytes: -m, until cache_memlimit changes it
	evicted func(key string) // may be nil

	now     int64 // Unix seconds
	items   map[string]*item
	classes []class
	pages   int
	lastCAS uint64
	stored  uint64 // total_items
	swept   int64  // Unix seconds
	// flushedUpTo is a second in Unix time. From its start, an item is dead unless
	// it was stored after its end.
	flushedUpTo int64
}

func newStore(s settings) *store {
	return &store{
		layout:  s.layout,
		noEvict: s.noEvict,
		limit:   s.maxBytes,
		items:   make(map[string]*item),
		classes: newClasses(s.layout),
	}
}

// advance sets the clock, and does the work of memcached's background threads.
func (s *store) advance(now int64) {
	if now == s.now {
		return
	}
	flushDue := s.now < s.flushedUpTo && s.flushedUpTo <= now
	s.now = now
	if flushDue || now >= s.swept+sweepEvery {
		s.sweep()
	}
	for i := range s.classes {
		s.balance(&s.classes[i])
	}
}

// sweep frees every dead item.
func (s *store) sweep() {
	s.swept = s.now
	for it := range s.all {
		if s.dead(it) {
			s.unlink(it)
		}
	}
}

// all yields every item, dead or alive, class by class and next victim first.
// The caller may unlink the item that it was given.
func (s *store) all(yield func(*item) bool) {
	for i := range s.classes {
		for _, q := range s.classes[i].queues {
			for it := q.oldest; it != nil; {
				next := it.newer
				if !yield(it) {
					return
				}
				it = next
			}
		}
	}
}

// flush drops every item after delay, which is read like a TTL. It replaces any
// flush that is still waiting. As in memcached, a delayed flush comes a second
// early and swallows that second's writes. Under -C every flush swallows its
// second, and none is early.
func (s *store) flush(delay int32) {
	s.flushedUpTo = s.now
	if delay > 0 {
		s.flushedUpTo = s.expiry(delay)
	}
	if !s.noCAS {
		s.flushedUpTo--
	}
	if s.flushedUpTo <= s.now {
		s.nextCAS() // memcached marks the moment with one
		for it := range s.all {
			s.unlink(it)
		}
	}
}

func (s *store) flushed(it *item) bool {
	return s.flushedUpTo <= s.now && it.accessed <= s.flushedUpTo
}

// expiry converts a TTL from the wire to a time.
func (s *store) expiry(ttl int32) int64 {
	switch {
	case ttl == 0:
		return never
	case ttl < 0:
		return longExpired
	case ttl > maxRelativeTTL:
		return int64(ttl)
	default:
		return s.now + int64(ttl)
	}
}

// remaining returns the seconds that it has left, or -1 if it never expires.
func (s *store) remaining(it *item) int64 {
	if it.expires == never {
		return -1
	}
	return max(it.expires-s.now, 0)
}

func (s *store) dead(it *item) bool {
	return it.expires != never && it.expires <= s.now || s.flushed(it)
}

// find returns the live item under key, or nil.
func (s *store) find(key string) *item {
	it := s.items[key]
	if it != nil && s.dead(it) {
		s.unlink(it)
		return nil
	}
	return it
}

func (s *store) nextCAS() uint64 {
	if !s.noCAS {
		s.lastCAS++
	}
	return s.lastCAS
}

// link stores it, whose room is reserved, under a new CAS.
func (s *store) link(it *item) {
	s.remove(it.key)
	it.cas, it.accessed = s.nextCAS(), s.now
	s.items[it.key] = it
	s.stored++
	// Balancing first leaves it linked, whatever its TTL, while its command runs.
	s.balance(it.room.class)
	s.enqueue(it, hot)
}

// create stores a value that the server itself has made up, or returns nil.
func (s *store) create(key string, value []byte) *item {
	room, result := s.reserve(key, 0, len(value))
	if result != done {
		return nil
	}
	it := &item{key: key, value: value, room: room}
	s.link(it)
	return it
}

// rewrite replaces old with an item whose value is made of first and second, or
// returns nil. Old keeps its memory meanwhile, even if it is evicted to make room.
func (s *store) rewrite(old *item, first, second []byte) *item {
	old.pinned = true
	room, result := s.reserveParts(old.key, old.flags, len(first), len(second), true)
	old.pinned = false
	if s.items[old.key] != old {
		old.room.free()
	}
	if result != done {
		return nil
	}
	it := &item{key: old.key, value: first, flags: old.flags, expires: old.expires, room: room}
	if len(second) > 0 {
		it.value = slices.Concat(first, second)
	}
	s.link(it)
	return it
}

func (s *store) remove(key string) {
	if it := s.items[key]; it != nil {
		s.unlink(it)
	}
}

func (s *store) unlink(it *item) {
	delete(s.items, it.key)
	s.dequeue(it)
	if !it.pinned {
		it.room.free()
	}
}

// resetCounts clears the statistics that "stats reset" clears.
func (s *store) resetCounts() {
	s.stored = 0
	for i := range s.classes {
		s.classes[i].counts = classCounts{}
	}
}
