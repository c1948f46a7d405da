// Package keys turns users' keys into names that are safe to store, and names
// the client's own items. Both are stored formats.
package keys

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

// Names that begin with reserved belong to the client. A user's key that does
// is digested, so that it cannot stand for another key or for one of these. So is
// one that ends in Journal, which a walk takes for a longer namespace's journal.
const (
	reserved = "~hr~"
	digested = reserved + "k" // then the key's SHA-256
	routed   = reserved + "r" // then the placement hash and most of the SHA-256
	leased   = reserved + "l" // likewise

	// Journal names the item in which a server holds hints.
	Journal = reserved + "hints1"
	// Status names the item that says how far a server's journal can be relied on.
	Status = reserved + "status2" + Journal
	// Probe begins the name of an item that is written to tell two servers apart.
	Probe = reserved + "same"
)

// Round names the item on a server that says how far its hints have been settled.
func Round(server uint64) string { return own("round2.", server) }

// Refill names the item on a server that says how far it has been refilled.
func Refill(server uint64) string { return own("refill3.", server) }

// Backlog names the item that counts the bytes in a backlog's segments.
func Backlog(id uint64) string { return own("backlog3.", id) }

// Segment names one of the items that hold a backlog's keys.
func Segment(id, number uint64) string {
	return own("backlog3."+strconv.FormatUint(number, 10)+".", id)
}

// Tally names the item in which format version 2 counts the bytes of the hints about a server.
func Tally(server uint64) string { return own("tally2.", server) }

// List names the item that holds a list of servers.
func List(fingerprint uint64) string { return own("list2.", fingerprint) }

// own ends in Journal, so that a client of a shorter namespace leaves the item alone.
func own(kind string, number uint64) string {
	var raw [8]byte
	var text [16]byte
	binary.BigEndian.PutUint64(raw[:], number)
	hex.Encode(text[:], raw[:])
	return reserved + kind + string(text[:]) + Journal
}

// Nested returns what a longer namespace adds to this one, if name is one of
// the items that its clients keep for themselves.
func Nested(name string) (prefix string, ok bool) {
	if !strings.HasSuffix(name, Journal) {
		return "", false
	}
	prefix, _, _ = strings.Cut(name, reserved)
	return prefix, prefix != ""
}

const (
	maxKey       = 64 << 10
	maxNamespace = 200 // leaves room for a digest
)

// Key is where a user's key is stored.
type Key struct {
	// Name is the stored key without the namespace. It is safe on the wire.
	Name string
	// Hash decides which servers hold it.
	Hash uint64
}

// Mapper maps the keys of one client.
type Mapper struct {
	Namespace string
	// Route, if set, returns the text that is hashed in place of a key.
	Route func(key string) string
}

// Validate checks the namespace.
func (m *Mapper) Validate() error {
	if len(m.Namespace) > maxNamespace || m.Namespace != "" && !meta.ValidKey(m.Namespace) {
		return fmt.Errorf("%w: a namespace has at most %d bytes, none a space or control byte", errs.ErrInvalidKey, maxNamespace)
	}
	return nil
}

// Map returns where key is stored.
func (m *Mapper) Map(key string) (Key, error) {
	if m.fits(key) && !strings.HasPrefix(key, reserved) && !strings.HasSuffix(key, Journal) {
		return Key{Name: key, Hash: m.place(key)}, nil
	}
	if key == "" || len(key) > maxKey {
		return Key{}, fmt.Errorf("%w: a key has 1 to %d bytes, got %d", errs.ErrInvalidKey, maxKey, len(key))
	}
	if m.Route != nil {
		return placed(routed, m.place(key), key), nil
	}
	sum := sha256.Sum256([]byte(key))
	name := digested + base64.RawURLEncoding.EncodeToString(sum[:])
	return Key{Name: name, Hash: m.hash(name)}, nil
}

// FromName is Map for a name found on a server. It reports false for the
// client's own items, and for names that Map never returns.
func (m *Mapper) FromName(name string) (Key, bool) {
	switch {
	case !m.fits(name) || strings.HasSuffix(name, Journal):
		return Key{}, false
	case !strings.HasPrefix(name, reserved):
		return Key{Name: name, Hash: m.place(name)}, true
	case strings.HasPrefix(name, digested):
		return Key{Name: name, Hash: m.hash(name)}, true
	case strings.HasPrefix(name, routed):
		raw, err := base64.RawURLEncoding.DecodeString(name[len(routed):])
		if err == nil && len(raw) == sha256.Size {
			return Key{Name: name, Hash: binary.BigEndian.Uint64(raw)}, true
		}
	}
	return Key{}, false
}

// Lease returns the key, on the same servers as k, whose lease is the right to
// refresh k while k still holds a value.
func (k Key) Lease() Key { return placed(leased, k.Hash, k.Name) }

// Note names the item that says what was last copied over k on a server.
func (k Key) Note() string { return own("note3.", xxhash.Sum64String(k.Name)) }

// placed returns a digest that carries its placement hash, because a walk over
// a server's keys could not work that out from a digest.
func placed(prefix string, hash uint64, key string) Key {
	sum := sha256.Sum256([]byte(key))
	binary.BigEndian.PutUint64(sum[:], hash)
	name := append(make([]byte, 0, 64), prefix...)
	return Key{Name: string(base64.RawURLEncoding.AppendEncode(name, sum[:])), Hash: hash}
}

func (m *Mapper) fits(name string) bool {
	return len(m.Namespace)+len(name) <= meta.MaxKey && meta.ValidKey(name)
}

func (m *Mapper) place(key string) uint64 {
	if m.Route != nil {
		key = m.Route(key)
	}
	return m.hash(key)
}

func (m *Mapper) hash(name string) uint64 {
	if m.Namespace == "" {
		return xxhash.Sum64String(name)
	}
	var buf [meta.MaxKey]byte
	return xxhash.Sum64(append(append(buf[:0], m.Namespace...), name...))
}
