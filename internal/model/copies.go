package model

import (
	"bytes"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/meta"
)

// Copy is the state of one copy of a key.
type Copy struct {
	Server cluster.ID
	Item   Item
	Found  bool
	Hinted bool
	Err    error
}

// Verdict is how a key's copies compare.
type Verdict struct {
	// Missing and Differing list the copies that lack, or differ from, the
	// first that has a value.
	Missing, Differing []cluster.ID
	// Skipped is set for an item that a sweep did not judge, because it is not one of this client's copies.
	Skipped bool
}

// Agree reports whether no copy is missing or differs.
func (v *Verdict) Agree() bool { return len(v.Missing)+len(v.Differing) == 0 }

// Judge compares the copies that answered and are not hinted.
func Judge(copies []Copy) (verdict Verdict) {
	var first *Item
	for i := range copies {
		switch c := &copies[i]; {
		case c.Err != nil || c.Hinted:
		case !c.Found:
			verdict.Missing = append(verdict.Missing, c.Server)
		case first == nil:
			first = &c.Item
		case !Alike(first, &c.Item):
			verdict.Differing = append(verdict.Differing, c.Server)
		}
	}
	if first == nil || first.TTL != meta.NoExpiry && first.TTL <= ttlSlack {
		verdict.Missing = nil // absent everywhere, or expiring
	}
	return verdict
}

// ttlSlack is the seconds by which copies' TTLs may differ: servers tick at
// different instants, and each copying rounds down.
const ttlSlack = 5

// SameContent reports whether two items have the same value and flags, or both stand for no item.
func SameContent(a, b *Item) bool {
	if IsTransient(a.Flags) || IsTransient(b.Flags) {
		return IsTransient(a.Flags) == IsTransient(b.Flags)
	}
	return a.Flags == b.Flags && bytes.Equal(a.Value, b.Value)
}

// Alike reports whether two items could be copies of one write.
func Alike(a, b *Item) bool {
	sameLife := (a.TTL == meta.NoExpiry) == (b.TTL == meta.NoExpiry) && max(a.TTL-b.TTL, b.TTL-a.TTL) <= ttlSlack
	return SameContent(a, b) && (sameLife || IsTransient(a.Flags))
}
