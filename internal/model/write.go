package model

import (
	"bytes"
	"slices"
	"strconv"
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

// Edit is a change to a key. Storing a Tombstone deletes the key.
type Edit struct {
	// Op is Set, Append, Prepend, Increment or Decrement. Get changes nothing.
	Op     meta.Op
	Value  []byte
	Flags  uint32
	Expiry meta.Expiry
	Delta  uint64
	// Exact makes arithmetic depend on the item being unchanged, as every other edit does.
	Exact bool
}

// Deletion is the edit that deletes a key.
var Deletion = Edit{Op: meta.Set, Flags: Tombstone}

// Deletes reports whether the key is gone after the edit.
func (e *Edit) Deletes() bool { return e.Op == meta.Set && (e.Flags == Tombstone || e.Expiry < 0) }

// Whole returns the Set that has the same effect on an item as an edit that
// extends or counts it.
func (e *Edit) Whole(it *Item) (Edit, error) {
	whole := Edit{Op: meta.Set, Flags: it.Flags}
	if it.TTL != meta.NoExpiry {
		whole.Expiry = meta.ExpiryIn(time.Duration(max(it.TTL, 1)) * time.Second)
	}
	switch e.Op {
	case meta.Append:
		whole.Value = slices.Concat(it.Value, e.Value)
	case meta.Prepend:
		whole.Value = slices.Concat(e.Value, it.Value)
	default:
		n, err := strconv.ParseUint(string(bytes.TrimPrefix(bytes.TrimSpace(it.Value), []byte("+"))), 10, 64)
		if err != nil {
			return whole, errs.ErrNotNumber
		}
		if e.Op == meta.Increment {
			n += e.Delta
		} else {
			n -= min(n, e.Delta)
		}
		whole.Value = strconv.AppendUint(nil, n, 10)
	}
	return whole, nil
}

// Change is a conditional write.
type Change struct {
	// Decide returns the edit to make to the leader's item, which is a transient
	// marker if the key is absent. It is called again if the item changes first.
	Decide func(current Item) (Edit, error)
	// NeedsValue makes the item carry its value.
	NeedsValue bool
	// Unhinted leaves no hint for copies that are down.
	Unhinted bool
	// Creates says that the key is most likely absent, which saves requests if so.
	Creates bool
	// Holds is the token of the value or lease that the change replaces, if it knows one.
	Holds Token

	// The rest is for the writes of a load. Impatient ones do not wait for a copy
	// that lags, and so are atomic only against clients that find it slow too.
	Impatient bool
	// Lease is set if the edit for an absent key is a lease with this expiry.
	Lease meta.Expiry
}

// Found is told of the i-th key of a batch. The value is its to keep, and the token has a CAS only if that was wanted.
type Found func(i int, flags uint32, value []byte, token Token)

// Outcome is what a write did.
type Outcome struct {
	// Existed is set by a delete that found a value.
	Existed bool
	// Item is the leader's, after a conditional write. Its Value is the new
	// number after arithmetic.
	Item Item
	// Missed lists the copies that did not take the write, and Cause says why.
	Missed []cluster.ID
	Cause  error
}
