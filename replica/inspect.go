package replica

import (
	"context"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// Inspect reads every copy of key, in leader order, and changes nothing.
func (f *Fleet) Inspect(ctx context.Context, key keys.Key) ([]model.Copy, error) {
	return f.inspect(ctx, key, wantItem)
}

func (f *Fleet) inspect(ctx context.Context, key keys.Key, want meta.Want) ([]model.Copy, error) {
	l, err := f.current()
	if err != nil {
		return nil, err
	}
	c := l.locate(key.Hash)
	g := f.groups.Group()
	defer g.Release()
	var calls [maxCopies]*pipe.Call
	for i, m := range c.all() {
		if m.usable() {
			calls[i] = m.link.Send(g, &meta.Request{Key: key.Name, Want: want})
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	found := make([]model.Copy, c.n)
	for i, m := range c.all() {
		found[i] = model.Copy{Server: *m.id.Load(), Hinted: m.hints.Has(key.Name)}
		switch call := calls[i]; {
		case call == nil:
			found[i].Err = m.blame(m.downError())
		case call.Err != nil:
			found[i].Err = m.blame(call.Err)
		case call.OK() && !model.IsTransient(call.Flags):
			found[i].Item, found[i].Found = itemOf(call), true
		}
	}
	return found, nil
}
