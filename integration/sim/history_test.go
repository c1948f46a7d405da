package sim_test

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

// A key is one of the workload's, and all that was done to it.
type key struct {
	name    string
	use     use
	padding int

	// These need world.mu.
	calls   []*call // in the order in which they began
	writes  []*call // those of them that may change it
	touches []*call // those that change only its expiry

	// These are for judging.
	final   []string           // what each server had at the end
	changes []*call            // the writes that may have taken effect
	writers map[string][]*call // the writes that may have stored each value, or part of one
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
	// lastCopies are by the list that the client had at the end of a write or a refusal, which may be a newer one.
	lastCopies []*server
	op         string
	effect     effect
	value      string        // what it wrote; no other call writes the same
	saw        string        // what it read, or empty for a miss
	found      bool          // a Delete was told that the key was there
	since      time.Duration // when it began, or the read that gave its token
	err        error

	// These are for judging.
	over     time.Duration // when it could no longer take effect
	unseen   bool          // it is a write that no server has had
	repeated bool          // it may have been made twice
	sources  []*server     // see run.sources
	beyond   bool          // a limit is known to apply, and so decides what the call should get
	limit    limit         // that kept it from being judged in full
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
func (c *call) changes() bool { return c.is(writes) && !c.unseen && (c.err == nil || c.failed()) }

// succeeded reports whether it is a write that returned nil.
func (c *call) succeeded() bool { return c.is(writes) && !c.is(loads) && c.err == nil && !c.failed() }

// decided reports whether the call's answer comes from the base. Such a call reads the journals first.
func (c *call) decided() bool { return c.is(onLeader) || c.op == "Delete" }

// needsTrust reports whether the call cannot work on doubted copies alone. The end of an async Set is known by a read.
func (c *call) needsTrust() bool { return !c.is(writes) || c.is(onLeader) || c.op == "Set Async" }

// hit reports whether a read found the key.
func (c *call) hit() bool { return c.saw != "" || c.op == "Touch" && c.err == nil }

func (c *call) isFlush() bool { return strings.HasPrefix(c.op, "Flush") }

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
	case c.is(reads) && !c.hit(), c.op == "Delete" && !c.found:
		text += ": miss"
	default:
		text += ": ok"
	}
	return text
}

// sourceOf returns the last of the writes that had made up a value by some time, or nil if one is unknown.
func (k *key) sourceOf(value string, by time.Duration) (last *call) {
	for part := range strings.SplitSeq(value, "+") {
		known := false
		for _, c := range k.writers[part] {
			if known = known || c.from <= by; c.from <= by && (last == nil || c.standsFrom() > last.standsFrom()) {
				last = c
			}
		}
		if !known {
			return nil
		}
	}
	return last
}

// standsFrom returns the time after which any write that begins replaces this one. A write during a load wins.
func (c *call) standsFrom() time.Duration {
	if c.is(loads) && !c.failed() {
		return c.from
	}
	return c.over
}

// replacing yields the writes that began after a value's own was over, and returned nil before some time.
func (k *key) replacing(value string, during span) iter.Seq[*call] {
	return func(yield func(*call) bool) {
		source := k.sourceOf(value, during.to)
		if source == nil {
			return
		}
		over := source.standsFrom()
		first := sort.Search(len(k.changes), func(i int) bool { return k.changes[i].from > over })
		for _, c := range k.changes[first:] {
			if c.from > during.from || c.succeeded() && c.to < during.from && !yield(c) {
				return
			}
		}
	}
}

// outdated reports whether a write had replaced a value by some time.
func (k *key) outdated(value string, at time.Duration) bool {
	for range k.replacing(value, span{at, at}) {
		return true
	}
	return false
}

// lastWrites returns the writes that no later one had replaced by some time.
func (k *key) lastWrites(at time.Duration) (last []*call) {
	var replaced time.Duration
	for _, c := range slices.Backward(k.changes) {
		if c.from <= at && c.over >= replaced {
			if last = append(last, c); c.succeeded() && c.to <= at && !c.isFlush() {
				replaced = max(replaced, c.from)
			}
		}
	}
	slices.Reverse(last)
	return last
}

// standing returns a write that had stored the key before some time, if none has removed it since or is doing so.
func (k *key) standing(during span) *call { return k.storedBefore(&call{span: during}) }

// storedBefore is standing for the time of a call, whose own effect does not count.
func (k *key) storedBefore(own *call) (stored *call) {
	during := own.span
	for _, c := range k.changes {
		if c.over < during.from && !c.is(removes) {
			stored = c
		}
	}
	if stored == nil || slices.ContainsFunc(k.changes, func(c *call) bool {
		return c != own && c.is(removes) && c.from <= during.to && (c.over >= during.from || c.succeeded() && c.to >= stored.from)
	}) {
		return nil
	}
	return stored
}

// shared reports whether a call overlapped a write of its own client's. A client
// combines such calls, so no server need have had the values that came between.
func (k *key) shared(c *call) bool {
	return slices.ContainsFunc(k.overlapping(c), func(other *call) bool { return other.client == c.client })
}

// overlapping returns the other writes that were in flight during a call.
func (k *key) overlapping(c *call) (others []*call) {
	for _, other := range k.changes {
		if other != c && other.from <= c.over && c.from <= other.over {
			others = append(others, other)
		}
	}
	return others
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
