package pipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/highread-go/memcache/internal/meta"
)

// SlowAfter is the age from which a request counts as slow. Below it, a pause
// is as likely to be the client's own scheduling as the server.
const SlowAfter = 4 * time.Millisecond

var (
	// ErrTimeout means that the server did not answer in time. It is not a
	// context error, which callers would take for their own.
	ErrTimeout = errors.New("timed out")
	// ErrBroken means that a working connection was lost. A new one may well work.
	ErrBroken = errors.New("connection lost")
	// ErrBusy means that the connection's queue is full.
	ErrBusy = errors.New("too many requests are waiting for this server")

	errRestarted = fmt.Errorf("%w: the server has restarted", ErrBroken)
)

// Options describe how to reach one server.
type Options struct {
	Dial               func(context.Context) (net.Conn, error)
	TLS                *tls.Config
	Username, Password string
	// Prefix goes before every key.
	Prefix               string
	Timeout, DialTimeout time.Duration
}

// broken hides the socket's error from errors.Is, where a custom connection's
// could pass for the caller's cancellation.
func broken(err error) error {
	if errors.Is(err, meta.ErrProtocol) {
		return fmt.Errorf("%w: %w", ErrBroken, err)
	}
	return fmt.Errorf("%w: %s", ErrBroken, err.Error())
}

// bytesPerTimeout is the slowest transfer that counts as progress. Each byte
// buys its share of a timeout, so a large value gets the time that it needs on a
// slow link, and a server that only trickles still runs out.
const bytesPerTimeout = 128 << 10

// allowance returns the time that n bytes buy.
func (o *Options) allowance(n int) time.Duration {
	return time.Duration(min(float64(o.Timeout)/bytesPerTimeout*float64(n), 1<<61))
}
