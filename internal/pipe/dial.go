package pipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/highread-go/memcache/internal/meta"
)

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

// Identify dials a server afresh, and returns what it says of itself. It takes
// only one request to find that this is the known run, at the known address.
func Identify(ctx context.Context, o *Options, known *Info) (*Info, error) {
	w, err := dial(ctx, o)
	if err != nil {
		return nil, err
	}
	defer w.Close()
	if o.Username == "" {
		var stats meta.Reply
		if err := w.ask(ctx, "stats", &stats); err != nil {
			return nil, err
		} else if bootOf(&stats) == known.Boot && w.remote() == known.Remote {
			return known, nil
		}
	}
	err = w.greet(ctx, o, func() {})
	return w.Info, err
}
