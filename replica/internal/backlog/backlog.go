// Package backlog stores the keys that a server has missed, once there are too many
// for a journal. Readers never fetch them. Only the client that puts the server right does.
//
// A backlog is some segments, which writers append to, and a counter of their bytes.
// Any of those can be evicted. The backlog is whole only if the segments add up to the counter.
package backlog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
)

const (
	// segmentSize is about how large a segment grows. memcached copies all of it at each append.
	segmentSize = 16 << 10
	// maxSize is the most bytes in any backlog.
	maxSize = 16 << 20
	// lifetime is in seconds. It removes a backlog that nobody settles.
	lifetime = 24 * 60 * 60
)

// ErrLost means that some of a backlog's keys have been evicted, or were never stored.
var ErrLost = errors.New("the backlog is incomplete")

var errGrew = errors.New("a late writer added to the backlog while it was being read")

// Limit returns the size past which a backlog on a holder is given up. Those about
// all the other servers of a fleet then take at most a quarter of the holder's memory.
func Limit(holder *server.Server, servers int) uint64 {
	const usualMemory = 64 << 20
	return min(maxSize, uint64(cmp.Or(holder.Info().Memory, usualMemory))/4/uint64(max(servers-1, 1)))
}

// A Tail is where one client last saw a backlog end. It is not safe for concurrent use.
type Tail struct {
	Holder *server.Server
	ID     hint.BacklogID
	Limit  uint64

	known   bool
	size    uint64
	created uint64 // the segments below this need no creating
}

// Create stores an empty backlog. If that fails, the backlog is lost from the start.
func (t *Tail) Create(g *pipe.Group) {
	t.Holder.Link.Send(g, &meta.Request{Op: meta.Add, Key: keys.Backlog(uint64(t.ID)), Value: []byte("0"), Expiry: lifetime})
	t.known = true
}

// Append adds keys. With nil, they are stored or the backlog will be found to be lost.
// The requests that then sends travel behind its own.
func (t *Tail) Append(g *pipe.Group, names []string, then func()) error {
	counter := keys.Backlog(uint64(t.ID))
	if !t.known {
		if err := t.learnSize(t.Holder.Ask(g, &meta.Request{Key: counter, Want: meta.WantValue})); err != nil {
			return err
		}
	}
	var counted []*pipe.Call
	for len(names) > 0 {
		var chunk []byte
		chunk, names = encode(names, segmentSize/4)
		// The count comes first, so that it is never behind the segments.
		counted = append(counted, t.Holder.Link.Send(g, &meta.Request{Op: meta.Increment, Key: counter, Delta: uint64(len(chunk)), Want: meta.WantValue}))
		t.send(g, chunk)
	}
	then()
	g.Wait()
	for _, call := range counted {
		if err := t.learnSize(call); err != nil {
			return err
		}
	}
	return nil
}

// send appends to the last segment. Whether that works shows only in the sum.
func (t *Tail) send(g *pipe.Group, chunk []byte) {
	segment := t.size / segmentSize
	if t.size += uint64(len(chunk)); t.size > min(t.Limit, maxSize) {
		return
	}
	name := keys.Segment(uint64(t.ID), segment)
	if segment >= t.created {
		t.Holder.Link.Send(g, &meta.Request{Op: meta.Add, Key: name, Expiry: lifetime, Spare: t.Holder.NeverEvicts()})
		t.created = segment + 1
	}
	t.Holder.Link.Send(g, &meta.Request{Op: meta.Append, Key: name, Value: chunk})
}

func (t *Tail) learnSize(counter *pipe.Call) error {
	size, err := sizeOf(counter)
	if errors.Is(err, ErrLost) {
		size, err = maxSize, nil
	}
	t.known, t.size = err == nil, size
	return err
}

func sizeOf(counter *pipe.Call) (uint64, error) {
	if counter.Err != nil {
		return 0, counter.Err
	}
	size, err := strconv.ParseUint(string(bytes.TrimSpace(counter.Value)), 10, 64)
	if !counter.OK() || err != nil || size > maxSize {
		return 0, ErrLost
	}
	return size, nil
}

// Read calls add with a backlog's keys, some at a time. They are all of them only if it returns nil.
func Read(ctx context.Context, g *pipe.Group, holder *server.Server, id hint.BacklogID, add func([]meta.Entry) error) error {
	counter := meta.Request{Key: keys.Backlog(uint64(id)), Want: meta.WantValue}
	size, err := sizeOf(holder.Ask(g, &counter))
	if err != nil {
		return err
	}
	var sum uint64
	// One at a time, since callers' requests wait behind each.
	for segment := uint64(0); segment <= size/segmentSize; segment++ {
		call := holder.Ask(g, &meta.Request{Key: keys.Segment(uint64(id), segment), Want: meta.WantValue})
		entries, damage := parse(call.Value)
		if err := cmp.Or(ctx.Err(), call.Err, damage); err != nil {
			return err
		}
		if err := add(entries); err != nil {
			return err
		}
		sum += uint64(len(call.Value))
		call.Value = nil // or the group would keep the whole backlog
	}
	after, err := sizeOf(holder.Ask(g, &counter))
	switch {
	case err != nil:
		return err
	case after != size:
		return errGrew
	case sum != size:
		return ErrLost
	}
	return nil
}

// Remove frees the memory of a backlog that no journal names. What it leaves expires.
func Remove(g *pipe.Group, holder *server.Server, id hint.BacklogID) {
	counter := keys.Backlog(uint64(id))
	call := holder.Ask(g, &meta.Request{Key: counter, Want: meta.WantValue})
	size, err := sizeOf(call)
	if call.Err != nil {
		return
	} else if err != nil {
		size = maxSize
	}
	holder.Link.Send(g, &meta.Request{Op: meta.Delete, Key: counter})
	for segment := uint64(0); segment <= size/segmentSize; segment++ {
		holder.Link.Send(g, &meta.Request{Op: meta.Delete, Key: keys.Segment(uint64(id), segment)})
	}
	g.Wait()
}

// encode returns the stored form of about size bytes of names, and the names that are left.
func encode(names []string, size int) (chunk []byte, left []string) {
	for ; len(names) > 0 && len(chunk) < size; names = names[1:] {
		chunk = append(append(chunk, byte(len(names[0]))), names[0]...)
	}
	return chunk, names
}

func parse(segment []byte) (entries []meta.Entry, err error) {
	for rest := string(segment); rest != ""; {
		end := 1 + int(rest[0])
		if end > len(rest) || !meta.ValidKey(rest[1:end]) {
			return nil, ErrLost
		}
		entries, rest = append(entries, meta.Entry{Key: rest[1:end]}), rest[end:]
	}
	return entries, nil
}
