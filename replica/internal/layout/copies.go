package layout

import (
	"math/bits"
	"slices"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/server"
)

// MaxCopies is the most servers that hold one key.
const MaxCopies = 4

// Copies are the servers of one key, in leader order.
type Copies struct {
	N  int
	At [MaxCopies]*Member
}

// A Mask is a set of positions among a key's copies.
type Mask uint8

// Has reports whether position i is in the set.
func (m Mask) Has(i int) bool { return m&(1<<i) != 0 }

// Count returns the size of the set.
func (m Mask) Count() int { return bits.OnesCount8(uint8(m)) }

// First returns the lowest position in a set that is not empty.
func (m Mask) First() int { return bits.TrailingZeros8(uint8(m)) }

// Before returns the set of the positions below i.
func Before(i int) Mask { return 1<<i - 1 }

func (c *Copies) add(members []*Member, i int) {
	if i >= 0 {
		c.At[c.N] = members[i]
		c.N++
	}
}

// All returns the copies as a slice.
func (c *Copies) All() []*Member { return c.At[:c.N] }

// Every returns the set of all the copies.
func (c *Copies) Every() Mask { return 1<<c.N - 1 }

// Usable returns the set of the copies that are up.
func (c *Copies) Usable() (usable Mask) {
	for i, m := range c.All() {
		if m.Usable() {
			usable |= 1 << i
		}
	}
	return usable
}

// Index returns the position of s, or -1 if it is not a copy.
func (c *Copies) Index(s *server.Server) int {
	return slices.IndexFunc(c.All(), func(m *Member) bool { return m.Server == s })
}

// Named returns the position of the server whose name has this hash, or -1.
func (c *Copies) Named(hash uint64) int {
	return slices.IndexFunc(c.All(), func(m *Member) bool { return m.Hash == hash })
}

// Defer moves the copies in set behind the others, and keeps the order of each part.
func (c *Copies) Defer(set Mask) {
	was, n := *c, 0
	for _, part := range [2]Mask{^set, set} {
		for i, m := range was.All() {
			if part.Has(i) {
				c.At[n], n = m, n+1
			}
		}
	}
}

// ActiveFirst puts fallback and write-only copies behind the others, which lead before them.
func (c *Copies) ActiveFirst() {
	for _, role := range [2]model.Role{model.Fallback, model.WriteOnly} {
		var set Mask
		for i, m := range c.All() {
			if m.Role == role {
				set |= 1 << i
			}
		}
		if set != 0 {
			c.Defer(set)
		}
	}
}

// Distinct leaves out each copy that is the same process as an earlier one.
func (c *Copies) Distinct() (kept Copies) {
	for _, m := range c.All() {
		if !m.Aliased() || !slices.ContainsFunc(kept.All(), func(earlier *Member) bool { return m.SameProcess(earlier.Server) }) {
			kept.At[kept.N] = m
			kept.N++
		}
	}
	return kept
}

// Calls are one request's calls, by position. That of a copy which was not asked is nil.
type Calls [MaxCopies]*pipe.Call

// Ask sends req to each copy in set, and does not wait.
func (c *Copies) Ask(g *pipe.Group, set Mask, req *meta.Request) (calls Calls) {
	for i, m := range c.All() {
		if set.Has(i) {
			calls[i] = m.LinkFor(len(req.Value)).Send(g, req)
		}
	}
	return calls
}

// Token returns the token in copy i's answer.
func (c *Copies) Token(i int, call *pipe.Call) model.Token {
	return model.Token{Server: c.At[i].Hash, Boot: call.Boot, CAS: call.CAS}
}

// Item returns what copy i gave in answer to a read. An empty copy looks like a claim with no CAS.
func (c *Copies) Item(i int, call *pipe.Call) model.Item {
	it := model.Item{
		Value: call.Value, Flags: call.Flags, TTL: call.TTL, Size: call.Size,
		LastAccess: call.LastAccess, Fetched: call.Fetched,
		Token: c.Token(i, call),
	}
	if call.Status != meta.OK {
		it.Flags = model.Claim
	}
	return it
}

// Unanimous reports whether every copy answered a read of its whole item, and
// all have the same value or none has any.
func (c *Copies) Unanimous(calls *Calls) bool {
	for i, call := range calls[:c.N] {
		if call == nil || call.Err != nil {
			return false
		}
		first, it := c.Item(0, calls[0]), c.Item(i, call)
		if !model.Alike(&first, &it) {
			return false
		}
	}
	return true
}
