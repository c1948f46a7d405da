package model

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/meta"
)

// Markers are items with reserved flags, which reads treat as absent. They are
// a stored format. The first three are short-lived, empty, and never copied.
const (
	// Claim is on an empty copy while a value is fetched for it.
	Claim uint32 = markerBase + iota
	// Tombstone is on a copy while its key is being deleted.
	Tombstone
	// Lease is on a leader while a caller loads the value.
	Lease
	// Stale holds an invalidated value. It is copied like a value.
	Stale
	// NotFound records that a loader found nothing. It is copied like a value.
	NotFound

	markerBase = 0x68724d00 // "hrM", and eight kinds
)

// IsMarker reports whether flags are reserved.
func IsMarker(flags uint32) bool { return flags&^7 == markerBase }

// IsTransient reports whether flags belong to a marker that stands for no item at all.
func IsTransient(flags uint32) bool { return flags >= Claim && flags <= Lease }

// Token identifies one version of a key, on one run of one server.
type Token struct{ Server, Boot, CAS uint64 }

// AppendTo encodes the token, in a stored format.
func (t Token) AppendTo(b []byte) []byte {
	put := binary.BigEndian.AppendUint64
	return put(put(put(b, t.Server), t.Boot), t.CAS)
}

// TokenSize is the length of an encoded token.
const TokenSize = 3 * 8

// ParseToken decodes what AppendTo encoded.
func ParseToken(b []byte) (Token, bool) {
	if len(b) != TokenSize {
		return Token{}, false
	}
	number := binary.BigEndian.Uint64
	return Token{Server: number(b), Boot: number(b[8:]), CAS: number(b[16:])}, true
}

// Digest returns a number that stands for the token. It is never zero, and is a stored format.
func (t Token) Digest() uint64 {
	return max(xxhash.Sum64(t.AppendTo(make([]byte, 0, TokenSize))), 1)
}

// IsDigest reports whether the token names no server. Its CAS is then the Digest of any copy's token.
func (t Token) IsDigest() bool { return t.Server == 0 && t.CAS != 0 }

// Item is a key's content on one copy. It has the fields that were asked for.
type Item struct {
	Value      []byte
	Flags      uint32
	TTL        int64 // seconds left, or meta.NoExpiry
	Size       int
	LastAccess int64
	Fetched    bool
	Token      Token
}

// IsValue reports whether the item is a user's value.
func (it *Item) IsValue() bool { return !IsMarker(it.Flags) }

// Reservation is the value of a claim that a writer has put in the place of a
// doubted item. Its length is odd, and stays so with padding.
var Reservation = []byte{'R'}

// Reserves reports whether the item is a Reservation.
func (it *Item) Reserves() bool { return it.Flags == Claim && it.Size%2 == 1 }

// Expiry returns the expiry for a copy of the item. A server's count can be a
// second high, and a copy must not outlive its source.
func (it *Item) Expiry() meta.Expiry {
	if it.TTL == meta.NoExpiry {
		return 0
	}
	return meta.ExpiryIn(time.Duration(max(it.TTL-1, 1)) * time.Second)
}

// Expiring reports whether the item has too little time left to be worth copying.
func (it *Item) Expiring() bool { return it.TTL != meta.NoExpiry && it.TTL <= 1 }

// staleTag begins a Stale marker's value, so that it is never a number.
const staleTag = 'S'

// WrapStale returns the value of the Stale marker for it.
func (it *Item) WrapStale() []byte {
	return append(binary.BigEndian.AppendUint32([]byte{staleTag}, it.Flags), it.Value...)
}

// UnwrapStale returns the item inside a Stale marker.
func (it *Item) UnwrapStale() (Item, bool) {
	if it.Flags != Stale || len(it.Value) < 5 || it.Value[0] != staleTag {
		return Item{}, false
	}
	return Item{Flags: binary.BigEndian.Uint32(it.Value[1:]), Value: it.Value[5:], TTL: it.TTL}, true
}
