// Package serial lets jobs on one key take turns, in the order that they came.
package serial

import "sync"

// Lanes holds a lane for each key that has a job running. The zero value is
// ready, and it is safe for concurrent use.
type Lanes[J any] struct {
	shards [64]shard[J]
}

type shard[J any] struct {
	mu      sync.Mutex
	waiting map[string][]J
}

// Enter reports whether job may run now. If not, it waits for Leave to return
// it; and if it absorbs the last job that is waiting, it takes that one's place.
func (l *Lanes[J]) Enter(key string, hash uint64, job J, absorbs func(job, last J) bool) bool {
	s := &l.shards[hash%uint64(len(l.shards))]
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting, busy := s.waiting[key]
	switch {
	case s.waiting == nil:
		s.waiting = map[string][]J{key: nil}
	case !busy:
		s.waiting[key] = nil
	case len(waiting) > 0 && absorbs(job, waiting[len(waiting)-1]):
		waiting[len(waiting)-1] = job
	default:
		s.waiting[key] = append(waiting, job)
	}
	return !busy
}

// Leave ends the running job's turn, and returns the job whose turn it is now, if any.
func (l *Lanes[J]) Leave(key string, hash uint64) (next J, ok bool) {
	s := &l.shards[hash%uint64(len(l.shards))]
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting := s.waiting[key]
	if len(waiting) == 0 {
		delete(s.waiting, key)
		return next, false
	}
	next, waiting[0] = waiting[0], next
	s.waiting[key] = waiting[1:]
	return next, true
}
