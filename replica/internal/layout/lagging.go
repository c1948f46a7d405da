package layout

import (
	"slices"
	"time"
)

const (
	// A copy lags once it is a 1/lagParts of the timeout behind, and lagFactor times slower than it should be.
	lagParts  = 10
	lagFactor = 3
	// leftOutFor is how long it is remembered that a write left a server out.
	leftOutFor = 10 * time.Second
)

// Lagging returns the copies in set that are too far behind to wait for: those
// that have gone silent, and those that are far slower than the other copy in
// their cluster. A whole cluster that is slow is only far away.
func (c *Copies) Lagging(set Mask, timeout, now time.Duration) (lagging Mask) {
	limit := timeout / lagParts
	for i, m := range c.All() {
		if !set.Has(i) || m.Link.AtLeast(now) < limit {
			continue
		}
		usual := m.Link.Usual()
		outrun := func(other *Member) bool {
			return other != m && other.Side == m.Side && other.Link.Connected() && other.Link.AtMost(now)*lagFactor < usual
		}
		if m.Link.Silence(now) >= limit+lagFactor*usual || usual >= limit && slices.ContainsFunc(c.All(), outrun) {
			lagging |= 1 << i
		}
	}
	return lagging
}

// MayLeaveOut reports whether a write may go on without a server that lags. It may not begin to if another was left out lately
// and has caught up. Lag that moves from server to server comes from load, and each hinted server adds work for every client.
func (l *Layout) MayLeaveOut(m *Member, timeout, now time.Duration) bool {
	limit := timeout / lagParts
	since := func(m *Member) time.Duration { return now - time.Duration(m.LeftOutAt.Load()) }
	return since(m) < limit || !slices.ContainsFunc(l.Members, func(other *Member) bool {
		return other != m && since(other) < leftOutFor && other.Usable() && other.Link.AtLeast(now) < limit
	})
}
