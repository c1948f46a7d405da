package highreadtest

import (
	"errors"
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
	if !f.real {
		return launchFake(addr, f.options.args)
	}
	p, err := memproc.Start(addr, f.options.args...)
	if err != nil {
		return nil, err
	}
	return p, nil
}

func launchFake(addr netip.AddrPort, args []string) (process, error) {
	// A child that another goroutine is starting holds a copy of the last run's
	// listener between its fork and its exec, so the port may be busy briefly.
	deadline := time.Now().Add(5 * time.Second)
	for {
		server, err := memserver.Start(addr.String(), args...)
		if err == nil {
			return fake{server}, nil
		}
		if !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return nil, err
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
