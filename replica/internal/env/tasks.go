package env

import (
	"context"
	"sync"
	"time"
)

const (
	// finishPatience is how long a closing client lets its tasks run, and then
	// releasePatience how long they have to give their leases back. A fleet of
	// clients that each live for a moment still gets its work done.
	finishPatience  = 250 * time.Millisecond
	releasePatience = 50 * time.Millisecond
)

// Tasks are the background work that a closing client waits for briefly.
type Tasks struct {
	// Ctx ends when they must stop.
	Ctx context.Context

	env    *Env
	cancel context.CancelFunc

	mu        sync.Mutex
	running   int
	finishing chan struct{} // closed when the last one ends; nil until Finish
}

// Start reports false if it is too late for another task.
func (t *Tasks) Start(task func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	started := t.finishing == nil && t.env.Spawn(func() {
		task()
		t.mu.Lock()
		defer t.mu.Unlock()
		t.running--
		if t.running == 0 && t.finishing != nil {
			close(t.finishing)
		}
	})
	if started {
		t.running++
	}
	return started
}

// Finish gives the tasks a moment to end, and lets no more start.
func (t *Tasks) Finish() {
	defer t.cancel()
	t.mu.Lock()
	idle, done := t.running == 0 || t.finishing != nil, make(chan struct{})
	if t.finishing == nil {
		t.finishing = done
	}
	t.mu.Unlock()
	if idle {
		return
	}
	for _, patience := range []time.Duration{finishPatience, releasePatience} {
		select {
		case <-done:
		case <-time.After(patience):
		}
		t.cancel()
	}
}

// Each calls do for all the elements at once, and waits. If the fleet is closed it may skip some.
func Each[T any](e *Env, all []T, do func(T)) {
	var running sync.WaitGroup
	for _, one := range all {
		running.Add(1)
		started := e.Spawn(func() {
			defer running.Done()
			do(one)
		})
		if !started {
			running.Done()
		}
	}
	running.Wait()
}

// A Gate is a lock that may be held across I/O. A mutex would stop virtual time.
type Gate chan struct{}

// NewGate returns one that is open.
func NewGate() Gate { return make(Gate, 1) }

// Lock waits for the gate.
func (g Gate) Lock() { g <- struct{}{} }

// LockUnless is Lock that reports false if ctx ends first.
func (g Gate) LockUnless(ctx context.Context) bool {
	select {
	case g <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// Unlock opens the gate.
func (g Gate) Unlock() { <-g }

// Locked reports whether somebody has the gate.
func (g Gate) Locked() bool { return len(g) > 0 }
