package pipe

import (
	"cmp"
	"sync"

	"github.com/highread-go/memcache/internal/meta"
)

// A caller that gives up leaves its request queued, so the queue needs a bound
// of its own. Callers that wait do not reach it.
const (
	maxQueued = 1<<16 - 1
	maxUnsent = 256 << 20
)

// batch is requests that are encoded and not sent yet.
type batch struct {
	text []byte
	ends []int // of the commands in text
	// keys are those of a shared get that is not in text yet.
	keys     []byte
	keysWant meta.Want
}

// batches are pooled, so that an idle connection holds none.
var batches = sync.Pool{New: func() any { return new(batch) }}

// list is some calls, in order.
type list struct {
	head, tail *Call
	n          int
}

func (l *list) add(call *Call) { l.join(list{call, call, 1}) }

func (l *list) join(later list) {
	switch {
	case later.n == 0:
		return
	case l.n == 0:
		l.head = later.head
	default:
		l.tail.next = later.head
	}
	l.tail, l.n = later.tail, l.n+later.n
}

// queue is a connection's unanswered calls.
//
// The plain reads of a batch may share one classic get, which costs the server a fraction
// of as many meta commands. It makes a system call for each classic get, so that comes last.
type queue struct {
	encoded, shared list // the replies come in this order

	unsent int // of all those calls
	// load is the number of keys in the unsent calls.
	load   int
	out    *batch
	opaque uint16
}

func (q *queue) queued() int { return q.encoded.n + q.shared.n }

// unanswered returns the number of calls that have been sent.
func (q *queue) unanswered() int { return q.queued() - q.unsent }

func (q *queue) full() bool {
	return q.queued() >= maxQueued || q.out != nil && len(q.out.text) >= maxUnsent
}

// oldest returns the call that will be answered next, or nil.
func (q *queue) oldest() *Call { return cmp.Or(q.encoded.head, q.shared.head) }

// all yields every call.
func (q *queue) all(yield func(*Call) bool) {
	for _, call := range [...]*Call{q.encoded.head, q.shared.head} {
		for ; call != nil; call = call.next {
			if !yield(call) {
				return
			}
		}
	}
}

// grow makes room in the next batch for n calls.
func (q *queue) grow(n int) {
	if q.out == nil {
		q.out = batches.Get().(*batch)
	}
	q.unsent += n
}

func (q *queue) push(call *Call, req *meta.Request, prefix string) {
	q.grow(1)
	q.load += max(len(req.Keys), 1)
	q.opaque++
	call.expect.Opaque = q.opaque
	q.out.text = req.AppendTo(q.out.text, prefix, q.opaque)
	q.out.ends = append(q.out.ends, len(q.out.text))
	q.encoded.add(call)
}

func (q *queue) pushShared(call *Call, req *meta.Request, prefix string) {
	q.grow(1)
	out, keys := q.out, req.Keys
	if req.Op == meta.Get {
		call.expect.Op, call.expect.Key = meta.GetShared, req.Key
		keys = []string{req.Key}
	}
	q.load += len(keys)
	size := len(out.keys)
	for _, key := range keys {
		size += meta.SharedSize(prefix, key)
	}
	if size > meta.MaxGetKeys {
		q.seal()
	}
	for _, key := range keys {
		out.keys = meta.AppendShared(out.keys, prefix, key)
	}
	out.keysWant, call.expect.Partial = out.keysWant|req.Want, true
	q.shared.add(call)
}

// seal encodes the shared get, so that what is queued next comes after it.
func (q *queue) seal() {
	if out := q.out; q.shared.n > 0 {
		out.text = meta.AppendGet(out.text, out.keys, out.keysWant)
		out.ends = append(out.ends, len(out.text))
		out.keys, out.keysWant = out.keys[:0], 0
		q.shared.tail.expect.Partial = false
		q.encoded.join(q.shared)
		q.shared = list{}
	}
}

// takeUnsent returns the batch to send, or nil.
func (q *queue) takeUnsent() (out *batch) {
	q.seal()
	out, q.out, q.unsent, q.load = q.out, nil, 0, 0
	return out
}

// takeOver moves the requests of another queue, none of which has been sent, to the end of q.
func (q *queue) takeOver(other *queue) {
	q.seal()
	other.seal()
	q.grow(other.unsent)
	for _, end := range other.out.ends {
		q.out.ends = append(q.out.ends, len(q.out.text)+end)
	}
	q.out.text = append(q.out.text, other.out.text...)
	q.encoded.join(other.encoded)
	*other = queue{}
}

// suits reports whether every call may go to this run of the server.
func (q *queue) suits(boot uint64) bool {
	for call := range q.all {
		if call.Boot != 0 && call.Boot != boot {
			return false
		}
	}
	return true
}

// firstUnsent returns the oldest call of a sealed queue that has not been sent, or nil.
func (q *queue) firstUnsent() *Call {
	call := q.encoded.head
	for range q.unanswered() {
		call = call.next
	}
	return call
}

// pop removes the first n calls, which end with last.
func (q *queue) pop(last *Call, n int) {
	q.encoded.head, q.encoded.n = last.next, q.encoded.n-n
	if q.encoded.n == 0 {
		q.encoded.tail = nil
	}
}
