package highreadtest

import (
	"net/netip"

	"github.com/highread-go/memcache/internal/testbed/memproc"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A process is one run of a server, real or in-process.
type process interface {
	Freeze() error
	Thaw() error
	Close()
}

// launch starts a process at a site and returns once it answers.
func (f *Fleet) launch(at site) (process, error) {
	if f.real {
		return f.launchReal(at)
	}
	return f.launchFake(at)
}

func (f *Fleet) launchReal(at site) (process, error) {
	addr, err := netip.ParseAddrPort(at.addr())
	if err != nil {
		return nil, err
	}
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

func (f *Fleet) launchFake(at site) (process, error) {
	listener, err := at.listen()
	if err != nil {
		return nil, err
	}
	if f.cert != nil {
		listener = secure(listener, f.cert.Server())
	}
	server, err := memserver.Serve(listener, f.options.args...)
	if err != nil {
		return nil, err
	}
	return fake{server}, nil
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
