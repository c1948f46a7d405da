package write

import (
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// maxPrepared bounds the leases whose surveys are kept.
const maxPrepared = 4096

// prepared keeps the survey that each of this client's leases was won with. The
// followers are claimed while the value is loaded, so storing it needs no other.
type prepared struct {
	mu    sync.Mutex
	byKey map[string]*preparation
}

type preparation struct {
	copies layout.Copies
	leader int
	views  views
	claims [layout.MaxCopies]model.Token
	at     time.Duration
}

// keep takes over a write's claims, if it has room for them.
func (p *prepared) keep(w *write, leader int, vs *views) {
	const useless = 10 * time.Second // its claims have expired, or soon will
	now := clock.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	for key, old := range p.byKey {
		if now-old.at > useless {
			delete(p.byKey, key)
		}
		break // one at a time is enough to keep up
	}
	if len(p.byKey) >= maxPrepared {
		return
	} else if p.byKey == nil {
		p.byKey = map[string]*preparation{}
	}
	p.byKey[w.key.Name] = &preparation{w.Copies, leader, *vs, w.claims, now}
	clear(w.claims[:])
}

// resume gives a write the claims that were kept for its key, and returns their
// survey if the lease is the same and its holder still leads.
func (p *prepared) resume(w *write, lease model.Token) (vs views, ok bool) {
	p.mu.Lock()
	kept := p.byKey[w.key.Name]
	delete(p.byKey, w.key.Name)
	p.mu.Unlock()
	if kept == nil || kept.copies != w.Copies {
		return vs, false
	}
	w.claims, vs = kept.claims, kept.views
	for i, standing := range w.handoff.Standings(&w.Copies, w.key) {
		vs[i] = newView(vs[i].Item, standing)
	}
	return vs, vs.leader(&w.roll) == kept.leader && vs[kept.leader].Token == lease && vs[kept.leader].trusted
}
