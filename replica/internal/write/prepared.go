package write

import (
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

const (
	// maxPrepared bounds the surveys that are kept.
	maxPrepared = 4096
	// A lease's survey is kept until its claims are about to expire. A read's is kept
	// only for a moment, since what happens meanwhile can turn a conflict into an unknown outcome.
	leasePrepared = 10 * time.Second
	readPrepared  = 10 * time.Millisecond
)

// prepared keeps the survey that gave a caller a token, so that the write which
// follows needs no other. The token is a lease's, or that of a read of the leader.
// That makes a read and a swap two fifths faster.
type prepared struct {
	mu    sync.Mutex
	byKey map[string]*preparation
}

type preparation struct {
	copies layout.Copies
	base   int
	views  views
	claims [layout.MaxCopies]model.Token
	until  time.Duration
}

// keep takes over a write's survey and claims for a while, if it has room for them.
func (p *prepared) keep(w *write, base int, vs *views, lifetime time.Duration) {
	now := clock.Now()
	kept := &preparation{w.Copies, base, *vs, w.claims, now + lifetime}
	kept.views[base].Value = nil
	p.mu.Lock()
	defer p.mu.Unlock()
	looks := 2 // enough to keep up
	for key, old := range p.byKey {
		if now > old.until {
			delete(p.byKey, key)
		}
		if looks--; looks == 0 {
			break
		}
	}
	if len(p.byKey) >= maxPrepared {
		return
	} else if p.byKey == nil {
		p.byKey = map[string]*preparation{}
	}
	p.byKey[w.key.Name] = kept
	clear(w.claims[:])
}

// resume gives a write the claims that were kept for its key, and returns their
// survey if the same copy still leads, and had this token.
func (p *prepared) resume(w *write, token model.Token) (vs views, ok bool) {
	p.mu.Lock()
	kept := p.byKey[w.key.Name]
	delete(p.byKey, w.key.Name)
	p.mu.Unlock()
	if kept == nil || kept.copies != w.Copies || clock.Now() > kept.until {
		return vs, false
	}
	w.claims, vs = kept.claims, kept.views
	for i, standing := range w.handoff.Standings(&w.Copies, w.key) {
		vs[i] = newView(vs[i].Item, standing)
	}
	return vs, vs.base(&w.roll) == kept.base && vs[kept.base].Token == token && vs[kept.base].trusted
}
