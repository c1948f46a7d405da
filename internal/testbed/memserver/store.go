package memserver

import "container/list"

const (
	// maxRelativeTTL is the longest TTL. Larger numbers are Unix times.
	maxRelativeTTL = 30 * 24 * 60 * 60

	never       = 0 // the expiry of an item without a TTL
	longExpired = 1
)

type item struct {
	key      string
	value    []byte
	flags    uint32
	expires  int64 // Unix seconds, or never
	cas      uint64
	accessed int64 // Unix seconds
	fetched  bool
	place    *list.Element
}

// store holds the items. Its clock ticks in whole seconds, as memcached's does,
// so an item may expire up to a second early.
type store struct {
	maxBytes int
	noCAS    bool

	now       int64 // Unix seconds
	items     map[string]*item
	recent    list.List // of *item, most recently used first
	bytes     int
	lastCAS   uint64
	flushAt   int64 // Unix seconds of a delayed flush, or never
	evictions uint64
	stored    uint64 // total_items
}

func newStore(s settings) *store {
	return &store{items: make(map[string]*item), maxBytes: s.maxBytes, noCAS: s.noCAS}
}

// all yields the live items, least recently used first.
func (s *store) all(yield func(*item) bool) {
	for e := s.recent.Back(); e != nil; e = e.Prev() {
		if it := e.Value.(*item); !s.expired(it) && !yield(it) {
			return
		}
	}
}

// advance sets the clock and carries out a flush that has come due.
func (s *store) advance(now int64) {
	s.now = now
	if s.flushAt != never && s.flushAt <= now {
		s.flushAt = never
		clear(s.items)
		s.recent.Init()
		s.bytes = 0
	}
}

// flush drops every item after delay, which is read like a TTL. It replaces any
// flush that is still waiting.
func (s *store) flush(delay int32) {
	s.flushAt = s.now
	if delay > 0 {
		s.flushAt = max(s.expiry(delay)-1, longExpired) // memcached, too, is a second early
	}
	s.advance(s.now)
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

func (s *store) expired(it *item) bool {
	return it.expires != never && it.expires <= s.now
}

// find returns the live item under key, or nil.
func (s *store) find(key string) *item {
	it := s.items[key]
	if it != nil && s.expired(it) {
		s.remove(key)
		return nil
	}
	return it
}

// bump records a read of it.
func (s *store) bump(it *item) {
	it.fetched, it.accessed = true, s.now
	s.recent.MoveToFront(it.place)
}

// put stores it under a new CAS, evicting others to make room.
func (s *store) put(it *item) {
	s.remove(it.key)
	if !s.noCAS {
		s.lastCAS++
	}
	it.cas, it.accessed = s.lastCAS, s.now
	it.place = s.recent.PushFront(it)
	s.items[it.key] = it
	s.stored++
	s.bytes += s.sizeOf(it)
	for s.bytes > s.maxBytes {
		s.remove(s.recent.Back().Value.(*item).key)
		s.evictions++
	}
}

func (s *store) remove(key string) {
	if it := s.items[key]; it != nil {
		delete(s.items, key)
		s.recent.Remove(it.place)
		s.bytes -= s.sizeOf(it)
	}
}

func (s *store) sizeOf(it *item) int { return s.size(it.key, it.flags, len(it.value)) }

// size is what memcached charges for an item. Matching it puts the item limit
// on the same byte.
func (s *store) size(key string, flags uint32, valueLen int) int {
	const header, casField, flagsField = 48, 8, 4
	n := header + len(key) + len("\x00") + valueLen + len("\r\n")
	if !s.noCAS {
		n += casField
	}
	if flags != 0 {
		n += flagsField
	}
	return n
}
