package memserver

import (
	"bytes"
	"strconv"
	"strings"
)

// An outcome is the result of a write, spelled as its meta status code or as
// its error line.
type outcome string

const (
	done       outcome = "HD"
	notStored  outcome = "NS"
	exists     outcome = "EX"
	notFound   outcome = "NF"
	notANumber outcome = "CLIENT_ERROR cannot increment or decrement non-numeric value"

	tooLarge         outcome = "SERVER_ERROR object too large for cache"
	noMemory         outcome = "SERVER_ERROR out of memory storing object"
	noMemoryMidway   outcome = "SERVER_ERROR Out of memory during read" // for a later chunk of a large item
	noMemoryToCount  outcome = "SERVER_ERROR out of memory"
	noMemoryToCreate outcome = "SERVER_ERROR Out of memory allocating new item"
)

func (o outcome) isError() bool { return len(o) > len(done) }

// A mode is a kind of storage command, spelled as the token of ms's M flag.
type mode byte

const (
	modeSet     mode = 'S'
	modeAdd     mode = 'E'
	modeReplace mode = 'R'
	modeAppend  mode = 'A'
	modePrepend mode = 'P'
	modeCAS     mode = 'C' // not on the wire: set or replace with a C flag
)

// A write is a storage command, meta or classic.
type write struct {
	mode  mode
	key   string
	value []byte
	flags uint32
	ttl   int32
	cas   uint64
	meta  bool
}

// apply carries out w. If it is done, it also returns the item's new CAS.
//
// Like memcached, it finds room for the value before it looks at the key. So even
// a write that is then refused can evict an item, or fail for lack of memory.
func (s *Server) apply(w write) (outcome, uint64) {
	room, result := s.store.reserve(w.key, w.flags, len(w.value))
	if result != done {
		s.turnAway(w, result)
		return result, 0
	}
	s.counts.sets++
	old := s.store.find(w.key)
	if result := s.permit(w, old); result != done {
		room.free()
		return result, 0
	}
	if w.mode != modeAppend && w.mode != modePrepend {
		it := &item{key: w.key, value: w.value, flags: w.flags, expires: s.store.expiry(w.ttl), room: room}
		s.store.link(it)
		return done, it.cas
	}

	defer room.free() // the joined value needs room of its own
	first, second := old.value, w.value
	if w.mode == modePrepend {
		first, second = second, first
	}
	if it := s.store.rewrite(old, first, second); it != nil {
		return done, it.cas
	}
	return notStored, 0
}

// turnAway handles a write that found no room. An ms takes the old value with it
// in every mode, even add and append. Of the classic commands only set does.
func (s *Server) turnAway(w write, why outcome) {
	switch why {
	case tooLarge:
		s.counts.tooLarge++
	case noMemory:
		s.counts.noMemory++
	default:
		return
	}
	if w.meta || w.mode == modeSet {
		s.store.remove(w.key)
	}
}

// permit returns done if w's condition holds for old, which may be nil.
func (s *Server) permit(w write, old *item) outcome {
	switch {
	case w.mode == modeSet, w.mode == modeAdd && old == nil:
		return done
	case w.mode == modeAdd:
		old.accessed = s.store.now
		return notStored
	case w.mode == modeCAS && old == nil:
		return notFound
	case old == nil:
		return notStored
	case w.mode == modeCAS && (s.settings.noCAS || old.cas != w.cas):
		return exists
	case w.cas != 0 && !s.settings.noCAS && old.cas != w.cas:
		// An append reads a CAS of 0 as "do not compare", and under -C it has
		// nowhere to keep the one that was sent.
		return exists
	default:
		return done
	}
}

// A step is an increment or a decrement. A cas of 0 is not compared.
type step struct {
	key   string
	delta uint64
	down  bool
	cas   uint64
}

// count carries out st. If it is done, it also returns the item and its number.
func (s *Server) count(st step) (outcome, *item, uint64) {
	old := s.store.find(st.key)
	switch {
	case old == nil:
		return notFound, nil, 0
	case len(old.value) == 0, old.room.chain != nil:
		return notANumber, nil, 0
	case st.cas != 0 && st.cas != old.cas:
		return exists, nil, 0
	}
	n, ok := parseCounter(old.value)
	if !ok {
		return notANumber, nil, 0
	}
	if st.down {
		n -= min(n, st.delta)
		s.counts.decrements++
	} else {
		n += st.delta // wraps around, as in memcached
		s.counts.increments++
	}
	value := strconv.AppendUint(nil, n, 10)
	if padding := len(old.value) - len(value); padding >= 0 {
		// A number that fits is written in place, so it needs no memory.
		value = append(value, bytes.Repeat([]byte(" "), padding)...)
		old.value, old.cas, old.accessed = value, s.store.nextCAS(), s.store.now
		return done, old, n
	}
	it := s.store.rewrite(old, value, nil)
	if it == nil {
		return noMemoryToCount, nil, 0
	}
	// 1.6.18 goes on with the item that it has replaced, so ma's T is lost.
	old.cas = it.cas
	return done, old, n
}

// parseCounter reads the first word of value, as strtoull does for memcached.
func parseCounter(value []byte) (uint64, bool) {
	for word := range bytes.FieldsSeq(value) {
		return parseUint(string(word))
	}
	return 0, false
}

func parseUint(word string) (uint64, bool) {
	n, err := strconv.ParseUint(strings.TrimPrefix(word, "+"), 10, 64)
	return n, err == nil
}

// parseInt32 keeps the low 32 bits of a number, as memcached 1.6.18 does. That
// is why a timestamp past 2038 turns negative and expires its item at once.
func parseInt32(word string) (int32, bool) {
	n, err := strconv.ParseInt(word, 10, 64)
	return int32(n), err == nil
}
