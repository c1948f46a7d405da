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

// endShared ends the shared get, so that what is queued next comes after it.
func (q *queue) endShared() {
	if out := q.out; q.shared > 0 {
		q.tail.expect.Last = true
		out.text, out.shared = meta.AppendGet(out.text, out.shared), out.shared[:0]
		out.ends = append(out.ends, len(out.text))
	}
	q.shared, q.unshared = 0, q.tail
}

// takeUnsent returns the batch to send, or nil.
func (q *queue) takeUnsent() (out *batch) {
	q.endShared()
	out, q.out, q.unsent = q.out, nil, 0
	return out
}

// takeOver moves the requests of another queue, none of which has been sent, to the end of q.
func (q *queue) takeOver(other *queue) {
	q.endShared()
	other.endShared()
	if q.out == nil {
		q.out = batches.Get().(*batch)
	}
	for _, end := range other.out.ends {
		q.out.ends = append(q.out.ends, len(q.out.text)+end)
	}
	q.out.text = append(q.out.text, other.out.text...)
	if q.tail == nil {
		q.head = other.head
	} else {
		q.tail.next = other.head
	}
	q.tail, q.unshared = other.tail, other.tail
	q.queued, q.unsent = q.queued+other.queued, q.unsent+other.queued
	*other = queue{}
}

// suits reports whether every call may go to this run of the server.
func (q *queue) suits(boot uint64) bool {
	for call := q.head; call != nil; call = call.next {
		if call.Boot != 0 && call.Boot != boot {
			return false
		}
	}
	return true
}

// firstUnsent returns the oldest call that has not been sent, or nil.
func (q *queue) firstUnsent() *Call {
	call := q.head
	for range q.unanswered() {
		call = call.next
	}
	return call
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
