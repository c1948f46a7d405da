package memserver

import (
	"bytes"
	"fmt"
	"time"
)

// An Item is a copy of what a server holds under one key.
type Item struct {
	Key   string
	Value []byte
	Flags uint32
	TTL   time.Duration // what is left, in whole seconds; zero for no expiry
	CAS   uint64
}

// Peek returns the live item under key. It leaves no trace, and works on a
// frozen or closed server too.
func (s *Server) Peek(key string) (Item, bool) {
	s.lock()
	defer s.mu.Unlock()
	it := s.store.items[key]
	if it == nil || s.store.dead(it) {
		return Item{}, false
	}
	return s.export(it), true
}

// Items is Peek for every live item, in the order of a metadump.
func (s *Server) Items() []Item {
	s.lock()
	defer s.mu.Unlock()
	items := make([]Item, 0, len(s.store.items))
	for it := range s.store.all {
		if !s.store.dead(it) {
			items = append(items, s.export(it))
		}
	}
	return items
}

func (s *Server) export(it *item) Item {
	ttl := time.Duration(max(s.store.remaining(it), 0)) * time.Second
	return Item{Key: it.key, Value: bytes.Clone(it.value), Flags: it.flags, TTL: ttl, CAS: it.cas}
}

// Plant stores it as another program's set would, even on a frozen server: it
// may evict other items, or be refused. The server picks the CAS, and returns it.
func (s *Server) Plant(it Item) (cas uint64, err error) {
	s.lock()
	defer s.mu.Unlock()
	room, result := s.store.reserve(it.Key, it.Flags, len(it.Value))
	if result != done {
		if result != noMemoryMidway {
			s.store.remove(it.Key)
		}
		return 0, fmt.Errorf("memserver: %s", result)
	}
	planted := &item{key: it.Key, value: bytes.Clone(it.Value), flags: it.Flags, room: room}
	if it.TTL != 0 {
		planted.expires = s.store.now + int64((it.TTL+time.Second-1)/time.Second)
	}
	s.store.link(planted)
	return planted.cas, nil
}

// Remove drops the item under key, as an eviction would, and reports whether
// there was one.
func (s *Server) Remove(key string) bool {
	s.lock()
	defer s.mu.Unlock()
	found := s.store.find(key) != nil
	s.store.remove(key)
	return found
}
