package pipe

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
)

// Observer hears how a Link's connections fare. Its methods must not block.
type Observer interface {
	// Connected is called after each greeting.
	Connected(*Info)
	// Answered is called after each batch of replies.
	Answered()
	// Lost is called once for each connection that fails with requests on it,
	// before any of them is done.
	Lost(err error, opened time.Duration)
}

// endpoint is what the connections of one link have in common.
type endpoint struct {
	pace
	options  *Options
	observer Observer
	convoy   *Convoy // nil if it takes part in none
	// excusedAt is when a timeout was last put down to the connection.
	excusedAt atomic.Int64
	// rescue is nil, or may take the requests of a connection that could not be made. It runs under its lock.
	rescue func(*conn)
	// refusedAt is when that was last done, and zero once a connection has been made.
	refusedAt atomic.Int64
}

// trial is how far the trying of a second connection has come. See redial.go.
type trial uint8

const (
	trialNone trial = iota
	trialRunning
	trialPassed
)

// conn is one connection, from its dial to its failure.
//
// It has a write side and a read side. Each is held by its own goroutine, by a lone caller, or by nobody.
type conn struct {
	*endpoint
	opened      time.Duration
	life        context.Context // ends when it fails
	end         context.CancelFunc
	wakeWriter  chan struct{}
	wakeReader  chan struct{}
	interrupted chan struct{} // says that interruptRead is over
	boot        atomic.Uint64 // not zero while the connection works
	backlog     atomic.Int64  // the bytes of the values in unanswered requests

	// These belong to whoever holds the read side.
	deadline time.Duration // of the socket, zero for none
	shrunk   time.Duration
	readAt   time.Duration // when bytes last came
	sampled  time.Duration // the readAt of the last sample of the pace
	midReply bool          // a read would be for the rest of a reply
	starved  starvation

	// recordSize is how much TLS is sure to send in one record. It belongs to the write side.
	recordSize int

	// mu guards the rest.
	mu sync.Mutex
	queue
	place   convoyPlace
	wire    *Wire // nil until the greeting is over
	started bool  // the dial has begun
	retired bool  // it takes no more requests

	writing  bool    // the write side is held
	reading  bool    // the read side is held
	borrower *waiter // the lone caller that holds both, until it has sent
	alone    bool    // the reader should let go when idle, for a lone caller
	decoding bool    // replies are being written into the calls

	heard     time.Duration // when the server last made progress
	askedAt   time.Duration // when the last request was queued
	burst     int           // the requests since the last pause of quietAfter
	receiving bool          // part of a reply has come
	answered  bool          // some request has been
	trial     trial
	watchdog  struct {
		timer   *time.Timer
		due     time.Duration
		silence time.Duration // that it will find then, if nothing is heard
		armed   bool
		paused  bool // it last ran late
	}

	err       error
	fate      Fate  // of the calls that had been sent when it failed
	neverSent *Call // the first of the rest
}

func newConn(e *endpoint) *conn {
	return &conn{
		endpoint:    e,
		opened:      clock.Now(),
		wakeWriter:  make(chan struct{}, 1),
		wakeReader:  make(chan struct{}, 1),
		interrupted: make(chan struct{}, 1),
		place:       convoyPlace{convoy: e.convoy, pace: &e.pace, released: make(chan struct{}, 1)},
		writing:     true,
		reading:     true,
	}
}

const quietAfter, quietBurst = 20 * time.Millisecond, 4

// quiet reports whether the connection is seldom used. The process is then most likely asleep between requests, and
// waking it is most of their cost, so they leave no timer behind. That saves a light reader a seventh. It needs c.mu.
func (c *conn) quiet() bool { return c.burst <= quietBurst }

// account notes a call that is about to be queued. It needs c.mu.
func (c *conn) account(call *Call) {
	c.askedAt = max(c.askedAt, call.sent)
	call.transfer, call.backlog = time.Duration(c.transfer.Load()), int(c.backlog.Load())
	if call.size > 0 {
		call.backlog = int(c.backlog.Add(int64(call.size)))
	}
}

// retire stops new requests, and closes the connection after the last reply.
func (c *conn) retire() {
	c.mu.Lock()
	c.retired = true
	idle := c.queued() == 0
	c.mu.Unlock()
	if idle {
		c.fail(errs.ErrClosed)
	}
}

// fail closes the connection and fails its calls. Only the first cause counts.
func (c *conn) fail(err error) {
	c.mu.Lock()
	if c.err != nil {
		c.mu.Unlock()
		return
	}
	c.err = err
	c.boot.Store(0)
	if c.wire == nil && c.rescue != nil && !errors.Is(err, errs.ErrClosed) {
		c.rescue(c)
	}
	c.seal()
	wire, busy, calls := c.wire, c.queued() > 0, c.oldest()
	if wire != nil && busy {
		// A connection that the server closed while idle breaks as soon as it is
		// used. After a silence, though, the requests may be waiting somewhere.
		c.fate, c.neverSent = Sent, c.firstUnsent()
		if !errors.Is(err, ErrBroken) || errors.Is(err, ErrTimeout) || clock.Now()-calls.sent >= SlowAfter {
			c.fate = Lingering
		}
	}
	if c.decoding {
		calls = nil // the reader is writing into them, and fails them itself
	}
	if c.started {
		c.end()
	}
	if c.watchdog.timer != nil {
		c.watchdog.timer.Stop()
	}
	c.queue, c.receiving = queue{}, false
	c.place.leave()
	c.backlog.Store(0)
	c.receivedTo.Store(0)
	c.silentSince.Store(0)
	c.mu.Unlock()

	if busy && !errors.Is(err, errs.ErrClosed) {
		c.observer.Lost(err, c.opened)
	}
	if wire != nil {
		wire.Close()
	}
	signal(c.place.released)
	signal(c.wakeWriter)
	signal(c.wakeReader)
	c.failCalls(calls)
}

// failCalls ends a list of calls, once the connection has failed.
func (c *conn) failCalls(calls *Call) {
	for fate := c.fate; calls != nil; {
		call := calls
		if call == c.neverSent {
			fate = NotSent
		}
		calls, call.Fate = call.next, fate
		call.finish(c.err)
	}
}
