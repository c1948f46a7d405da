package write

import (
	"cmp"
	"errors"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

// fillBytes bounds the values that one fill has on their way, and so how long a caller's request waits behind them.
const fillBytes = 64 << 10

// A fill is a repair of many keys on one server. It follows the rules of repair,
// but each step is one round trip for all the keys, and the journals are checked once.
type fill struct {
	*Writer
	target *server.Server
	group  *pipe.Group
	gaps   []*gap
}

// A gap is a key that the target lacks.
type gap struct {
	layout.Copies
	key      keys.Key
	claim    model.Token // on the target, until it is replaced
	borrowed bool        // the claim is another client's
	// source is the copy that is being asked, and size that of its value.
	source, size int
}

// Fill implements settle.Copies. It passes over a key that the server has no room for, or that is being written.
func (wr *Writer) Fill(target *server.Server, batch []handoff.Doubted) error {
	if !target.Usable() {
		return target.DownError()
	}
	f := fill{Writer: wr, target: target, group: wr.env.Groups.Group()}
	defer f.group.Release()
	defer f.releaseClaims()
	l := wr.handoff.Layout()
	if err := cmp.Or(f.claim(l, batch), f.catchUp(l)); err != nil {
		return err
	}
	found, err := f.findSources()
	for len(found) > 0 && err == nil {
		n := 0
		for size := 0; n < len(found) && size < fillBytes; n++ {
			size += found[n].size
		}
		err, found = f.copy(found[:n]), found[n:]
	}
	return err
}

// claim puts a marker on each empty copy, which any write that comes later spoils.
// It looks first, because an Add that fails would count as a use of the key.
func (f *fill) claim(l *layout.Layout, batch []handoff.Doubted) error {
	states, claims := make([]*pipe.Call, len(batch)), make([]*pipe.Call, len(batch))
	for n, d := range batch {
		states[n] = f.target.Link.Send(f.group, &meta.Request{Key: d.Key.Name, Want: wantState})
	}
	f.group.Wait()
	if err := pipe.FirstError(states); err != nil {
		return err
	}
	req := meta.Request{Op: meta.Add, Flags: model.Claim, Expiry: f.markerExpiry(), Want: meta.WantCAS, Spare: f.target.NeverEvicts()}
	for n, d := range batch {
		req.Key = d.Key.Name
		if !states[n].OK() {
			claims[n] = f.target.Link.Send(f.group, &req)
		} else if states[n].Flags == model.Claim { // another's does as well, and may have been left behind
			f.add(l, d.Key, states[n]).borrowed = true
		}
	}
	f.group.Wait()
	for n, call := range claims {
		if call == nil {
			continue
		}
		req.Key = batch[n].Key.Name
		if call = f.target.PadUntilItFits(f.group, call, req); call.OK() {
			f.add(l, batch[n].Key, call)
		} else if call.Err != nil && !isFull(call.Err) {
			return call.Err
		}
	}
	return nil
}

func isFull(err error) bool {
	return errors.Is(err, meta.ErrNoMemory) || errors.Is(err, errs.ErrTooLarge)
}

func (f *fill) add(l *layout.Layout, key keys.Key, claim *pipe.Call) *gap {
	copies := l.Locate(key.Hash)
	f.handoff.Order(&copies, key)
	g := &gap{Copies: copies.Distinct(), key: key, claim: model.Token{Boot: claim.Boot, CAS: claim.CAS}, source: -1}
	f.gaps = append(f.gaps, g)
	return g
}

// catchUp learns of the hints of any write that ended before the claims were made.
func (f *fill) catchUp(l *layout.Layout) error {
	asked, calls := clock.Now(), map[*server.Server]*pipe.Call{}
	for _, g := range f.gaps {
		for _, m := range g.All() {
			if calls[m.Server] == nil && m.Usable() {
				calls[m.Server] = m.Link.Send(f.group, &handoff.JournalVersion)
			}
		}
	}
	f.group.Wait()
	for _, s := range l.Servers {
		if calls[s] == nil {
			continue
		} else if err := f.handoff.CatchUp(s, calls[s], asked, false); err != nil {
			return s.Blame(err) // it may hold a hint about a source
		}
	}
	return nil
}

// trusts reports whether neither the target nor a gap's source is doubted.
func (f *fill) trusts(g *gap) bool {
	standings, at := f.handoff.Standings(&g.Copies, g.key), g.Index(f.target)
	return at >= 0 && standings[at].Doubt == hint.None && standings[g.source].Doubt == hint.None
}

// next moves a gap on to its next copy that can be read, and reports false if there is none.
func (f *fill) next(g *gap) bool {
	for g.source++; g.source < g.N; g.source++ {
		if m := g.At[g.source]; m.Server != f.target && m.Usable() && m.Tier != layout.Never && f.trusts(g) {
			return true
		}
	}
	return false
}

// findSources asks each key's copies in their order, and returns the gaps for which the first that is not empty has a value.
// A delete keeps its marker on the leader until the followers are empty, so they must be asked one after another.
func (f *fill) findSources() (found []*gap, err error) {
	for asking := slices.Clone(f.gaps); ; {
		asking = slices.DeleteFunc(asking, func(g *gap) bool { return !f.next(g) })
		if len(asking) == 0 {
			return found, nil
		}
		calls := make([]*pipe.Call, len(asking))
		for n, g := range asking {
			calls[n] = g.At[g.source].Link.Send(f.group, &meta.Request{Key: g.key.Name, Want: wantState})
		}
		f.group.Wait()
		var empty []*gap
		for n, g := range asking {
			switch call := calls[n]; {
			case call.Err != nil:
				return nil, g.At[g.source].Blame(call.Err)
			case !call.OK() || call.Flags == model.Claim:
				empty = append(empty, g)
			case !model.IsTransient(call.Flags):
				g.size, found = call.Size, append(found, g)
			}
		}
		asking = empty
	}
}

// copy reads some gaps' values, and puts each in the place of its claim.
func (f *fill) copy(gaps []*gap) error {
	group := f.env.Groups.Group() // of its own, which lets the values go
	defer group.Release()
	calls := make([]*pipe.Call, len(gaps))
	for n, g := range gaps {
		link := g.At[g.source].Link
		if g.size >= fillBytes {
			link = g.At[g.source].Download
		}
		calls[n] = link.Send(group, &meta.Request{Key: g.key.Name, Want: wantItem})
	}
	group.Wait()
	if err := pipe.FirstError(calls); err != nil {
		return err
	}
	for n, g := range gaps {
		it := g.Item(g.source, calls[n])
		calls[n] = nil
		if model.IsTransient(it.Flags) || it.Expiring() || !f.trusts(g) {
			continue
		}
		calls[n] = f.target.LinkFor(len(it.Value)).SendTo(g.claim.Boot, group, &meta.Request{
			Op: meta.Set, Key: g.key.Name, Value: it.Value, Flags: it.Flags, Expiry: it.Expiry(), CAS: g.claim.CAS, Spare: f.target.NeverEvicts(),
		})
	}
	group.Wait()
	for n, call := range calls {
		switch {
		case call == nil || isFull(call.Err):
		case call.Err != nil:
			return call.Err
		case call.OK():
			gaps[n].claim = model.Token{}
			f.target.Repairs.Add(1)
		}
	}
	return nil
}

// releaseClaims removes the markers that no value has replaced. One that stays expires soon.
func (f *fill) releaseClaims() {
	for _, g := range f.gaps {
		if g.claim.CAS != 0 && !g.borrowed && f.target.Usable() {
			f.target.Link.SendTo(g.claim.Boot, f.group, &meta.Request{Op: meta.Delete, Key: g.key.Name, CAS: g.claim.CAS})
		}
	}
	f.group.Wait()
}
