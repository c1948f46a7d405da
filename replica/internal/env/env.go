package env

import (
	"context"
	"sync"

	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// Env is safe for concurrent use.
type Env struct {
	model.Options
	Groups  pipe.Pool
	Traffic Traffic
	Convoy  pipe.Convoy
	Tasks   Tasks
	// Ctx ends when the fleet is closed.
	Ctx context.Context

	cancel  context.CancelFunc
	mu      sync.Mutex // orders Spawn before Stop
	spawned sync.WaitGroup
	events  eventQueue
}

// New returns the environment of a fleet that is open.
func New(options model.Options) *Env {
	e := &Env{Options: options}
	e.Ctx, e.cancel = context.WithCancel(context.Background())
	e.Tasks.env = e
	e.Tasks.Ctx, e.Tasks.cancel = context.WithCancel(e.Ctx)
	return e
}

// Spawn runs task in the background, and reports false if the fleet is closed.
func (e *Env) Spawn(task func()) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.Ctx.Err() != nil {
		return false
	}
	e.spawned.Add(1)
	go func() {
		defer e.spawned.Done()
		task()
	}()
	return true
}

// Post runs users' code, such as a logger, in order and away from every lock.
func (e *Env) Post(event func()) { e.events.post(event) }

// Stop ends Ctx, and lets no more tasks start.
func (e *Env) Stop() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.cancel()
}

// Wait returns when every task has ended. It follows Stop.
func (e *Env) Wait() { e.spawned.Wait() }

// Bind returns a context that also ends when the fleet is closed.
func (e *Env) Bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(e.Ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
