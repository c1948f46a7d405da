package pipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/meta"
)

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

// Open dials and greets a server.
func Open(ctx context.Context, o *Options) (*Wire, error) {
	return open(ctx, o, func() {})
}

func open(ctx context.Context, o *Options, progress func()) (*Wire, error) {
	w, err := dial(ctx, o)
	if err != nil {
		return nil, err
	}
	progress()
	if err := w.greet(ctx, o, progress); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func dial(parent context.Context, o *Options) (*Wire, error) {
	ctx, cancel := context.WithTimeout(parent, o.DialTimeout)
	defer cancel()
	explain := func(step string, err error) error {
		if parent.Err() != nil {
			return parent.Err()
		}
		if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
			return fmt.Errorf("%s %w after %v", step, ErrTimeout, o.DialTimeout)
		}
		return fmt.Errorf("%s failed: %w", step, err)
	}
	raw, err := o.Dial(ctx)
	if err == nil && raw == nil {
		err = errors.New("the Dial function returned no connection")
	}
	if err != nil {
		return nil, explain("connecting", err)
	}
	w := &Wire{raw: raw, socket: resetOnClose(raw), stream: raw, timeout: o.Timeout}
	switch raw.(type) {
	case *net.TCPConn, *net.UnixConn:
		if w.plain = o.TLS == nil; w.plain {
			w.stream = direct(raw)
		}
	}
	if o.TLS != nil {
		secured := tls.Client(raw, o.TLS)
		if err := secured.HandshakeContext(ctx); err != nil {
			w.Close()
			return nil, explain("the TLS handshake", err)
		}
		w.stream = secured
	}
	w.decoder = &meta.Decoder{Buffer: meta.NewBuffer(w.stream), Prefix: o.Prefix}
	return w, nil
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
