package pipe

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

// conn is one connection, from its dial to its failure.
type conn struct {
	link        *Link
	opened      time.Duration
	life        context.Context // ends when it fails
	end         context.CancelFunc
	wakeWriter  chan struct{}
	wakeReader  chan struct{}
	released    chan struct{} // ends the writer's wait for the convoy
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

	// record is how much TLS is sure to send in one record. It belongs to the write side.
	record int

	mu sync.Mutex
	queue
	convoyState
	wire      *Wire         // nil until the greeting is over
	borrower  *Group        // the lone caller that holds both sides, until it has sent
	heard     time.Duration // when the server last made progress
	askedAt   time.Duration // when the last request was queued
	started   bool          // the dial has begun
	writing   bool          // the writer or a lone caller holds the write side
	reading   bool          // the reader or a lone caller holds the read side
	decoding  bool          // replies are being written into the calls
	alone     bool          // the reader should let go when idle, for a lone caller
	receiving bool          // part of a reply has come
	answered  bool          // some request has been
	trial     trial
	retired   bool
	err       error
	fate      Fate  // of the calls that had been sent when it failed
	neverSent *Call // the first of the rest
	watchdog  *time.Timer
	watching  bool
	paused    bool          // the watchdog last ran late
	due       time.Duration // when the watchdog should run
}

func newConn(l *Link) *conn {
	return &conn{
		link:        l,
		opened:      clock.Now(),
		wakeWriter:  make(chan struct{}, 1),
		wakeReader:  make(chan struct{}, 1),
		released:    make(chan struct{}, 1),
		interrupted: make(chan struct{}, 1),
		writing:     true,
		reading:     true,
	}
}

// enqueue reports false if the connection takes no more requests.
func (c *conn) enqueue(call *Call, req *meta.Request) bool {
	c.mu.Lock()
	if c.err != nil || c.retired {
		c.mu.Unlock()
		return false
	}
	if c.head == nil && c.wire != nil && c.wire.maxIdle > 0 && call.sent-c.askedAt > c.wire.maxIdle {
		// The server is about to close it. A request that crossed that would have an unknown fate.
		c.mu.Unlock()
		c.retire()
		return false
	}
	if call.Boot != 0 && c.wire != nil && c.wire.Info.Boot != call.Boot {
		c.mu.Unlock()
		call.finish(errRestarted)
		return true
	}
	if c.full() {
		c.mu.Unlock()
		call.finish(ErrBusy)
		return true
	}
	borrowed := c.lend(call.group)
	c.account(call)
	if c.push(call, req, c.link.options.Prefix); borrowed {
		c.mu.Unlock()
		return true
	}
	if !c.started {
		c.start()
	}
	if c.watch(); c.holding && c.unsent == fullBatch {
		signal(c.released)
	}
	wakeWriter := !c.writing
	c.writing = true
	c.mu.Unlock()
	if wakeWriter {
		signal(c.wakeWriter)
	}
	return true
}

// account notes a call that is about to be queued. It needs c.mu.
func (c *conn) account(call *Call) {
	c.askedAt = max(c.askedAt, call.sent)
	call.transfer = time.Duration(c.link.pace.transfer.Load())
	if call.backlog = int(c.backlog.Load()); call.size > 0 {
		call.backlog = int(c.backlog.Add(int64(call.size)))
	}
}

// start dials in the background, where no caller's cancellation reaches. It needs c.mu.
func (c *conn) start() {
	c.life, c.end = context.WithCancel(context.Background())
	c.started, c.heard = true, clock.Now()
	go func() {
		wire, err := open(c.life, c.link.options, c.progress)
		if err == nil {
			if err = c.adopt(wire); err != nil {
				wire.Close()
			}
		}
		if err != nil {
			c.fail(err)
			return
		}
		go c.readLoop()
		c.writeLoop()
	}()
}

// progress notes a step of the greeting.
func (c *conn) progress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heard = clock.Now()
	c.link.pace.silentSince.Store(0)
}

// adopt puts a greeted wire into service, unless the connection has failed
// meanwhile, or has requests for another run of the server.
func (c *conn) adopt(wire *Wire) error {
	c.link.observer.Connected(wire.Info)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	if !c.suits(wire.Info.Boot) {
		return errRestarted
	}
	c.heard = clock.Now()
	for call := c.head; call != nil; call = call.next {
		call.sent = c.heard // the dial has a timeout of its own
	}
	c.wire, c.askedAt = wire, c.heard
	c.link.refusedAt.Store(0)
	c.starved.socket, _ = wire.stream.(lingerer)
	wire.decoder.SetSource(c)
	c.boot.Store(wire.Info.Boot)
	return nil
}

// retire stops new requests, and closes the connection after the last reply.
func (c *conn) retire() {
	c.mu.Lock()
	c.retired = true
	idle := c.head == nil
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
	if c.wire == nil && c.link.main != nil && !errors.Is(err, errs.ErrClosed) {
		c.handOver()
	}
	wire, busy, calls := c.wire, c.head != nil, c.head
	if c.decoding {
		calls = nil // the reader is writing into them, and fails them itself
	}
	if wire != nil && busy {
		// A connection that the server closed while idle breaks as soon as it is
		// used. After a silence, though, the requests may be waiting somewhere.
		c.fate, c.neverSent = Sent, c.firstUnsent()
		if !errors.Is(err, ErrBroken) || errors.Is(err, ErrTimeout) || clock.Now()-c.head.sent >= SlowAfter {
			c.fate = Lingering
		}
	}
	if c.started {
		c.end()
	}
	if c.watchdog != nil {
		c.watchdog.Stop()
	}
	c.queue = queue{}
	c.leaveConvoy(c.awaited)
	c.backlog.Store(0)
	c.endReceiving()
	c.link.pace.silentSince.Store(0)
	c.mu.Unlock()

	if busy && !errors.Is(err, errs.ErrClosed) {
		c.link.observer.Lost(err, c.opened)
	}
	if wire != nil {
		wire.Close()
	}
	signal(c.released)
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

// broken hides the socket's error from errors.Is, where a custom connection's
// could pass for the caller's cancellation.
func broken(err error) error {
	if errors.Is(err, meta.ErrProtocol) {
		return fmt.Errorf("%w: %w", ErrBroken, err)
	}
	return fmt.Errorf("%w: %s", ErrBroken, err.Error())
}
