package read

import (
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// A comparison is a read of every copy of a key that no trusted copy has. One of
// the doubted ones may still be right: if this client wrote it since the hint, or
// if they all missed writes that others took, and yet are equal.
type comparison struct {
	copies    layout.Copies
	standings [layout.MaxCopies]hint.Standing
	calls     layout.Calls
}

// worthComparing reports whether a comparison could find the key.
func (c *search) worthComparing() bool { return c.vouched || c.allMissed && c.Usable() == c.Every() }

// start asks the copies, and does not wait.
func (c *comparison) start(r *Reader, g *pipe.Group, copies *layout.Copies, key keys.Key, want meta.Want) {
	c.copies, c.standings = *copies, r.handoff.Standings(copies, key)
	c.calls = copies.Ask(g, copies.Usable(), &meta.Request{
		Key: key.Name, Want: want&^meta.Borrow | meta.WantValue | meta.WantFlags | meta.WantCAS | meta.WantTTL,
	})
}

// hit returns the position of a copy that is right and has the key, or -1.
func (c *comparison) hit() int {
	found, void := -1, false
	for i, m := range c.copies.All() {
		void = void || c.standings[i].Doubt == hint.Void
		if call := c.calls[i]; call == nil || !call.OK() || model.IsTransient(call.Flags) || m.Tier == layout.Never {
			continue
		} else if found = i; c.standings[i].Trusts(call.CAS) {
			return i
		}
	}
	if void || !c.copies.Unanimous(&c.calls) {
		return -1
	}
	return found
}

// failures returns why each copy could not be asked, or nil if any answered.
func (c *comparison) failures() *[layout.MaxCopies]error {
	var failures [layout.MaxCopies]error
	for i, call := range c.calls {
		if call == nil {
			continue
		}
		if call.Err == nil {
			return nil
		}
		failures[i] = call.Err
	}
	return &failures
}
