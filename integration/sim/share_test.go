package sim_test

import (
	"cmp"
	"fmt"
	"strings"
)

// A share counts some calls by how closely they were judged.
type share struct {
	Calls int
	// Beyond are those for which the ledger shows that no copy was fit for use. They were
	// judged: the promises then prescribe a miss or a refusal, and still forbid an old value.
	Beyond int
	// Limited are those that were not judged in full, by the limit that may have applied.
	Limited map[limit]int
}

func (s *share) add(other share) {
	if s.Limited == nil {
		s.Limited = map[limit]int{}
	}
	s.Calls += other.Calls
	s.Beyond += other.Beyond
	for l, n := range other.Limited {
		s.Limited[l] += n
	}
}

func (s *share) judged() float64 {
	judged := s.Calls
	for _, n := range s.Limited {
		judged -= n
	}
	return float64(judged) / float64(s.Calls)
}

func (s *share) String() string {
	return fmt.Sprintf("%5.1f%% of %7d judged, %4.1f%% with no copy fit for use; the rest: %v",
		100*s.judged(), s.Calls, 100*float64(s.Beyond)/float64(s.Calls), s.Limited)
}

// shares counts the calls that began under the faults, by kind. A call is not judged if a limit
// might have excused a wrong answer, even if it gave the right one, or if one excused its error.
// A call that its own client's end cut short has no answer, and is left out.
func (r *run) shares() map[string]*share {
	shares := map[string]*share{}
	for i, k := range r.keys {
		for _, c := range k.calls {
			if !r.stormy.contains(c.from) || c.is(loads) || c.isFlush() && i > 0 || c.failed() && c.to >= c.client.ended {
				continue
			}
			s := cmp.Or(shares[c.kind()], &share{Limited: map[limit]int{}})
			shares[c.kind()] = s
			s.Calls++
			if c.limit != "" {
				s.Limited[c.limit]++
			} else if c.beyond {
				s.Beyond++
			}
		}
	}
	return shares
}

// leastJudged is the share of each kind of call that CI's seeds must judge.
const leastJudged = 0.95

func (c *call) kind() string {
	switch {
	case strings.HasPrefix(c.op, "Fetch"):
		return "Fetch"
	case strings.HasSuffix(c.op, "Touch"):
		return "Touch"
	case c.is(onLeader) && c.is(writes):
		return "conditional write"
	case c.is(onLeader):
		return "read with a token"
	case c.is(stores):
		return "Set"
	case c.is(removes):
		return "Delete"
	}
	return "read"
}

// limitedBy notes that a limit, if there is one, keeps the call from being judged in full.
func (c *call) limitedBy(l limit) { c.limit = cmp.Or(c.limit, l) }

// weigh is limitedBy for a limit that may be known to apply.
func (c *call) weigh(l limit, certain bool) {
	if !certain {
		c.limitedBy(l)
	} else if l != "" {
		c.beyond = true
	}
}
