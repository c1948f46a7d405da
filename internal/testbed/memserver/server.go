package memserver

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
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
	clock      clock
	trace      func(Exchange)

	mu       sync.Mutex // held while a command runs, which makes each one atomic
	resumed  sync.Cond  // signalled when frozen or closed changes
	frozen   bool
	closed   bool
	conns    map[int]net.Conn // by number
	admitted int
	store    *store
	crawler  crawler
	counts   counts
}

// Start is Serve on the TCP address addr.
func Start(addr string, args ...string) (*Server, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("memserver: %w", err)
	}
	return Serve(listener, args...)
}

// Serve runs an empty server on listener, which it closes when it fails or is
// closed. It works inside testing/synctest if the listener does.
//
// The arguments are memcached's: -A, -C, -e file (never opened; see
// Options.Resume), -f factor, -F, -I size, -m megabytes, -M, -n bytes,
// -t (ignored), -X and -Y file. Any other is an error.
func Serve(listener net.Listener, args ...string) (*Server, error) {
	return Options{}.Serve(listener, args...)
}

// Serve is the function Serve, with these options.
func (o Options) Serve(listener net.Listener, args ...string) (*Server, error) {
	return o.serve(listener, args, time.Now)
}

func (o Options) serve(listener net.Listener, args []string, now func() time.Time) (*Server, error) {
	settings, err := parseArgs(args)
	if err != nil {
		listener.Close()
		return nil, fmt.Errorf("memserver: %w", err)
	}
	settings.pageSize = cmp.Or(o.PageSize, mib)
	s := &Server{
		listener: listener,
		settings: settings,
		pid:      cmp.Or(o.PID, int64(os.Getpid())+runs.Add(1)),
		clock:    newClock(now, o.Phase),
		trace:    o.Trace,
		conns:    make(map[int]net.Conn),
		store:    newStore(settings),
	}
	if o.Resume != nil && !s.resume(o.Resume) {
		listener.Close()
		return nil, errors.New("memserver: the server to resume is still running")
	}
	s.started, s.store.evicted = s.clock.seconds(), o.Evicted
	s.resumed.L = &s.mu
	s.goroutines.Add(1)
	go func() {
		defer s.goroutines.Done()
		s.accept()
	}()
	return s, nil
}

// resume takes over old's memory, or reports false if old is still running. Like
// memcached, it starts empty if the memory was laid out under other settings.
func (s *Server) resume(old *Server) bool {
	old.mu.Lock()
	defer old.mu.Unlock()
	if !old.closed {
		return false
	}
	s.settings.memoryFile = cmp.Or(s.settings.memoryFile, old.settings.memoryFile, "memory")
	if s.settings.layout == old.settings.layout {
		s.store, old.store = old.store, newStore(old.settings)
		s.store.noEvict, s.store.limit = s.settings.noEvict, s.settings.maxBytes
		s.store.resetCounts()
		s.store.stored = uint64(len(s.store.items))
	}
	return true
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
	for _, number := range slices.Sorted(maps.Keys(s.conns)) {
		s.conns[number].Close()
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
	s.store.advance(s.clock.seconds())
	f()
	return true
}

// lock takes s.mu, even if the server is frozen or closed.
func (s *Server) lock() {
	s.mu.Lock()
	s.store.advance(s.clock.seconds())
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) || !s.admit(conn) {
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
		s.admitted++
		number := s.admitted
		s.conns[number] = conn
		s.counts.connections++
		s.goroutines.Add(1)
		go func() {
			defer s.goroutines.Done()
			defer s.hangUp(conn, number)
			newSession(s, conn, number).serve()
		}()
	}
	return !s.closed
}

func (s *Server) hangUp(conn net.Conn, number int) {
	// Through run, because a frozen server cannot even close a connection.
	s.run(func() { delete(s.conns, number) })
	conn.Close()
}
