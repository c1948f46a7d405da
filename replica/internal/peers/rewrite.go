package peers

import (
	"errors"
	"fmt"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
)

var errContended = errors.New("the hint journal keeps changing")

// JournalLimit is the size at which the server's journal is compacted.
func (p *Peer) JournalLimit() int {
	if limit := p.Info().MaxItem; limit != 0 {
		return min(hint.Limit, limit/2)
	}
	return hint.Limit
}

// RewriteJournal applies an edit, which is given the epoch and reports whether it
// changed anything. It also creates, mends or compacts the journal as needed.
func (p *Peer) RewriteJournal(edit func(*hint.Journal, uint32) bool) (epoch uint32, err error) {
	const attempts = 32
	for range attempts {
		if !p.Wanted() {
			return 0, p.DownError()
		}
		if epoch, err = p.tryRewrite(edit); !errors.Is(err, errContended) {
			break
		}
	}
	return epoch, err
}

func (p *Peer) tryRewrite(edit func(*hint.Journal, uint32) bool) (epoch uint32, err error) {
	g := p.fleet.Groups.Group()
	defer g.Release()
	old := p.Ask(g, &journalContent)
	if old.Err != nil {
		return 0, old.Err
	}
	content, damage := hint.Parse(old.Value)
	content.Unpad()
	subjects := content.Subjects()
	changed := edit(&content, old.Flags)
	if !changed && damage == nil && old.Size <= p.JournalLimit() {
		return old.Flags, nil
	}
	req := meta.Request{Op: meta.Set, Key: keys.Journal, Value: content.Encode(), Flags: old.Flags, CAS: old.CAS, Spare: p.NeverEvicts()}
	if damage != nil {
		req.Flags = random.Uint32() | 1<<31 // neither zero nor a marker's
	}
	if !old.OK() {
		req.Op = meta.Add
	}
	if len(req.Value) > p.JournalLimit()*3/4 {
		content.Compact(p.JournalLimit())
		req.Value = content.Encode()
	}
	if len(req.Value) < old.Size {
		p.spoilTallies(g, subjects)
	}
	stored := p.Link.SendTo(old.Boot, g, &req)
	g.Wait()
	for _, padding := range server.Paddings {
		if !errors.Is(stored.Err, meta.ErrNoMemory) {
			break
		}
		content.Pad(len(padding))
		req.Value = content.Encode()
		stored = p.Link.SendTo(old.Boot, g, &req)
		g.Wait()
	}
	if errors.Is(stored.Err, pipe.ErrBroken) || stored.Err == nil && !stored.OK() {
		return 0, errContended
	}
	return req.Flags, stored.Err
}

// spoilTallies comes before a journal shrinks. Clients of format version 2 judge by its size and
// these counters, and could take what has gone, and a new hint of the same size, for no change.
func (p *Peer) spoilTallies(g *pipe.Group, subjects []uint64) {
	const mostTallied, lifetime = 32, 3600
	for _, subject := range subjects[:min(len(subjects), mostTallied)] {
		p.Link.Send(g, &meta.Request{Op: meta.Set, Key: keys.Tally(subject), Value: fmt.Append(nil, random.Uint32()), Expiry: lifetime})
	}
}
