package pipe

import (
	"sync"

	"github.com/highread-go/memcache/internal/meta"
)

// A caller that gives up leaves its request queued, so the queue needs a bound
// of its own. Callers that wait do not reach it.
const (
	maxQueued = 1<<16 - 1
	maxUnsent = 256 << 20
)

// maxShared is the most keys in one shared get.
const maxShared = 256

// batch is requests that are encoded and not sent yet.
type batch struct {
	text   []byte
	shared []byte // the keys of the get that ends it
	ends   []int  // of the commands in text
}

// batches are pooled, so that an idle connection holds none.
var batches = sync.Pool{New: func() any { return new(batch) }}

// queue is a connection's unanswered calls, in the order of their replies.
//
// The plain reads of a batch may share one classic get, which costs the server
// a fraction of as many meta commands. The server makes a system call for each
// classic get, so a batch has only one, at its end.
type queue struct {
	head, tail *Call
	queued     int
	unsent     int   // of those
	shared     int   // of those
	unshared   *Call // the last call before the shared ones, if it is still queued
	out        *batch
	opaque     uint16
}

func (q *queue) full() bool {
	return q.queued >= maxQueued || q.out != nil && len(q.out.text) >= maxUnsent
}

// unanswered returns the number of requests that have been sent.
func (q *queue) unanswered() int { return q.queued - q.unsent }

// push encodes a request and queues its call.
func (q *queue) push(call *Call, req *meta.Request, prefix string) {
	if q.out == nil {
		q.out = batches.Get().(*batch)
	}
	q.queued++
	q.unsent++
	if call.group.Share && q.shared < maxShared && req.Shareable() && len(q.out.shared)+meta.SharedSize(prefix, req.Key) <= meta.MaxGetKeys {
		call.expect.Op, call.expect.Key = meta.GetShared, req.Key
		q.out.shared = meta.AppendShared(q.out.shared, prefix, req.Key)
		q.shared++
		q.insertAfter(q.tail, call)
		return
	}
	q.opaque++
	call.expect.Opaque = q.opaque
	q.out.text = req.AppendTo(q.out.text, prefix, q.opaque)
	q.out.ends = append(q.out.ends, len(q.out.text))
	q.insertAfter(q.unshared, call)
	q.unshared = call
}

// insertAfter puts call at the head if previous is nil.
func (q *queue) insertAfter(previous, call *Call) {
	link := &q.head
	if previous != nil {
		link = &previous.next
	}
	if call.next, *link = *link, call; call.next == nil {
		q.tail = call
	}
}

// takeUnsent returns the batch to send, or nil.
func (q *queue) takeUnsent() *batch {
	out := q.out
	if q.shared > 0 {
		q.tail.expect.Last = true
		out.text, out.shared = meta.AppendGet(out.text, out.shared), out.shared[:0]
		out.ends = append(out.ends, len(out.text))
	}
	q.out, q.unsent, q.shared, q.unshared = nil, 0, 0, q.tail
	return out
}

// pop removes the first n calls, which end with last.
func (q *queue) pop(last *Call, n int) {
	if q.head, q.queued = last.next, q.queued-n; q.head == nil {
		q.tail = nil
	}
	if q.unshared == last {
		q.unshared = nil
	}
}
