package sim_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/highread-go/memcache/highread"
)

// A key is one of the workload's, and all that was done to it.
type key struct {
	name    string
	use     use
	padding int

	// These need world.mu.
	calls     []*call // in the order in which they began
	writes    []*call // those of them that may change it
	touches   []*call // those that change only its expiry
	writing   int     // calls in flight that may change it
	snapshots []snapshot
}

// use says which commands a key gets.
type use int

const (
	plain  use = iota // all but counters
	atomic            // only conditional writes, and reads
	kept              // one Set before the faults, and then only reads
)

// effect is what a call does to its key if it succeeds.
type effect int

const (
	reads    effect = 1 << iota // it says what the key held
	stores                      // it leaves a whole value
	extends                     // it leaves a value made from the one before
	removes                     // it leaves the key absent, at once or by a short TTL
	onLeader                    // the leader decides it
	loads                       // it is a Fetch's value, which may not have been stored

	writes = stores | extends | removes
)

// A call is one command on one key. A command on several keys makes several.
type call struct {
	span
	client *client
	key    *key
	copies []*server // by the client's list, the leader first
	// lastCopies are by the list that the client had when it refused the call, which may be a newer one.
	lastCopies []*server
	op         string
	effect     effect
	value      string // what it wrote; no other call writes the same
	saw        string // what it read, or empty for a miss
	err        error
	missed     []*server // that the client said had missed it
}

func (c *call) is(e effect) bool { return c.effect&e != 0 }

// refused reports whether the command's condition did not hold.
func (c *call) refused() bool {
	return errors.Is(c.err, highread.ErrMiss) || errors.Is(c.err, highread.ErrNotStored) ||
		errors.Is(c.err, highread.ErrConflict) || errors.Is(c.err, highread.ErrNotNumber)
}

// failed reports whether the caller does not know what came of the call.
func (c *call) failed() bool {
	return c.err != nil && !c.refused() || c.client.crashed && c.to >= c.client.ended
}

// changes reports whether the call may have changed the key.
func (c *call) changes() bool { return c.is(writes) && (c.err == nil || c.failed()) }

// succeeded reports whether it is a write that returned nil.
func (c *call) succeeded() bool { return c.is(writes) && !c.is(loads) && c.err == nil && !c.failed() }

func (c *call) String() string {
	text := fmt.Sprint(c.client, " ", c.op)
	if c.value != "" {
		text += " " + c.value
	}
	switch {
	case c.client.crashed && c.to >= c.client.ended:
		text += ": crashed"
	case c.err != nil:
		text += fmt.Sprintf(": %.90s", strings.TrimPrefix(c.err.Error(), "highread: "))
	case c.saw != "":
		text += ": saw " + c.saw
	case c.is(reads):
		text += ": miss"
	default:
		text += ": ok"
	}
	if len(c.missed) > 0 {
		text += fmt.Sprint(", missed ", c.missed)
	}
	return text
}

// A snapshot is a key's copies at a moment when no write was in flight.
type snapshot struct {
	span
	copies []*server
	values []string // empty for none, or a marker
}

// A problem is a broken promise.
type problem struct {
	promise int
	text    string
	key     *key    // nil if it concerns none
	calls   []*call // that show it
	span            // of the timeline
}

// blame returns the problem that some calls on one key show. Nil ones are left out.
func blame(promise int, text string, calls ...*call) problem {
	calls = slices.DeleteFunc(calls, func(c *call) bool { return c == nil })
	p := problem{promise: promise, text: text, key: calls[0].key, calls: calls, span: calls[0].span}
	for _, c := range calls {
		p.span = span{min(p.from, c.from), max(p.to, c.to)}
	}
	return p
}

func (p problem) String() string {
	if p.key == nil {
		return fmt.Sprintf("promise %d: %s", p.promise, p.text)
	}
	return fmt.Sprintf("promise %d: %s: %s", p.promise, p.key.name, p.text)
}
