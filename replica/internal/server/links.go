package server

import (
	"errors"
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
)

const (
	// maxBacklog is how many bytes of values a small request may have to wait behind.
	maxBacklog = 32 << 10
	// tinyValue is the size up to which a value is no more than any request.
	tinyValue = 256
	// spareIdle is how long the connections for large values are kept unused.
	spareIdle = 5 * time.Second
)

func (s *Server) links() [3]*pipe.Link { return [3]*pipe.Link{s.Link, s.Download, s.upload} }

// LinkFor returns the link for a request that sends a value of this size.
func (s *Server) LinkFor(size int) *pipe.Link {
	if size > tinyValue && s.Link.Backlog()+size > maxBacklog {
		return s.upload.Carrier()
	}
	return s.Link
}

// Ask sends one request that is safe to repeat, and waits for the reply.
func (s *Server) Ask(g *pipe.Group, req *meta.Request) *pipe.Call {
	call := s.Link.Send(g, req)
	if g.Wait(); errors.Is(call.Err, pipe.ErrBroken) && s.Usable() {
		call = s.Link.Send(g, req)
		g.Wait()
	}
	return call
}

// closeSpares closes the connections for large values, if they have been unused for longer than idle.
// It reports whether there was one.
func (s *Server) closeSpares(idle, now time.Duration) (closed bool) {
	for _, link := range []*pipe.Link{s.Download, s.upload} {
		if link.Idle(now) > idle {
			link.Reset()
			closed = true
		}
	}
	return closed
}

// Reset closes every connection, once it has answered what it was asked.
func (s *Server) Reset() {
	for _, link := range s.links() {
		link.Reset()
	}
}

// NeverEvicts reports whether the server is run with -M. It then refuses items
// in ordinary use, and a store that must not cost the old item has to be Spare.
func (s *Server) NeverEvicts() bool {
	return s.Info().NoEvict
}

// Paddings are values for a marker that did not fit. memcached keeps items of
// each size apart, so a larger one may find room. None is a number.
var Paddings = func() (values [][]byte) {
	for size := 64; size <= 16<<10; size *= 4 {
		values = append(values, make([]byte, size))
	}
	return values
}()

// PadUntilItFits stores a marker or record again, ever larger, for as long as the
// server has no room. It is given the first call, and returns the last.
func (s *Server) PadUntilItFits(g *pipe.Group, call *pipe.Call, marker meta.Request) *pipe.Call {
	value := marker.Value
	for _, padding := range Paddings {
		if !errors.Is(call.Err, meta.ErrNoMemory) {
			break
		}
		marker.Value = slices.Concat(value, padding)
		call = s.Link.SendTo(call.Boot, g, &marker)
		g.Wait()
	}
	return call
}
