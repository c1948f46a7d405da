package memserver

import (
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// runs counts the servers started by this process. Clients recognise a restart
// by the pid, so each run needs its own.
var runs atomic.Int64

// A Server is one run of a memcached. To restart it, close it and start another
// on the same address. It is safe for concurrent use.
type Server struct {
	listener   net.Listener
	goroutines sync.WaitGroup
	settings   settings
	pid        int64
	started    int64 // Unix seconds
	clock      func() time.Time

	mu      sync.Mutex // held while a command runs, which makes each one atomic
	resumed sync.Cond  // signalled when frozen or closed changes
	frozen  bool
	closed  bool
	conns   map[net.Conn]struct{}
	store   store
	counts  counts
}

// Start runs an empty server on the TCP address addr. The arguments are
// memcached's: -A, -C, -F, -I size, -m megabytes, -t (ignored), -X and -Y file.
// Any other is an error.
func Start(addr string, args ...string) (*Server, error) {
	return start(addr, args, time.Now)
}

func start(addr string, args []string, clock func() time.Time) (*Server, error) {
	settings, err := parseArgs(args)
	if err != nil {
		return nil, fmt.Errorf("memserver: %w", err)
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("memserver: %w", err)
	}
	s := &Server{
		listener: listener,
		settings: settings,
		pid:      int64(os.Getpid()) + runs.Add(1),
		started:  clock().Unix(),
		clock:    clock,
		conns:    make(map[net.Conn]struct{}),
		store:    store{items: make(map[string]*item), maxBytes: settings.maxBytes, noCAS: settings.noCAS},
	}
	s.resumed.L = &s.mu
	s.goroutines.Go(s.accept)
	return s, nil
}

// Addr returns the host and port that the server listens on.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Freeze acts like SIGSTOP. Connections are still accepted, but no command runs
// until Thaw. Requests that arrive meanwhile run then, even if their sender has
// hung up.
func (s *Server) Freeze() { s.setFrozen(true) }

// Thaw undoes Freeze.
func (s *Server) Thaw() { s.setFrozen(false) }

func (s *Server) setFrozen(frozen bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frozen = frozen
	s.resumed.Broadcast()
}

// Close acts like SIGKILL: connections break and waiting requests never run.
// It returns once all of the server's goroutines have ended.
func (s *Server) Close() {
	s.mu.Lock()
	s.die()
	s.mu.Unlock()
	s.goroutines.Wait()
}

// die stops the server without waiting for it. The caller holds s.mu.
func (s *Server) die() {
	s.closed = true
	s.resumed.Broadcast()
	s.listener.Close()
	for conn := range s.conns {
		conn.Close()
	}
}

// run calls f with the server to itself, once it is not frozen. It reports
// false, and does not call f, if the server has been closed.
func (s *Server) run(f func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.frozen && !s.closed {
		s.resumed.Wait()
	}
	if s.closed {
		return false
	}
	s.store.advance(s.clock().Unix())
	f()
	return true
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if !s.admit(conn) {
			return
		}
		if err != nil {
			// Out of file descriptors, most likely. Like memcached, carry on.
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// admit starts serving conn, unless it is nil, and reports whether the server
// is still open. It does not wait for a thaw, since it plays the kernel's part.
func (s *Server) admit(conn net.Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case conn == nil:
	case s.closed:
		conn.Close()
	default:
		s.conns[conn] = struct{}{}
		s.counts.connections++
		s.goroutines.Go(func() {
			defer s.hangUp(conn)
			newSession(s, conn).serve()
		})
	}
	return !s.closed
}

func (s *Server) hangUp(conn net.Conn) {
	// Through run, because a frozen server cannot even close a connection.
	s.run(func() { delete(s.conns, conn) })
	conn.Close()
}
