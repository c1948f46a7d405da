package meta

import (
	"errors"
	"fmt"
	"strings"

	"github.com/highread-go/memcache/internal/errs"
)

// Status is the outcome of a command.
type Status uint8

// The outcomes. A Reply has none until it has been decoded.
const (
	OK        Status = iota + 1 // a hit, or the command was applied
	NotFound                    // no such key
	NotStored                   // the mode's condition did not hold
	Changed                     // the CAS differs
	Refused                     // an error line, after which the connection is still in step
)

// NoExpiry is the TTL of an item that does not expire.
const NoExpiry = -1

// Reply is the answer to one Request. It has the fields that were wanted.
type Reply struct {
	Status     Status
	Fetched    bool
	Flags      uint32
	CAS        uint64
	TTL        int64 // in seconds; it can be one too high
	LastAccess int64 // seconds ago
	Size       int
	Value      []byte
	Hits       []Hit             // of GetMany, in the order of the keys
	Stats      map[string]string // of Text
	Line       string            // the last line of Text, or the error line

	scratch []byte // holds borrowed values
}

// Hit is one value in the reply to GetMany.
type Hit struct {
	Index int // into the request's keys
	Flags uint32
	CAS   uint64
	Value []byte
}

// Reset clears r, and keeps its buffers for the next reply.
func (r *Reply) Reset() {
	clear(r.Hits)
	*r = Reply{Hits: r.Hits[:0], scratch: r.scratch}
}

var (
	// ErrProtocol means that the stream is out of step, and must be closed.
	ErrProtocol = errors.New("malformed reply")
	// ErrNoMemory means that the server could not make room for an item.
	ErrNoMemory = errors.New("the server is out of memory")
)

// Refusal returns the error in a Refused reply, or nil.
func (r *Reply) Refusal() error {
	switch {
	case r.Status != Refused:
		return nil
	case strings.Contains(r.Line, "too large"):
		return errs.ErrTooLarge
	case strings.Contains(r.Line, "non-numeric"):
		return errs.ErrNotNumber
	case strings.Contains(strings.ToLower(r.Line), "out of memory"):
		return ErrNoMemory
	}
	return fmt.Errorf("the server refused: %.120q", r.Line)
}

// malformed never quotes the reply, which may be part of a cached secret.
func malformed(what string) error { return fmt.Errorf("%w: %s", ErrProtocol, what) }
