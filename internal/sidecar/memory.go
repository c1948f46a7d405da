package sidecar

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// idleBuffer is the input buffer that every connection keeps.
	idleBuffer = 2 << 10
	// allowance is what a busy connection may hold outside the budget, in each of
	// its input, the values that it has read, and its output.
	allowance = 32 << 10

	// sendBuffer keeps the kernel from taking megabytes of replies for a client that reads none.
	sendBuffer = 128 << 10

	// A client that has some of the budget may keep the sidecar waiting for
	// stallLimit, but only for stallNotice while the budget is scarce.
	stallLimit  = 30 * time.Second
	stallNotice = time.Second
)

// budget bounds the bytes of the large requests and replies of all connections.
type budget struct {
	limit  int64
	used   atomic.Int64
	making sync.Mutex
}

// take reports whether there was room. Nobody waits for it.
func (b *budget) take(n int64) bool {
	for {
		used := b.used.Load()
		if used+n > b.limit {
			return false
		} else if b.used.CompareAndSwap(used, used+n) {
			return true
		}
	}
}

func (b *budget) give(n int64) { b.used.Add(-n) }

// newBuffer makes one at a time, and has the kernel map its pages. That is slow, and hundreds
// of goroutines that were all doing it would keep small requests from the processors.
func (b *budget) newBuffer(n int) []byte {
	b.making.Lock()
	defer b.making.Unlock()
	buf := make([]byte, n)
	clear(buf)
	return buf
}

func (b *budget) scarce() bool { return b.used.Load() > b.limit/2 }

var errStalled = errors.New("it was slow to send a large request or to read a large reply")

// hurry begins a wait for a client that has some of the budget. If the client is
// too slow, it is disconnected. The wait lasts until relax.
func (c *conn) hurry() {
	if c.hurried != nil {
		return
	}
	ended := make(chan struct{})
	c.hurried = ended
	go func() {
		notices := time.NewTicker(c.stallNotice)
		defer notices.Stop()
		for waited := c.stallNotice; ; waited += c.stallNotice {
			select {
			case <-ended:
				return
			case <-notices.C:
			}
			if waited >= stallLimit || c.budget.scarce() {
				c.stats.add(stalledConnections, 1)
				c.complain("disconnected a client", errStalled)
				c.socket.Close()
				return
			}
		}
	}()
}

func (c *conn) relax() {
	if c.hurried != nil {
		close(c.hurried)
		c.hurried = nil
	}
}

// input is what a connection has received, in the smallest of three kinds of buffer
// that serves: its own, a shared one, or one from the budget.
type input struct {
	budget     *budget
	buf        []byte
	start, end int
	shared     *[allowance]byte // set if buf is that
	held       int64            // of the budget
	own        [idleBuffer]byte
}

var sharedBuffers = sync.Pool{New: func() any { return new([allowance]byte) }}

func (in *input) unread() []byte { return in.buf[in.start:in.end] }

// reserve makes room for need bytes, the unread ones included. It reports whether it could.
func (in *input) reserve(need int) bool {
	unread := in.unread()
	if in.end == len(in.buf) && in.end > 0 { // more is most likely waiting
		need = max(need, idleBuffer+1)
	}
	var (
		buf    []byte
		shared *[allowance]byte
		held   int64
	)
	switch {
	case need <= idleBuffer:
		buf = in.own[:]
	case need <= allowance && in.shared != nil, need > allowance && need <= len(in.buf):
		if in.start > 0 {
			in.start, in.end = 0, copy(in.buf, unread)
		}
		return true
	case need <= allowance:
		shared = sharedBuffers.Get().(*[allowance]byte)
		buf = shared[:]
	default:
		if need == len(unread)+1 { // most likely a line, whose length is not known
			need *= 2
		}
		if held = int64(need); !in.budget.take(held) {
			return false
		}
		buf = in.budget.newBuffer(need)
	}
	end := copy(buf, unread)
	in.release()
	in.buf, in.end, in.shared, in.held = buf, end, shared, held
	return true
}

func (in *input) release() {
	if in.shared != nil {
		sharedBuffers.Put(in.shared)
	} else if in.held > 0 {
		in.budget.give(in.held)
	}
	in.buf, in.start, in.end, in.shared, in.held = nil, 0, 0, nil, 0
}

// fill reads until there are need bytes, and reports whether they came.
func (in *input) fill(from io.Reader, need int) bool {
	n, err := io.ReadAtLeast(from, in.buf[in.end:], need-in.end)
	in.end += n
	return err == nil
}
