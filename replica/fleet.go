package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
)

// Fleet is one client's view of its servers. It is safe for concurrent use.
type Fleet struct {
	options model.Options
	writer  uint64 // marks this client's hints
	layout  atomic.Pointer[layout]
	budget  hint.Budget
	groups  pipe.Pool
	wroteAt atomic.Int64 // when this client last changed anything
	aliased atomic.Bool  // some process has had two names

	monitor  monitor
	rotation rotation
	traffic  traffic
	hedges   hedgeBudget
	repairs  repairQueue
	events   eventQueue

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	mu     sync.Mutex // orders spawn before Close
	tasks  sync.WaitGroup
}

// New returns a fleet with no servers.
func New(options model.Options) *Fleet {
	f := &Fleet{options: options, writer: random.Uint64() | 1}
	f.ctx, f.cancel = context.WithCancel(context.Background())
	f.layout.Store(&layout{})
	f.monitor.init()
	f.repairs.init(options.RepairRate)
	return f
}

// Close fails every waiting call, and returns once background work has stopped.
// It must not run at the same time as SetMembers.
func (f *Fleet) Close() {
	f.mu.Lock()
	f.cancel()
	f.mu.Unlock()
	for _, m := range f.layout.Load().members {
		m.close()
	}
	f.tasks.Wait()
}

// Shed gives up for good on servers that have been silent for a second, so that
// a closing client's last writes hint them instead of waiting out a long timeout.
func (f *Fleet) Shed() {
	for _, m := range f.layout.Load().members {
		if m.link.Silence(clock.Now()) > time.Second {
			m.parked.Store(true)
			m.close()
		}
	}
}

// spawn runs task in the background, and reports false if the fleet is closed.
func (f *Fleet) spawn(task func()) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx.Err() != nil {
		return false
	}
	f.tasks.Go(task)
	return true
}

// current returns the layout, if it can be used.
func (f *Fleet) current() (*layout, error) {
	if f.ctx.Err() != nil {
		return nil, errs.ErrClosed
	}
	l := f.layout.Load()
	if len(l.members) == 0 {
		return nil, errs.ErrNoServers
	}
	return l, nil
}

// bind returns a context that also ends when the fleet is closed.
func (f *Fleet) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(f.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
