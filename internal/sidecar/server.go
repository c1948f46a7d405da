package sidecar

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/clock"
)

const (
	defaultMaxConnections = 4096
	defaultMaxValue       = 1 << 20
	defaultMaxBuffered    = 256 << 20
)

// Config describes a sidecar. The zero value works.
type Config struct {
	// TLS, if set, secures the connections that are not on a Unix socket.
	TLS *tls.Config
	// Logins, if there are any, are required of every connection.
	Logins     Logins
	AllowFlush bool

	MaxConnections int
	MaxValue       int
	// MaxBuffered bounds the large requests and replies that all connections hold.
	MaxBuffered int64

	Logger *slog.Logger

	// patience scales the waits for a lease and for statistics. Tests on a busy machine need more.
	patience time.Duration
	// stallNotice replaces the constant, in tests.
	stallNotice time.Duration
}

// Secures reports whether a listener's connections need TLS.
func (c *Config) Secures(l net.Listener) bool { return c.TLS != nil && l.Addr().Network() != "unix" }

const (
	// drainLimit is how long the connections get to finish, once the sidecar is told to stop.
	drainLimit = 20 * time.Second
	// acceptGrace lets in those that had connected by then.
	acceptGrace = 100 * time.Millisecond
	// heartbeat is more often than a client must be called to count as in use.
	heartbeat = 500 * time.Millisecond
)

type server struct {
	Config
	store  store
	stats  stats
	budget budget
	sizes  *sizes
	// These count up to maxGuesses, largeInFlight and callsInFlight.
	guesses, large, goroutines *semaphore.Weighted
	complaints                 *rate.Limiter

	stopping atomic.Bool
	// work ends when there is no more time to drain.
	work context.Context

	mu      sync.Mutex
	conns   map[*conn]struct{}
	serving sync.WaitGroup
}

// A listener is of TCP or of a Unix socket.
type listener interface {
	net.Listener
	SetDeadline(time.Time) error
}

// Serve answers on the listeners until ctx ends. It then closes them, and does what
// the connections have already sent. It returns an error if that took too long.
func Serve(ctx context.Context, client *highread.Client, config Config, listeners ...net.Listener) error {
	config.MaxConnections = cmp.Or(config.MaxConnections, defaultMaxConnections)
	config.MaxValue = cmp.Or(config.MaxValue, defaultMaxValue)
	config.MaxBuffered = cmp.Or(config.MaxBuffered, defaultMaxBuffered)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	config.patience = cmp.Or(config.patience, leasePatience)
	config.stallNotice = cmp.Or(config.stallNotice, stallNotice)
	work, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	s := &server{
		Config: config, work: work, conns: map[*conn]struct{}{},
		store:  newStore(client, config.patience),
		budget: budget{limit: config.MaxBuffered}, stats: stats{began: time.Now()},
		sizes: new(sizes), guesses: semaphore.NewWeighted(maxGuesses), large: semaphore.NewWeighted(largeInFlight),
		goroutines: semaphore.NewWeighted(callsInFlight),
		complaints: rate.NewLimiter(rate.Every(10*time.Second), 5),
	}
	defer s.store.leases.close()
	var accepting sync.WaitGroup
	for _, l := range listeners {
		accepting.Add(1)
		go func() {
			defer accepting.Done()
			s.accept(ctx, l.(listener))
		}()
	}
	// A client in use cleans and refills the servers, and has no poll to wait for
	// when a request comes. A read of no keys is enough.
	for err := ctx.Err(); err == nil; err = clock.Sleep(ctx, heartbeat) {
		_, _ = client.GetItems(ctx, nil)
	}
	accepting.Wait()
	return s.drain(giveUp)
}

// accept closes l once ctx has ended, and those who had connected by then are in.
func (s *server) accept(ctx context.Context, l listener) {
	defer l.Close()
	defer context.AfterFunc(ctx, func() { _ = l.SetDeadline(time.Now()) })()
	secure, left := s.Secures(l), grace{limit: acceptGrace}
	stopping := func() bool { return ctx.Err() != nil }
	var socket net.Conn
	next := func() (err error) {
		socket, err = l.Accept()
		return err
	}
	for {
		err := left.wait(stopping, l.SetDeadline, next)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			return
		} else if err != nil { // most likely out of file descriptors, which passes
			s.complain("cannot accept a connection", err)
			time.Sleep(acceptGrace)
			if stopping() {
				return
			}
			continue
		}
		c := newConn(s, socket, secure)
		if !s.admit(c) {
			s.stats.add(rejectedConnections, 1)
			s.complain("refused a connection", fmt.Errorf("there are already %d", s.MaxConnections))
			if !secure {
				_, _ = socket.Write([]byte("ERROR Too many open connections\r\n")) // a new socket has room
			}
			socket.Close()
			continue
		}
		s.stats.add(totalConnections, 1)
		go func() {
			defer s.dismiss(c)
			c.serve()
		}()
	}
}

func (s *server) admit(c *conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= s.MaxConnections {
		return false
	}
	s.conns[c] = struct{}{}
	s.serving.Add(1)
	return true
}

func (s *server) dismiss(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.serving.Done()
}

// each calls do for every connection, and counts them.
func (s *server) each(do func(*conn)) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		do(c)
	}
	return len(s.conns)
}

func (s *server) drain(giveUp func()) error {
	s.stopping.Store(true)
	s.each((*conn).limitWait)
	cutOff := make(chan int, 1)
	limit := time.AfterFunc(drainLimit, func() {
		giveUp()
		cutOff <- s.each(func(c *conn) { c.socket.Close() })
	})
	s.serving.Wait()
	if limit.Stop() {
		return nil
	}
	return fmt.Errorf("%d connections were still busy after %v, and their last writes may be lost", <-cutOff, drainLimit)
}

// complain logs a sample of what goes wrong, since clients decide how often it does.
func (s *server) complain(message string, cause error) {
	if s.complaints.Allow() {
		s.Logger.Warn(message, "cause", cause)
	}
}
