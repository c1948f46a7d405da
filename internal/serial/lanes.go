// Package serial lets jobs on one key take turns. The job that has waited longest
// goes next, and others may share its turn.
package serial

import "sync"

// Lanes holds a lane for each key that has a turn running. The zero value is
// ready, and it is safe for concurrent use.
type Lanes[J any] struct {
	shards [64]shard[J]
}

type shard[J any] struct {
	mu      sync.Mutex
	waiting map[string][]J
}

// Enter reports whether job may run now. If not, it waits for Leave to return it,
// and beforeWait is first called on it, under a lock.
func (l *Lanes[J]) Enter(key string, hash uint64, job J, beforeWait func(J)) bool {
	s := &l.shards[hash%uint64(len(l.shards))]
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting, busy := s.waiting[key]
	switch {
	case s.waiting == nil:
		s.waiting = map[string][]J{key: nil}
	case !busy:
		s.waiting[key] = nil
	default:
		beforeWait(job)
		s.waiting[key] = append(waiting, job)
	}
	return !busy
}

// A Choice is what a waiting job does about the turn of an earlier one.
type Choice uint8

// The choices.
const (
	Join  Choice = iota // it shares the turn
	Yield               // it waits, and later jobs may join
	Block               // it waits, and so do all later jobs
)

// MaxTurn is the most jobs that share a turn.
const MaxTurn = 1024

// Leave ends the running turn, and returns the jobs of the next in the order that
// they came, or none. It calls choose under a lock.
func (l *Lanes[J]) Leave(key string, hash uint64, choose func(first, later J) Choice) []J {
	s := &l.shards[hash%uint64(len(l.shards))]
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting := s.waiting[key]
	if len(waiting) == 0 {
		delete(s.waiting, key)
		return nil
	}
	turn, seen := []J{waiting[0]}, 1
	var yielded []J
	for ; seen < len(waiting) && len(turn) < MaxTurn; seen++ {
		choice := choose(turn[0], waiting[seen])
		if choice == Block {
			break
		}
		if choice == Join {
			turn = append(turn, waiting[seen])
		} else {
			yielded = append(yielded, waiting[seen])
		}
	}
	clear(waiting[:len(turn)])
	copy(waiting[len(turn):], yielded)
	s.waiting[key] = waiting[len(turn):]
	return turn
}
