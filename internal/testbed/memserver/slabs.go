package memserver

import "sort"

const (
	itemHeader  = 48
	chunkHeader = 48
	// largestChunk is the size of the last class. The item limit is a multiple of it.
	largestChunk = 512 * kib
	maxClasses   = 63
	// evictionTries bounds the items that one chunk may cost.
	evictionTries = 10
)

// A class holds the items that need chunks of one size. It takes memory a page
// at a time and never gives any back. Chunks are only counted, not allocated.
type class struct {
	id        int
	chunkSize int
	perPage   int
	pages     int
	used      int // chunks
	queues    [segments]queue
	counts    classCounts
}

// classCounts are the statistics that "stats reset" clears.
type classCounts struct {
	evicted, evictedUnfetched, outOfMemory, reclaimed uint64
}

func newClasses(l layout) []class {
	const usual = 39 // with memcached's defaults
	classes := make([]class, 0, usual)
	add := func(size int) {
		classes = append(classes, class{id: len(classes) + 1, chunkSize: size, perPage: max(l.pageSize/size, 2)})
	}
	size := itemHeader + l.minSpace
	for len(classes) < maxClasses-1 && float64(size) < largestChunk/l.factor {
		size = (size + 7) &^ 7
		add(size)
		size = int(float64(size) * l.factor)
	}
	add(largestChunk)
	return classes
}

// classFor returns the smallest class that fits size, or else the largest.
func (s *store) classFor(size int) *class {
	return &s.classes[sort.Search(len(s.classes)-1, func(i int) bool { return size <= s.classes[i].chunkSize })]
}

// A room is the memory that one item takes.
type room struct {
	class *class // whose queues hold the item, and its one chunk unless it is chained
	// chain has the class of each chunk of an item that is too large for one.
	chain []*class
}

func (r room) free() {
	if r.chain == nil {
		r.class.used--
	}
	for _, c := range r.chain {
		c.used--
	}
}

// reserve finds room for a value that is arriving. The result is done,
// tooLarge, noMemory or noMemoryMidway.
func (s *store) reserve(key string, flags uint32, valueLen int) (room, outcome) {
	return s.reserveParts(key, flags, 0, valueLen, false)
}

// reserveParts is reserve for a value in two parts. memcached chains the parts
// of a joined value one at a time, and takes a spare chunk after each.
func (s *store) reserveParts(key string, flags uint32, first, second int, joined bool) (room, outcome) {
	size := s.size(key, flags, first+second)
	if size > s.maxItem {
		return room{}, tooLarge
	}
	r := room{class: s.classFor(size)}
	head := r.class
	if size > largestChunk {
		head = s.classFor(s.size(key, flags, 0) - len("\r\n") + chunkHeader)
		r.chain = []*class{head}
	}
	if !s.take(head) {
		r.class.counts.outOfMemory++
		return room{}, noMemory
	}
	if r.chain == nil {
		return r, done
	}
	space := 0
	for _, left := range [...]int{first, second + len("\r\n")} {
		for left > 0 {
			n := min(space, left)
			space, left = space-n, left-n
			if space == 0 && (left > 0 || joined) {
				var ok bool
				if space, ok = s.extend(&r, left); !ok {
					r.free()
					return room{}, noMemoryMidway
				}
			}
		}
	}
	return r, done
}

// extend adds a chunk for the next n bytes to a chain, and returns how many it
// holds. It falls back to the largest class.
func (s *store) extend(r *room, n int) (int, bool) {
	for size := min(n+chunkHeader, largestChunk); ; size = largestChunk {
		if c := s.classFor(size); s.take(c) {
			r.chain = append(r.chain, c)
			return size - chunkHeader, true
		}
		if size == largestChunk {
			return 0, false
		}
	}
}

// take gets one chunk of c: a free one, one of a new page, or a victim's.
func (s *store) take(c *class) bool {
	for range evictionTries {
		// A class's first page is granted even past the limit.
		if c.used == c.pages*c.perPage && (c.pages == 0 || (s.pages+1)*mib <= s.limit) {
			c.pages++
			s.pages++
		}
		if c.used < c.pages*c.perPage {
			c.used++
			return true
		}
		if !s.evict(c) {
			break
		}
	}
	return false
}
