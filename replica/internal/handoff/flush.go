package handoff

import (
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
)

// Empty runs flush, which returns the servers that it has emptied, and then drops
// this client's doubts about those. Nothing is reviewed or restored meanwhile: with
// some servers flushed and some not, that would put the old doubts back.
func (h *Handoff) Empty(flush func() []*server.Server) {
	if h.reviewer.take(h.env.Ctx) {
		defer h.reviewer.release()
	}
	h.flushing.Store(true)
	defer h.flushing.Store(false)
	r, raises := h.roster.Load(), map[*peer]int{}
	for _, p := range r.peers {
		p.mu.Lock()
		raises[p] = p.raises
		p.mu.Unlock()
	}
	emptied := flush()
	if h.monitor.everUsed.Load() {
		h.pollAll(r.peers, nil, thorough, 0)
	}
	for _, s := range emptied {
		if p := r.peer(s); p != nil {
			p.mu.Lock()
			if p.raises == raises[p] {
				p.raised = hint.None
			}
			p.table.Forget(hint.Unstored)
			for _, memo := range p.table.Memos() {
				p.table.Forget(memo.Source)
			}
			p.applyDoubt()
			p.mu.Unlock()
		}
	}
}
