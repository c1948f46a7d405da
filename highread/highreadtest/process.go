package highreadtest

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A process is one run of a server, real or in-process.
type process interface {
	Freeze() error
	Thaw() error
	Close()
}

// launch starts a process on addr and returns once it answers.
func (f *Fleet) launch(addr netip.AddrPort) (process, error) {
	if f.real {
		return f.launchReal(addr)
	}
	return f.launchFake(addr)
}

func (f *Fleet) launchReal(addr netip.AddrPort) (_ process, err error) {
	var p *memproc.Process
	if f.cert != nil {
		p, err = memproc.StartTLS(addr, f.cert, f.options.args...)
	} else {
		p, err = memproc.Start(addr, f.options.args...)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

func (f *Fleet) launchFake(addr netip.AddrPort) (process, error) {
	listener, err := listen(addr)
	if err != nil {
		return nil, err
	}
	if f.cert != nil {
		listener = tlsListener{listener, f.cert.Server()}
	}
	server, err := memserver.Serve(listener, f.options.args...)
	if err != nil {
		listener.Close()
		return nil, err
	}
	return fake{server}, nil
}

func listen(addr netip.AddrPort) (net.Listener, error) {
	// A child that another goroutine is starting holds a copy of the last run's
	// listener between its fork and its exec, so the port may be busy briefly.
	deadline := time.Now().Add(5 * time.Second)
	for {
		listener, err := net.Listen("tcp", addr.String())
		if !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return listener, err
		}
		time.Sleep(time.Millisecond)
	}
}

// fake is an in-process server, whose faults cannot fail.
type fake struct{ *memserver.Server }

func (f fake) Freeze() error {
	f.Server.Freeze()
	return nil
}

func (f fake) Thaw() error {
	f.Server.Thaw()
	return nil
}
