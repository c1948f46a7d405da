package highread

import (
	"fmt"
	"time"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
)

// Option changes one call. A call fails if it is given an option that it does not take.
type Option struct {
	name  string
	takes calls
	apply func(*settings) error
}

// calls is a set of kinds of call.
type calls uint16

const (
	getCalls calls = 1 << iota
	getItemCalls
	getItemsCalls
	setCalls
	addCalls
	replaceCalls
	storeCalls // CompareAndSwap and Update
	editCalls  // Append, Prepend, Delete, Invalidate and Touch
	counterCalls
	fetchCalls
	fetchMultiCalls
	flushCalls
	warmCalls
	checkCalls

	anyFetch = fetchCalls | fetchMultiCalls
	anyStore = setCalls | addCalls | replaceCalls | storeCalls | anyFetch
)

// settings are the options of one call.
type settings struct {
	want                                 meta.Want
	token, missOnError, noValue, noTimes bool
	hasFlags, async, refill, hasInitial  bool
	serveStale, wholeServers, repair     bool
	flags                                uint32
	jitter                               float64
	initial                              uint64
	initialTTL, refresh, missTTL, pause  time.Duration
	rate                                 int
	onKey                                func(Finding)
}

// defaults are the settings of a call with no options. They must not be changed.
var defaults settings

func parse(kind calls, options []Option) (*settings, error) {
	if len(options) == 0 {
		return &defaults, nil
	}
	s := new(settings)
	for _, o := range options {
		if o.apply == nil {
			continue
		} else if o.takes&kind == 0 {
			return &defaults, fmt.Errorf("this call does not take the option %s", o.name)
		} else if err := o.apply(s); err != nil {
			return &defaults, fmt.Errorf("option %s: %w", o.name, err)
		}
	}
	return s, nil
}

// option returns an Option that cannot be invalid.
func option(name string, takes calls, set func(*settings)) Option {
	return Option{name, takes, func(s *settings) error {
		set(s)
		return nil
	}}
}

// positive returns an Option that sets a field to a value above zero.
func positive[T int | time.Duration](name string, takes calls, value T, field func(*settings) *T) Option {
	return Option{name, takes, func(s *settings) error {
		if value <= 0 {
			return fmt.Errorf("it must be above zero, got %v", value)
		}
		*field(s) = value
		return nil
	}}
}

// expiry converts a TTL, with the call's jitter.
func (s *settings) expiry(ttl time.Duration) meta.Expiry {
	if s.jitter > 0 && ttl > 0 {
		ttl = max(ttl-time.Duration(random.Float64()*s.jitter*float64(ttl)), 1)
	}
	return meta.ExpiryIn(ttl)
}

func checkFlags(flags uint32) error {
	if model.IsMarker(flags) {
		return fmt.Errorf("the flags %#x are reserved for markers", flags)
	}
	return nil
}

// MissOnError makes a read treat servers that cannot be reached as a miss. The
// error goes to Hooks.OnError instead.
func MissOnError() Option {
	return option("MissOnError", getCalls|getItemCalls|getItemsCalls, func(s *settings) { s.missOnError = true })
}

// WithToken makes GetItem read the key's leader, and return a Token for
// CompareAndSwap or CompareAndDelete.
func WithToken() Option {
	return option("WithToken", getItemCalls, func(s *settings) { s.token = true })
}

// WithCAS makes GetItem and GetItems set Item.CAS. Unlike WithToken it asks only
// one copy, so it suits callers who seldom go on to swap.
func WithCAS() Option {
	return option("WithCAS", getItemCalls|getItemsCalls, func(s *settings) { s.want |= meta.WantCAS })
}

// NoBump makes GetItem leave the item's last access, and its place in the
// server's eviction order, as they are.
func NoBump() Option {
	return option("NoBump", getItemCalls, func(s *settings) { s.want |= meta.NoBump })
}

// NoValue makes GetItem return only the item's metadata.
func NoValue() Option {
	return option("NoValue", getItemCalls, func(s *settings) { s.noValue = true })
}

// NoTimes makes GetItem leave out TTL, LastAccess and Fetched. It is then as cheap as Get.
func NoTimes() Option {
	return option("NoTimes", getItemCalls, func(s *settings) { s.noTimes = true })
}

// WithFlags gives the item flags, in any call that stores a whole value. The
// eight values from 0x68724d00 are reserved. A View's codec sets its own.
func WithFlags(flags uint32) Option {
	return Option{"WithFlags", anyStore, func(s *settings) error {
		s.flags, s.hasFlags = flags, true
		return checkFlags(flags)
	}}
}

// Jitter shortens the TTL by a random part of up to fraction, from 0 to 1, in
// any call that stores a whole value. Keys stored together then expire apart.
func Jitter(fraction float64) Option {
	return Option{"Jitter", anyStore, func(s *settings) error {
		if s.jitter = fraction; fraction >= 0 && fraction <= 1 {
			return nil
		}
		return fmt.Errorf("the fraction goes from 0 to 1, got %v", fraction)
	}}
}

// Async makes a write return once it is queued, as memcached's noreply does.
// Writes to one key keep their order, failures go to Hooks.OnError, and Close
// waits for the queue. While the queue is full the call waits. Results mean
// nothing: Delete reports false, and counters zero.
//
// It applies to Set, SetMulti, Add, Replace, Append, Prepend, Delete,
// DeleteMulti, Invalidate, Touch, Increment and Decrement.
func Async() Option {
	return option("Async", setCalls|addCalls|replaceCalls|editCalls|counterCalls, func(s *settings) { s.async = true })
}

// Refill tells Add that the value is not new, but was just read from its source
// after a miss. Copies that are down are then left without a hint.
func Refill() Option {
	return option("Refill", addCalls, func(s *settings) { s.refill = true })
}

// Initial makes Increment or Decrement create a missing counter with this value
// and TTL, and return the value. The delta is not applied to it.
func Initial(value uint64, ttl time.Duration) Option {
	return option("Initial", counterCalls, func(s *settings) { s.hasInitial, s.initial, s.initialTTL = true, value, ttl })
}

// RefreshEarly makes a Fetch that hits with less than window left reload the
// value in the background. One caller in the whole fleet does so.
func RefreshEarly(window time.Duration) Option {
	return positive("RefreshEarly", fetchCalls, window, func(s *settings) *time.Duration { return &s.refresh })
}

// ServeStale makes Fetch return a value that Invalidate has marked, while one
// caller in the whole fleet reloads it in the background.
func ServeStale() Option {
	return option("ServeStale", fetchCalls, func(s *settings) { s.serveStale = true })
}

// CacheMisses makes Fetch and FetchMulti remember for ttl that the loader found
// nothing. Calls with this option then get ErrMiss without loading.
func CacheMisses(ttl time.Duration) Option {
	return positive("CacheMisses", anyFetch, ttl, func(s *settings) *time.Duration { return &s.missTTL })
}

// Stagger makes Flush delete one server's keys at a time, with a pause between
// servers, so that the source behind the cache is not hit by every miss at once.
func Stagger(pause time.Duration) Option {
	return positive("Stagger", flushCalls, pause, func(s *settings) *time.Duration { return &s.pause })
}

// WholeServers makes Flush empty the servers altogether, other namespaces included.
func WholeServers() Option {
	return option("WholeServers", flushCalls, func(s *settings) { s.wholeServers = true })
}

// Rate limits Warm or Check to a number of keys per second. The default is 20,000.
func Rate(keysPerSecond int) Option {
	return positive("Rate", warmCalls|checkCalls, keysPerSecond, func(s *settings) *int { return &s.rate })
}

// Repair makes Check refill missing copies, and make differing ones match the leader.
func Repair() Option {
	return option("Repair", checkCalls, func(s *settings) { s.repair = true })
}

// OnKey makes Warm or Check call report for every key, one call at a time.
func OnKey(report func(Finding)) Option {
	return option("OnKey", warmCalls|checkCalls, func(s *settings) { s.onKey = report })
}
