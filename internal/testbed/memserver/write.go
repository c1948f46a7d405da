package memserver

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
)

// An outcome is the result of a write, spelled as its meta status code.
type outcome string

const (
	done       outcome = "HD"
	notStored  outcome = "NS"
	exists     outcome = "EX"
	notFound   outcome = "NF"
	notANumber outcome = "CLIENT_ERROR cannot increment or decrement non-numeric value"
)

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
}

// apply carries out w. If it is done, it also returns the item's new CAS.
func (s *Server) apply(w write) (outcome, uint64) {
	s.counts.sets++
	old := s.store.find(w.key)
	it := &item{key: w.key, value: w.value, flags: w.flags, expires: s.store.expiry(w.ttl)}
	switch w.mode {
	case modeSet:
	case modeAdd:
		if old != nil {
			return notStored, 0
		}
	case modeReplace:
		if old == nil {
			return notStored, 0
		}
	case modeCAS:
		if old == nil {
			return notFound, 0
		}
		if s.settings.noCAS || old.cas != w.cas {
			return exists, 0
		}
	case modeAppend, modePrepend:
		if old == nil {
			return notStored, 0
		}
		// Here memcached reads a CAS of 0 as "do not compare", and under -C it
		// has nowhere to keep the one that was sent.
		if w.cas != 0 && !s.settings.noCAS && old.cas != w.cas {
			return exists, 0
		}
		it.flags, it.expires = old.flags, old.expires
		if w.mode == modeAppend {
			it.value = slices.Concat(old.value, w.value)
		} else {
			it.value = slices.Concat(w.value, old.value)
		}
		if s.store.sizeOf(it) > s.settings.maxItem {
			return notStored, 0
		}
	}
	s.store.put(it)
	return done, it.cas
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
	case len(old.value) == 0:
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
	} else {
		n += st.delta // wraps around, as in memcached
	}
	// memcached rewrites the value in place, so a shorter number is padded.
	value := strconv.AppendUint(nil, n, 10)
	value = append(value, bytes.Repeat([]byte(" "), max(len(old.value)-len(value), 0))...)
	it := &item{key: st.key, value: value, flags: old.flags, expires: old.expires, fetched: old.fetched}
	s.store.put(it)
	if len(value) == len(old.value) {
		s.store.stored-- // no new item was needed
	}
	return done, it, n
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
