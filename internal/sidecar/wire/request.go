// Package wire is the server's side of memcached's text, meta and binary protocols.
// It turns all three into one kind of [Request], and writes a [Result] in the
// protocol that asked. It reads no socket and calls no client.
package wire

import (
	"errors"

	"github.com/highread-go/memcache/highread"
)

// Op is what a request asks for.
type Op uint8

// The operations from Get to Decrement have a key.
const (
	Get Op = iota + 1
	Touch
	Set
	Add
	Replace
	Append
	Prepend
	Delete
	Invalidate
	Increment
	Decrement

	Flush
	Stats // its Key is the subcommand
	Version
	Noop
	Quit
	Login // its Value is "user password"
	Mechanisms
)

// Want is a set of things that the reply needs.
type Want uint8

// History is when the item was last used, and whether it has been read.
const (
	WantValue Want = 1 << iota
	WantCAS
	WantTTL
	WantHistory
	NoBump
)

// Request is one command. A get of several keys is one Request for each.
type Request struct {
	Op    Op
	Want  Want
	Key   string
	Value []byte // part of the decoder's input
	Flags uint32
	// Expiry is as memcached takes it. A Get, an Invalidate or a counter has one only with Touches.
	Expiry  int64
	Touches bool
	// With Compares, the key must still have this CAS.
	CAS      uint64
	Compares bool
	// With Creates, an absent counter starts at Initial, and an absent value is leased.
	Creates        bool
	CreateExpiry   int64
	Delta, Initial uint64
	// Refresh is the TTL below which a Get should try to win the right to reload.
	Refresh int64

	// Refusal is why the request cannot be done. It is still to be answered.
	Refusal error
	// Fatal means that nothing after this request can be understood.
	Fatal bool

	form
}

// form is what a reply must know of how its request was written.
type form struct {
	dialect dialect
	quiet   bool
	more    bool   // text: another key of the same get follows
	word    string // text: the reply to success, if it is not the usual one
	echo    string // meta: the flags
	opcode  byte   // binary
	opaque  uint32 // binary
}

type dialect uint8

const (
	text dialect = iota
	meta
	binary
)

// Result is what became of a request.
type Result struct {
	// Err is nil for success. The library's errors, and this package's, get their own replies.
	Err error
	// Item has what the request wanted. A counter's Value is its number.
	Item  highread.Item
	Lease Lease
	// Stats is the answer to Stats, and Item.Value to Version.
	Stats []Stat
}

// Lease says who is to load a key.
type Lease uint8

// The zero Lease means that nobody need load it.
const (
	Won Lease = iota + 1
	Lost
)

// Stat is one line of statistics.
type Stat struct{ Name, Value string }

// clientError is a mistake of the client's.
type clientError string

func (e clientError) Error() string { return string(e) }

// These have memcached's words, since some clients look for them.
var (
	ErrUnknown         = errors.New("unknown command")
	ErrNoMemory        = errors.New("out of memory: the sidecar's buffers are full")
	ErrUnauthenticated = clientError("unauthenticated")
	ErrBadLogin        = clientError("authentication failure")
	ErrNoFlush         = clientError("flush_all not allowed")

	errFormat  = clientError("bad command line format")
	errChunk   = clientError("bad data chunk")
	errExpiry  = clientError("invalid exptime argument")
	errDelta   = clientError("invalid numeric delta argument")
	errLine    = clientError("line too long")
	errDelayed = clientError("a delayed flush_all is not supported")
)

// IsFailure reports whether err is neither an ordinary outcome nor the client's mistake.
func IsFailure(err error) bool {
	for _, expected := range []error{highread.ErrMiss, highread.ErrNotStored, highread.ErrConflict, highread.ErrNotNumber, ErrUnknown} {
		if errors.Is(err, expected) {
			return false
		}
	}
	return !errors.As(err, new(clientError))
}

func (r *Request) refuse(err error) {
	if r.Refusal == nil {
		r.Refusal = err
	}
}

// abort refuses a request whose end cannot be found. Even a quiet one is told why.
func (r *Request) abort(err error) { r.Op, r.Refusal, r.Fatal, r.quiet = 0, err, true, false }
