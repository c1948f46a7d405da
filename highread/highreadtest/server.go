package highreadtest

import (
	"errors"

	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

var (
	errKilled = errors.New("the server is killed")
	errFrozen = errors.New("the server is frozen")
)

// A Server is one memcached of a [Fleet]. Its port stays reserved while it is
// killed, so nothing else can answer in its place.
type Server struct {
	fleet  *Fleet
	target *rawcmd.Target // a pointer, so that a Server can be compared

	mu      lock
	site    site    // nil once closed
	process process // nil while killed
	frozen  bool
}

// open reserves an address and starts the first run, before s is shared.
func (s *Server) open() (err error) {
	if s.site, err = s.fleet.newSite(); err != nil {
		return err
	}
	if *s.target, err = rawcmd.NewTarget(s.site.addr(), s.fleet.options.args); err != nil {
		return err
	}
	s.target.Dial, s.target.TLS = s.fleet.dial(), s.fleet.clientTLS()
	s.process, err = s.fleet.launch(s.site)
	return err
}

func (s *Server) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kill()
	if s.site != nil {
		s.site.release()
		s.site = nil
	}
}

// Addr returns the server's host and port, which never change.
func (s *Server) Addr() string { return s.target.Addr }

// Kill ends the server as a crash would. Its connections break, its items are
// lost, and dials are refused until [Server.Restart].
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kill()
}

func (s *Server) kill() {
	if s.process != nil {
		s.process.Close()
	}
	s.process, s.frozen = nil, false
}

// Restart replaces the server, whether running, frozen or killed, with an empty
// one on the same address. It returns once that one answers.
func (s *Server) Restart() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.site == nil {
		return
	}
	s.kill()
	var err error
	s.process, err = s.fleet.launch(s.site)
	s.report("restart", err)
}

// Freeze stops the server as SIGSTOP or a paused virtual machine would, and
// returns once it has stopped. Dials still succeed, but nothing is answered.
// It does nothing to a killed server. On Windows only in-process servers freeze.
func (s *Server) Freeze() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process != nil && !s.frozen {
		err := s.process.Freeze()
		s.frozen = err == nil
		s.report("freeze", err)
	}
}

// Thaw resumes a frozen server, with the items it had. The server then runs the
// requests that reached it meanwhile, even those whose senders have timed out
// and hung up. Thaw does not wait for that. It does nothing to any other server.
func (s *Server) Thaw() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen {
		s.frozen = false
		s.report("thaw", s.process.Thaw())
	}
}

// ask calls f if the server can answer, and holds off faults until f returns.
func (s *Server) ask(f func(rawcmd.Target) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.process == nil:
		return errKilled
	case s.frozen:
		return errFrozen
	default:
		return f(*s.target)
	}
}

func (s *Server) report(action string, err error) {
	s.fleet.reporter.report("server "+s.Addr()+": "+action, err)
}
