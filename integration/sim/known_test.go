package sim_test

import (
	"slices"
	"strings"

	"github.com/highread-go/memcache/highread"
)

// These are bugs in the client, and not limits of its promises. Each is counted
// where it would fail a seed, so that it does not hide new ones. -deny makes it
// fail. Delete it here when it is mended.
const (
	// A Set that finds a copy changed empties the followers, and only then finds
	// that the leader is hinted or empty. The key is lost.
	emptiedFollowers = "bug-emptied-followers"
	// A conditional write returns ErrUnknownOutcome with no fault, when another
	// call removes the leader's item while a Set is still reaching the followers.
	spuriousUnknown = "bug-spurious-unknown"
	// A read-only client that loses sight of a hint's holders keeps the hint for
	// good, if another client delivers it meanwhile.
	readOnlyKeepsHints = "bug-read-only-keeps-hints"
	// A client that reaches none of a hint's holders repairs other copies from the
	// stale one. If their own hints have been delivered, every client then believes them.
	blindRepair = "bug-blind-repair"
)

var allBugs = []string{emptiedFollowers, spuriousUnknown, readOnlyKeepsHints, blindRepair}

// emptiedFollowers reports whether a Set deleted copies of the read's key while its leader was in doubt.
func (r *run) emptiedFollowers(read *call, during span) bool {
	return slices.ContainsFunc(read.key.calls, func(c *call) bool {
		return c.is(stores) && !c.is(onLeader) && c.overlaps(during) &&
			(!r.agreed(c, c.span) || slices.ContainsFunc(c.copies, func(s *server) bool { return s.lost(c.key, c.span) })) &&
			slices.ContainsFunc(r.messages, func(m message) bool {
				return c.sent(m) && strings.HasPrefix(m.request, "md "+namespace+c.key.name+" O")
			})
	})
}

// racedWithSet reports whether an unconditional write overlapped the call.
func (c *call) racedWithSet() bool {
	return slices.ContainsFunc(c.key.calls, func(other *call) bool { return other.is(writes) && !other.is(onLeader) && other.overlaps(c.span) })
}

// restartStuckReaders replaces the read-only clients that have hints, long after the last fault.
func (r *run) restartStuckReaders() {
	for _, m := range r.machines {
		c, _ := r.clientOn(m)
		stuck := m.readOnly && slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool { return h.Up && h.PendingHints > 0 })
		if r.allow(readOnlyKeepsHints, stuck) {
			r.replace(m).exit()
		}
	}
}

// repairedBlindly reports whether a client that was unaware of a write copied an older value after it.
func (r *run) repairedBlindly(read, write *call) bool {
	return slices.ContainsFunc(r.messages, func(m message) bool {
		if m.at < write.to || m.at > read.to || !strings.HasPrefix(m.request, "ms "+namespace+read.key.name+" ") || !m.changed() {
			return false
		}
		_, value, _ := strings.Cut(strings.TrimSuffix(m.request, "\r\n"), "\r\n")
		repairer := r.clients[slices.IndexFunc(r.clients, func(c *client) bool { return c.name == m.client })]
		return value != "" && strings.HasPrefix(read.saw, unpad([]byte(value))) && r.unaware(&call{client: repairer, span: span{m.at, m.at}}, write)
	})
}
