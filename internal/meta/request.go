// Package meta is memcached's wire format: the meta commands, the classic get
// for many keys, and plain text commands. It knows nothing of connections.
package meta

import (
	"encoding/binary"
	"math"
	"strconv"
	"time"
)

// MaxKey is the longest key that memcached takes, in bytes.
const MaxKey = 250

// ValidKey reports whether key may be put on the wire. Every key must pass:
// memcached runs the value of a refused storage command as commands.
func ValidKey(key string) bool {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	rest := key
	for ; len(rest) >= 8; rest = rest[8:] {
		// Subtracting borrows from the top bit of a byte that is too low.
		word := binary.LittleEndian.Uint64([]byte(rest[:8]))
		if del := word ^ 0x7f*ones; ((word-'!'*ones)&^word|(del-ones)&^del)&tops != 0 {
			return false
		}
	}
	for i := range len(rest) {
		if rest[i] <= ' ' || rest[i] == 0x7f {
			return false
		}
	}
	return key != "" && len(key) <= MaxKey
}

// Op is a command.
type Op uint8

// The commands.
const (
	Get     Op = iota
	GetMany    // of Keys, with their values and flags; it can also want their CAS
	Set
	Add
	Append
	Prepend
	Delete
	Increment
	Decrement
	Text // the line in Key, answered by STAT lines or none, then one more line
	// GetShared is a Get of value and flags whose key is one of several in a classic get.
	GetShared
)

// Want selects what a reply carries, and how a Get behaves.
type Want uint16

// The choices, in the order of wantFlags.
const (
	WantValue Want = 1 << iota
	WantFlags
	WantCAS
	WantTTL
	WantSize
	WantLastAccess
	WantFetched
	NoBump // leave the item's place in the LRU alone
	Touch  // set the item's expiry
	Create // make a counter that is absent, with the delta as its value
	Borrow // the value is valid only until its Reply is reused, and is not allocated
)

const wantFlags = "vfctslhu"

// Expiry is an item's lifetime as memcached takes it: 0 for none, negative for
// "at once", seconds up to 30 days, and a Unix time beyond that.
type Expiry int32

// ExpiryIn converts a TTL, rounding up to a second.
func ExpiryIn(ttl time.Duration) Expiry {
	const maxRelative = 30 * 24 * 60 * 60
	if ttl < 0 {
		return -1
	}
	seconds := int64(ttl / time.Second)
	if ttl%time.Second != 0 {
		seconds++
	}
	if seconds > maxRelative {
		seconds += time.Now().Unix()
	}
	if seconds > math.MaxInt32 {
		return 0 // a date past 2038 would expire the item at once
	}
	return Expiry(seconds)
}

// Request is one command.
type Request struct {
	Op     Op
	Want   Want
	Flags  uint32
	Expiry Expiry
	Key    string
	Keys   []string
	Value  []byte
	CAS    uint64 // if not zero, the item must have this CAS
	Delta  uint64
	// Spare keeps an Add, or a Set with a CAS, from costing the old item if the
	// server has no room for the new one.
	Spare bool
}

var verbs = [...]struct{ command, mode string }{
	Get:       {"mg ", ""},
	Set:       {"ms ", ""},
	Add:       {"ms ", " ME"},
	Append:    {"ms ", " MA"},
	Prepend:   {"ms ", " MP"},
	Delete:    {"md ", ""},
	Increment: {"ma ", ""},
	Decrement: {"ma ", " MD"},
}

// Shareable reports whether r could be part of a classic get.
func (r *Request) Shareable() bool {
	return r.Op == GetMany || r.Op == Get && r.Want&^(Borrow|WantCAS) == WantValue|WantFlags
}

// MaxGetKeys bounds the list in a classic get, so that its line has at most
// 16,000 bytes. Managed services refuse longer ones.
const MaxGetKeys = 16_000 - len("gets\r\n")

// SharedSize returns what a key adds to the list in a classic get.
func SharedSize(prefix, key string) int { return len(" ") + len(prefix) + len(key) }

// AppendShared adds a key to a list for AppendGet.
func AppendShared(list []byte, prefix, key string) []byte {
	return append(append(append(list, ' '), prefix...), key...)
}

// AppendGet encodes the classic get for a list of keys.
func AppendGet(b, list []byte, want Want) []byte {
	return append(append(appendGetVerb(b, want), list...), "\r\n"...)
}

func appendGetVerb(b []byte, want Want) []byte {
	if want&WantCAS != 0 {
		return append(b, "gets"...)
	}
	return append(b, "get"...)
}

// AppendTo encodes r, with prefix before every key. The reply will echo opaque.
func (r *Request) AppendTo(b []byte, prefix string, opaque uint16) []byte {
	switch r.Op {
	case Text:
		return append(append(b, r.Key...), "\r\n"...)
	case GetMany:
		b = appendGetVerb(b, r.Want)
		for _, key := range r.Keys {
			b = AppendShared(b, prefix, key)
		}
		return append(b, "\r\n"...)
	}
	if r.Classic() {
		return r.appendClassicStore(b, prefix, opaque)
	}
	stores := r.Op >= Set && r.Op <= Prepend
	b = append(append(append(b, verbs[r.Op].command...), prefix...), r.Key...)
	if stores {
		b = strconv.AppendInt(append(b, ' '), int64(len(r.Value)), 10)
	}
	b = append(b, verbs[r.Op].mode...)
	for i, want := 0, r.Want&(Touch-1); want != 0; i, want = i+1, want>>1 {
		if want&1 != 0 {
			b = append(b, ' ', wantFlags[i])
		}
	}
	if r.Want&Create != 0 {
		b = strconv.AppendUint(append(strconv.AppendInt(append(b, " N"...), int64(r.Expiry), 10), " J"...), r.Delta, 10)
	} else if r.Expiry != 0 || r.Want&Touch != 0 {
		b = strconv.AppendInt(append(b, " T"...), int64(r.Expiry), 10)
	}
	if r.Flags != 0 {
		b = strconv.AppendUint(append(b, " F"...), uint64(r.Flags), 10)
	}
	if r.CAS != 0 {
		b = strconv.AppendUint(append(b, " C"...), r.CAS, 10)
	}
	if r.Op == Increment || r.Op == Decrement {
		b = strconv.AppendUint(append(b, " D"...), r.Delta, 10)
	}
	b = append(strconv.AppendUint(append(b, " O"...), uint64(opaque), 10), "\r\n"...)
	if stores {
		b = append(append(b, r.Value...), "\r\n"...)
	}
	return b
}
