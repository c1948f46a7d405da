package memserver

// A segment is one of a class's three queues. Items start hot and leave cold.
// One that is read twice, or again after that, goes to the front of warm.
type segment uint8

const (
	cold segment = iota
	warm
	hot
	segments
)

// bounds are what hot and warm may hold before their oldest items turn cold: a
// share of the class's bytes, and an age relative to the oldest cold item's.
var bounds = [segments]struct{ bytesPercent, agePercent int64 }{hot: {20, 20}, warm: {40, 200}}

type queue struct {
	newest, oldest *item
	items          int
	bytes          int64
}

func (s *store) enqueue(it *item, to segment) {
	q := &it.room.class.queues[to]
	it.segment, it.older = to, q.newest
	if q.newest != nil {
		q.newest.newer = it
	} else {
		q.oldest = it
	}
	q.newest = it
	q.items++
	q.bytes += int64(s.sizeOf(it))
}

func (s *store) dequeue(it *item) {
	q := &it.room.class.queues[it.segment]
	if it.newer != nil {
		it.newer.older = it.older
	} else {
		q.newest = it.older
	}
	if it.older != nil {
		it.older.newer = it.newer
	} else {
		q.oldest = it.newer
	}
	it.newer, it.older = nil, nil
	q.items--
	q.bytes -= int64(s.sizeOf(it))
}

func (s *store) move(it *item, to segment) {
	s.dequeue(it)
	s.enqueue(it, to)
	it.active = false
}

func (c *class) items() int { return c.queues[cold].items + c.queues[warm].items + c.queues[hot].items }

func (c *class) bytes() int64 {
	return c.queues[cold].bytes + c.queues[warm].bytes + c.queues[hot].bytes
}

// coldAge returns the seconds since the next victim was last used.
func (s *store) coldAge(c *class) int64 {
	if it := c.queues[cold].oldest; it != nil {
		return s.now - it.accessed
	}
	return 0
}

// bump records a read. As in memcached, the first does not protect the item.
func (s *store) bump(it *item) {
	switch {
	case !it.fetched:
		it.fetched = true
	case !it.active:
		it.active, it.accessed = true, s.now
		if it.segment == cold {
			s.move(it, warm)
		}
		s.balance(it.room.class)
	}
}

// balance does at once what memcached's LRU thread would do within a second.
func (s *store) balance(c *class) {
	for moved := true; moved; {
		moved = s.settle(c, hot) || s.settle(c, warm) || s.settle(c, cold)
	}
}

// settle moves or drops the oldest item of a segment, and reports whether it did.
func (s *store) settle(c *class, from segment) bool {
	q, bound := &c.queues[from], bounds[from]
	switch it := q.oldest; {
	case it == nil:
		return false
	case s.reclaimable(it):
		c.counts.reclaimed++
		s.unlink(it)
	case from == cold:
		return false
	case it.active:
		s.move(it, warm)
	case q.bytes*100 > c.bytes()*bound.bytesPercent, s.now-it.accessed > s.coldAge(c)*bound.agePercent/100:
		s.move(it, cold)
	default:
		return false
	}
	return true
}

// reclaimable reports whether the queues may drop it. They notice an expiry a
// second after reads do.
func (s *store) reclaimable(it *item) bool {
	return it.expires != never && it.expires < s.now || s.flushed(it)
}

// evict drops an item of c, and reports whether it could. Under -M it can drop
// only a dead one that has reached the end of a queue.
func (s *store) evict(c *class) bool {
	before := c.items()
	if s.balance(c); c.items() < before {
		return true
	}
	it := c.queues[cold].oldest
	if it == nil || s.noEvict {
		return false
	}
	c.counts.evicted++
	if !it.fetched {
		c.counts.evictedUnfetched++
	}
	if s.evicted != nil {
		s.evicted(it.key)
	}
	s.unlink(it)
	return true
}
