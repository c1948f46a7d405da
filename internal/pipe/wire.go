package pipe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/meta"
)

// Info is what a server said of itself when it was greeted.
type Info struct {
	// At is when it said so.
	At time.Duration
	// Boot identifies this run of the server, the same for every client. It is never zero.
	Boot uint64
	// MaxItem is the limit on an item, overhead included, or zero if unknown.
	MaxItem int
	// Memory is the limit on all of its items, or zero if unknown.
	Memory int64
	// Empty is set if it held no items.
	Empty bool
	// Persistent is set if it keeps its items across a restart.
	Persistent bool
	// NoDump is set if it will not list its keys.
	NoDump bool
	// NoFlush is set if it will not obey flush_all.
	NoFlush bool
	// LeakyFlush is set if flush_all with no delay spares some items.
	LeakyFlush bool
	// NoEvict is set if it refuses items when it is full.
	NoEvict bool
	// Proxy is set if it only passes requests on. Its figures then say nothing of the items.
	Proxy bool
	// StartedBy is an instant by which it was running, or zero if that is not known.
	StartedBy time.Duration
	// Time is its clock, in Unix seconds, or zero if that is not known.
	Time int64
	// Flushes is how many times it had been told to flush.
	Flushes int64
	// Remote is the address that the connection led to.
	Remote string
	// NoSocket is set if closing the connection may not stop what it has yet to send.
	NoSocket bool
}

// Wire is a greeted connection that one goroutine uses, a command at a time.
// A Link pipelines over one. On its own it serves commands that would hold up
// a pipeline, or put it out of step.
type Wire struct {
	Info *Info

	raw     net.Conn
	socket  net.Conn      // under the wrappers of raw, or nil if it is hidden
	stream  io.ReadWriter // raw, or TLS over it
	plain   bool
	decoder *meta.Decoder
	timeout time.Duration
	maxIdle time.Duration // how long the server is sure to keep it unused, or zero for ever
	walk    time.Duration // how long the server may take to pass over its hash table
}

// closePatience is how long the Close of a user's connection may take.
const closePatience = 100 * time.Millisecond

// Close closes the connection, and discards what has not been sent.
//
// A user can make a socket blocking at any time, as File().Fd() does. Its Close
// then waits for a read or write in progress, which only a shutdown interrupts.
func (w *Wire) Close() {
	if socket, ok := w.socket.(interface {
		CloseRead() error
		CloseWrite() error
	}); ok {
		_, _ = socket.CloseRead(), socket.CloseWrite() // they fail only on a socket that is gone
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = w.raw.Close()
	}()
	select {
	case <-closed:
	case <-time.After(closePatience):
	}
}

// talk sends text and runs read. It closes the connection if ctx ends, or if
// the timer, which read may move, runs out. That works on any net.Conn, where
// deadlines might not.
func (w *Wire) talk(ctx context.Context, text string, read func(*time.Timer) error) error {
	var expired atomic.Bool
	timer := time.AfterFunc(w.timeout, func() {
		expired.Store(true)
		w.Close()
	})
	defer timer.Stop()
	defer context.AfterFunc(ctx, w.Close)()
	_, err := io.WriteString(w.stream, text)
	if err == nil {
		err = read(timer)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case expired.Load():
		return fmt.Errorf("%w waiting for an answer", ErrTimeout)
	}
	return err
}

// Raw sends one line and returns the whole reply. If the server closes the
// connection instead, the error is io.EOF.
func (w *Wire) Raw(ctx context.Context, line string) (reply []byte, err error) {
	err = w.talk(ctx, line+"\r\nmn\r\n", func(*time.Timer) error {
		reply, err = w.decoder.ReadRaw()
		return err
	})
	return reply, err
}

// Ask sends a text command, and returns the server's answer, which may be a refusal.
func (w *Wire) Ask(ctx context.Context, command string) (reply meta.Reply, err error) {
	err = w.talk(ctx, command+"\r\n", func(*time.Timer) error {
		if err := w.awaitAnswer(); err != nil {
			return err
		}
		return w.decoder.Decode(&meta.Expect{Op: meta.Text}, &reply)
	})
	return reply, err
}

// ErrHungUp means that the server closed the connection in place of any answer.
var ErrHungUp = errors.New("the server hung up")

func (w *Wire) awaitAnswer() error {
	if w.decoder.Len() == 0 && w.decoder.Fill() != nil {
		return ErrHungUp
	}
	return nil
}

// Dump calls visit with every key that has the prefix, in batches that it must not keep.
func (w *Wire) Dump(ctx context.Context, visit func([]meta.Entry) error) error {
	// The server can be silent for long while it passes over empty buckets.
	patience := max(w.timeout, 10*time.Second) + w.walk
	return w.talk(ctx, meta.DumpCommand+"\r\n", func(timer *time.Timer) error {
		progress := func() {
			if w.decoder.Len() < meta.MaxKey { // a read is near
				timer.Reset(patience)
			}
		}
		batch := make([]meta.Entry, 0, 256)
		timer.Reset(patience)
		if err := w.awaitAnswer(); err != nil {
			return err
		}
		for {
			entry, err := w.decoder.NextEntry(progress)
			if errors.Is(err, io.EOF) {
				timer.Stop()
				return visit(batch)
			} else if err != nil {
				return err
			}
			if batch = append(batch, entry); len(batch) == cap(batch) {
				timer.Stop()
				if err := visit(batch); err != nil {
					return err
				}
				batch = batch[:0]
				timer.Reset(patience)
			}
		}
	})
}
