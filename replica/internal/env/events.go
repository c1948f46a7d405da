package env

import "sync"

// maxEvents bounds the queue behind a hook that blocks. Later events are dropped.
const maxEvents = 1024

// eventQueue runs users' loggers and hooks in order, away from locks and
// sockets. Close does not wait for it, so a hook may call Close.
type eventQueue struct {
	mu      sync.Mutex
	pending []func()
	running bool
}

func (q *eventQueue) post(event func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.pending) < maxEvents {
		q.pending = append(q.pending, event)
	}
	if !q.running {
		q.running = true
		go q.run()
	}
}

func (q *eventQueue) run() {
	for {
		q.mu.Lock()
		batch := q.pending
		q.pending, q.running = nil, len(batch) > 0
		q.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, event := range batch {
			event()
		}
	}
}
