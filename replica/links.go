package replica

import (
	"errors"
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

func (s *server) links() [3]*pipe.Link { return [3]*pipe.Link{s.link, s.download, s.upload} }

// linkFor returns the link for a request that sends a value of this size.
func (s *server) linkFor(size int) *pipe.Link {
	if size > tinyValue && s.link.Backlog()+size > maxBacklog {
		return s.upload
	}
	return s.link
}

// ask sends one request that is safe to repeat, and waits for the reply.
func (s *server) ask(g *pipe.Group, req *meta.Request) *pipe.Call {
	call := s.link.Send(g, req)
	if g.Wait(); errors.Is(call.Err, pipe.ErrBroken) && s.usable() {
		call = s.link.Send(g, req)
		g.Wait()
	}
	return call
}

// closeSpares closes the connections for large values, if they have been unused for longer than idle.
func (s *server) closeSpares(idle, now time.Duration) {
	for _, link := range []*pipe.Link{s.download, s.upload} {
		if link.Idle(now) > idle {
			link.Reset()
		}
	}
}

func (s *server) reset() {
	for _, link := range s.links() {
		link.Reset()
	}
}

// neverEvicts reports whether the server is run with -M. It then refuses items
// in ordinary use, and a store that must not cost the old item has to be Spare.
func (s *server) neverEvicts() bool {
	info := s.info.Load()
	return info != nil && info.NoEvict
}

// paddings are values for a marker that did not fit. memcached keeps items of
// each size apart, so a larger one may find room. None is a number.
var paddings = func() (values [][]byte) {
	for size := 64; size <= 16<<10; size *= 4 {
		values = append(values, make([]byte, size))
	}
	return values
}()

// padUntilItFits stores a marker again, ever larger, for as long as the server
// has no room. It is given the first call, and returns the last.
func (s *server) padUntilItFits(g *pipe.Group, call *pipe.Call, marker meta.Request) *pipe.Call {
	for _, marker.Value = range paddings {
		if !errors.Is(call.Err, meta.ErrNoMemory) {
			break
		}
		call = s.link.SendTo(call.Boot, g, &marker)
		g.Wait()
	}
	return call
}
