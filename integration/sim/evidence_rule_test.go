package sim_test

import (
	"slices"
	"time"

	"github.com/highread-go/memcache/internal/keys"
)

// This file says when lost records give cause to doubt a whole server, and for which keys that counts.

// mayHaveLostHints reports whether faults have given cause to doubt all of a server's keys. It must have
// been away, and a record must be gone or have been out of reach. Or else nobody can show that it was not away.
func (r *run) mayHaveLostHints(s *server, by time.Duration) bool {
	const hiddenFor = 4 * second
	soFar := span{0, by}
	if !s.suffered(hinders, nil, soFar) && !s.unlisted(soFar) {
		return r.mayBeUnsure(s, soFar) || r.allOthersLost(s, soFar)
	}
	return r.b[0].suffered(moves, nil, soFar) || slices.ContainsFunc(r.servers, func(other *server) bool { return r.lostRecord(other, soFar) }) ||
		slices.ContainsFunc(r.marks[s], func(m *mark) bool { return m.from+hiddenFor < by && m.journal.suffered(hinders, nil, soFar) })
}

// mayBeUnsure reports whether a server has evicted its records, and none in the other cluster is sure to have been a witness.
func (r *run) mayBeUnsure(s *server, during span) bool {
	far := r.b
	if slices.Contains(r.b, s) {
		far = r.a
	}
	witness := func(other *server) bool {
		return !other.suffered(hinders, nil, during) && !other.unlisted(during) && (!r.lost(other, keys.Status, during) || !r.lost(other, keys.Journal, during))
	}
	return !slices.ContainsFunc(far, witness) && slices.ContainsFunc(r.servers, func(other *server) bool { return other != s && other.suffered(evicts, nil, during) })
}

func (r *run) allOthersLost(s *server, during span) bool {
	return !slices.ContainsFunc(r.servers, func(other *server) bool {
		return other != s && !other.unlisted(during) && !r.lost(other, keys.Status, during)
	})
}

// storesNothing reports whether a call's client is read-only, or has a list that nobody has written with.
func (r *run) storesNothing(c *call) bool {
	return c.client.readOnly || r.rolloutOf(c.client, c.from).written >= c.from
}

// mayHaveUnstored reports whether a call's client stores no doubts, or is trying to store one about a server.
func (r *run) mayHaveUnstored(c *call, s *server) bool {
	return r.storesNothing(c) || r.next(c.client, s, raising, r.reviewedAsOf(c)) < c.to+10*shortDelay
}

// doubtsAlone reports whether a client may be acting on a doubt that it has not stored: that a server has no witness, or that another
// list has passed it by, while its status does not name the client's. One that stores nothing keeps it until another has reviewed the server.
func (r *run) doubtsAlone(c *call, s *server) bool {
	unreviewed := span{r.statusStored(s, c.from) - grace, c.to}
	if r.mayHaveUnstored(c, s) && (r.allOthersLost(s, unreviewed) || r.mayBeUnsure(s, unreviewed) && r.mayBeContradicted(c, s)) {
		return true
	}
	if c.decided() && !r.storesNothing(c) { // it has announced its list
		return false
	}
	named := slices.ContainsFunc(r.named[place{s, r.rolloutOf(c.client, c.to).item}], func(held span) bool { return held.from < c.from && c.to < held.to })
	return !named && (r.passedBy(c.key, s, c.to) || slices.ContainsFunc(r.rollouts, func(o *rollout) bool {
		return o.began <= c.to && !r.hasList(c.client, o.item, r.asksAt(c))
	}))
}

// withholds reports whether a client may be staying off a server because it cannot find the hints about it.
// The hints of some write must have been in journals that are all lost, or out of this client's reach.
func (r *run) withholds(c *call, s *server) bool {
	asOf, someHidden := r.reviewedAsOf(c), false
	enough := r.enough(s, func(m *mark) bool {
		if m.from > c.to || m.to < r.born[c.client] || r.knowsCounted(c, s, m) {
			return false
		}
		inStatus := r.next(c.client, m.in, keys.Status, m.from) <= c.to && r.next(c.client, m.in, keys.Status, m.to) > asOf && !r.knownCutOff(c, m.in)
		seen := r.next(c.client, m.journal, anything, m.from-shortDelay) < m.to
		remembered := seen && r.next(c.client, m.journal, keys.Journal, m.to) > asOf
		hidden := (inStatus || remembered) && (m.journal.unlisted(span{m.from, c.to}) || !r.reaches(c.client, m.journal, span{asOf, c.to}) && !r.hasHintsOf(c, s, m))
		someHidden = someHidden || hidden
		gone := r.epochs[m.epoch].to <= min(c.to, m.to+grace) || m.journal.unlisted(span{m.from, c.to})
		return hidden || gone && (inStatus || seen && (m.to > asOf || r.storesNothing(c) || !r.reaches(c.client, s, span{m.to, c.to})))
	})
	return enough && (someHidden || r.mayHaveUnstored(c, s)) // hints that are all lost are a doubt, which is stored
}

// knowsCounted reports whether a call's client has acted on a status of the server that has a mark among its losses.
func (r *run) knowsCounted(c *call, s *server, m *mark) bool {
	return slices.ContainsFunc(r.counted[loss{s, m.epoch}], func(held span) bool {
		return c.to < held.to && r.next(c.client, s, keys.Status, held.from) < r.reviewedAsOf(c)
	})
}

// reviewedAsOf returns a time such that a call's client has acted on all that it had read by then.
func (r *run) reviewedAsOf(c *call) time.Duration {
	if r.silenced(c.client, span{c.from - grace, c.to}) {
		return c.from - grace
	}
	return c.from - 400*ms
}

// knownCutOff is cutOff for a server that the client has had time to find so.
func (r *run) knownCutOff(c *call, s *server) bool {
	earlier := *c
	earlier.from = min(max(c.from-grace, r.born[c.client]+shortDelay), c.from)
	return r.cutOff(c, s) && r.cutOff(&earlier, s)
}

// hasHintsOf reports whether a call's client is sure to have read the hints of a mark, and to have kept them.
func (r *run) hasHintsOf(c *call, s *server, m *mark) bool {
	read := r.next(c.client, m.journal, keys.Journal, m.from)
	whole := slices.ContainsFunc(r.hints[place{s, c.key.name}], func(d *doubt) bool { return d.whole && d.holder == m.journal && d.overlaps(span{m.from - grace, c.to}) })
	return !c.client.readOnly && !whole && read+shortDelay < min(c.from, m.to) &&
		r.reaches(c.client, m.journal, span{read, read + shortDelay}) && r.reaches(c.client, s, span{read, c.to})
}

// mustWithhold reports whether a call's client has read marks whose journals are lost, or have never been in its reach.
func (r *run) mustWithhold(c *call, s *server) bool {
	return r.enough(s, func(m *mark) bool {
		unread := r.next(c.client, m.journal, keys.Journal, m.from-shortDelay) > c.to
		missing := unread && r.cutOff(c, m.journal) || r.lost(m.journal, keys.Journal, span{m.from, c.from - shortDelay})
		return missing && m.to > c.to && !r.cutOff(c, m.in) && r.next(c.client, m.in, keys.Status, m.from) <= r.asksAt(c)
	})
}

// enough reports whether the marks that are missing can be all the journals of some hint.
func (r *run) enough(s *server, missing func(*mark) bool) bool {
	journals, fewest := map[*server]bool{}, 5
	for _, m := range r.marks[s] {
		if missing(m) {
			journals[m.journal], fewest = true, min(fewest, m.copies)
		}
	}
	var self, near, far int
	for journal := range journals {
		switch {
		case journal == s:
			self++
		case slices.Contains(r.a, journal) == slices.Contains(r.a, s) && !journal.unlisted(span{0, forever}):
			near++
		default:
			far++
		}
	}
	return self+min(near, 1)+min(far, 2) >= fewest
}

// mayBeContradicted reports whether an unsure copy may have been passed over. Another copy
// must be in reach, filled and trusted, or else all of them must be in reach and filled.
func (r *run) mayBeContradicted(c *call, s *server) bool {
	voters := slices.DeleteFunc(slices.Clone(c.copies), func(other *server) bool {
		filled := slices.ContainsFunc(r.filled[other], span{r.reviewedAsOf(c), c.to}.overlaps) || !r.hasStatus(other, c.from)
		return !filled || r.knownCutOff(c, other)
	})
	return len(voters) == len(c.copies) || slices.ContainsFunc(voters, func(other *server) bool {
		return other != s && !slices.ContainsFunc(slices.Concat(r.doubts[other], r.hints[place{other, c.key.name}]), func(d *doubt) bool {
			return d.list == "" && d.to > c.to && (d.item == keys.Status || !r.lost(d.holder, keys.Journal, span{d.from, c.to})) && r.hasRead(c, d, d.from)
		})
	})
}

// isContradicted reports whether an unsure copy must have been passed over: another is filled, trusted and in reach.
func (r *run) isContradicted(c *call, s *server) bool {
	return slices.ContainsFunc(c.copies, func(other *server) bool {
		filled := slices.ContainsFunc(r.filled[other], func(held span) bool { return held.from < c.from && c.to < held.to })
		doubted := slices.ContainsFunc(slices.Concat(r.doubts[other], r.hints[place{other, c.key.name}]), func(d *doubt) bool {
			return d.overlaps(c.span) && (d.list == "" || r.passedBy(c.key, other, c.to))
		})
		return other != s && filled && !doubted && r.reaches(c.client, other, c.span)
	})
}
