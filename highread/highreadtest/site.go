package highreadtest

import (
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/highread-go/memcache/internal/testbed/port"
)

// A site is where one server listens, run after run.
type site interface {
	addr() string
	listen() (net.Listener, error)
	release()
}

// newSite returns a site for the fleet's next server. The caller holds f.mu.
func (f *Fleet) newSite() (site, error) {
	if f.memory != nil {
		return f.memory.site(len(f.servers) + 1), nil
	}
	reservation, err := port.Reserve()
	if err != nil {
		return nil, err
	}
	return loopbackSite{reservation}, nil
}

type loopbackSite struct{ port *port.Reservation }

func (s loopbackSite) addr() string { return s.port.Addr().String() }

func (s loopbackSite) release() { s.port.Release() }

func (s loopbackSite) listen() (net.Listener, error) {
	// A child that another goroutine is starting holds a copy of the last run's
	// listener between its fork and its exec, so the port may be busy briefly.
	deadline := time.Now().Add(5 * time.Second)
	for {
		listener, err := net.Listen("tcp", s.addr())
		if !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return listener, err
		}
		time.Sleep(time.Millisecond)
	}
}

// A wrappingListener wraps each connection that it accepts.
type wrappingListener struct {
	net.Listener
	wrap func(net.Conn) net.Conn
}

func (l wrappingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.wrap(conn), nil
}
