package sidecar

import (
	"errors"
	"net"
	"os"
	"time"
)

// A grace is how long, in all, a sidecar that is stopping waits for more to arrive. It is
// spent in slices, so that a pause of the process cannot use it up while input lies unread.
type grace struct{ limit, spent time.Duration }

const graceSlices = 5

// wait makes a call that blocks. Once the sidecar is stopping, which must be made to
// time out a call in progress, it repeats the call for as long as there is grace left.
func (g *grace) wait(stopping func() bool, setDeadline func(time.Time) error, call func() error) error {
	if !stopping() {
		if err := call(); !errors.Is(err, os.ErrDeadlineExceeded) || !stopping() {
			return err
		}
	}
	for slice := g.limit / graceSlices; g.spent < g.limit; {
		began := time.Now()
		_ = setDeadline(began.Add(slice)) // a failure shows in the call
		err := call()
		g.spent += min(time.Since(began), slice)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
	return os.ErrDeadlineExceeded
}

// A gracefulSocket is read with grace. It goes beneath TLS, whose handshake cannot be resumed after a timeout.
type gracefulSocket struct {
	net.Conn
	stopping func() bool
	grace    grace
}

func (s *gracefulSocket) Read(p []byte) (n int, err error) {
	err = s.grace.wait(s.stopping, s.SetReadDeadline, func() (err error) {
		n, err = s.Conn.Read(p)
		return err
	})
	return n, err
}
