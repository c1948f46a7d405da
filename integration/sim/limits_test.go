package sim_test

import (
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/keys"
)

// This file is "Where they end" in docs/promises.md. It judges by the faults
// that were made, and knows nothing of how the client keeps its promises.

// The limits that can excuse a call. -deny takes them away.
const (
	holdersLost       = "holders-lost"         // every holder of a hint was lost, and the writer is gone or idle
	holdersOutOfReach = "holders-out-of-reach" // the reader reaches none of the holders
	recordsLost       = "records-lost"         // the stale server has lost its own status, as well as the holders theirs
	disputedLeader    = "disputed-leader"      // simultaneous conditional writes, by clients that may disagree on the leader
	failedWrite       = "failed-write"         // some copies may have it, and some not
	lostKey           = "lost-key"             // every copy was evicted, emptied, hinted or out of reach
	allDoubted        = "all-doubted"          // a conditional write reaches only doubted copies, and not all of them
	spuriousUnknown   = "leader-emptied"       // another call empties the leader while a Set is still reaching the followers
	firstSecond       = "first-second"         // a conditional write comes before it can know of one that missed its leader
	blindRepair       = "blind-repair"         // a client that reaches none of the holders repairs other copies from the stale one
)

var allLimits = []string{holdersLost, holdersOutOfReach, recordsLost, disputedLeader, failedWrite, lostKey, allDoubted, spuriousUnknown, firstSecond, blindRepair}

// allow reports whether a limit applies, and counts it if so.
func (r *run) allow(limit string, applies bool) bool {
	if applies = applies && !slices.Contains(strings.Split(*denyFlag, ","), limit); applies {
		r.allowed[limit]++
	}
	return applies
}

const (
	// grace is how long other clients may take to learn of a missed write. It is
	// also the longest that the network holds a request.
	grace = second
	// watchEvery is how often the clients' Health is read.
	watchEvery = 200*ms + 1
)

// watch notes which servers are shaky. A server is so from a fault that hinders
// it until no client has it down or hinted. One that no fault has hindered never
// is, whatever the clients think, unless the records that speak for it may be gone.
func (r *run) watch(clients ...*client) {
	doubted := map[string]bool{}
	for _, c := range clients {
		for _, h := range c.Health() {
			if doubtful(h) {
				doubted[h.Server.Addr] = true
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.now()
	for _, s := range r.servers {
		if doubted[s.addr()] && (s.suffered(hinders|moves, nil, span{0, now}) || r.recordsMayBeLost(span{0, now})) {
			if spans := r.shaky[s]; len(spans) > 0 && spans[len(spans)-1].to >= now-watchEvery {
				spans[len(spans)-1].to = now + watchEvery
			} else {
				r.shaky[s] = append(spans, span{now - watchEvery, now + watchEvery})
			}
		}
	}
}

// recordsMayBeLost reports whether a server has evicted, or some in both clusters have been emptied.
func (r *run) recordsMayBeLost(during span) bool {
	return r.flushedServers(during) || lostRecords(r.servers, evicts, during) || lostRecords(r.a, empties, during) && lostRecords(r.b, empties, during)
}

// flushedServers reports whether a flush has taken the records too. A client that is just connecting cannot tell that from eviction.
func (r *run) flushedServers(during span) bool {
	return slices.ContainsFunc(r.keys[0].writes, func(c *call) bool { return c.op == "Flush whole servers" && c.overlaps(during) })
}

// lostRecords reports whether a fault with this harm may have taken the records of any of the servers.
func lostRecords(servers []*server, h harm, during span) bool {
	return slices.ContainsFunc(servers, func(s *server) bool {
		return slices.ContainsFunc(s.faults, func(f *fault) bool { return f.harm&h != 0 && during.overlaps(f.span) })
	})
}

func doubtful(h highread.ServerHealth) bool { return !h.Up || h.PendingHints > 0 || h.NeedsCleaning }

// shakyNow returns the servers that have been shaky within the last second.
func (r *run) shakyNow() []*server {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.servers), func(s *server) bool { return r.steady(s, span{r.now() - grace, r.now()}) })
}

// suffered reports whether a fault with some of this harm struck the server, for
// one client or, if that is nil, for any. It counts until its last request has landed.
func (s *server) suffered(h harm, c *client, during span) bool {
	return slices.ContainsFunc(s.faults, func(f *fault) bool {
		return f.harm&h != 0 && during.overlaps(span{f.from, f.to + grace}) && (c == nil || f.strikes(c))
	})
}

// lost reports whether the server may have lost its copy of a key.
func (s *server) lost(k *key, during span) bool {
	return slices.ContainsFunc(s.evictions[namespace+k.name], during.contains) || lostRecords([]*server{s}, empties|moves, during)
}

// unlisted reports whether some list of servers in use has left the server out.
func (s *server) unlisted(during span) bool { return slices.ContainsFunc(s.absences, during.overlaps) }

// steady reports whether every client could use the server, and believed it.
func (r *run) steady(s *server, during span) bool {
	return !s.suffered(hinders|moves, nil, during) && !slices.ContainsFunc(r.shaky[s], during.overlaps)
}

// reaches reports whether nothing came between the client and the server, and
// the client was not still waiting out its backoff.
func (c *client) reaches(s *server, during span) bool {
	return !s.suffered(hinders, c, during) &&
		!slices.ContainsFunc(c.outages, func(o outage) bool { return o.server == s && o.overlaps(during) })
}

// troubled reports whether a fault came between a call and a copy of its key.
func (c *call) troubled() bool {
	return len(c.missed) > 0 || slices.ContainsFunc(c.copies, func(s *server) bool {
		return !c.client.reaches(s, c.span) || s.suffered(moves, nil, c.span)
	})
}

// over returns when a write can no longer take effect. For one that failed, that
// is when the last of its requests has landed.
func (c *call) over() time.Duration {
	if !c.failed() {
		return c.to
	}
	over := c.to + 10*ms
	for range 2 { // a request that has left a slow link may then wait in a frozen server
		for _, s := range c.copies {
			for _, f := range s.faults {
				if f.harm&hinders != 0 && f.strikes(c.client) && f.overlaps(span{c.from, over}) {
					over = max(over, f.to+grace)
				}
			}
		}
	}
	return over
}

// holders returns the copies that took a write, which are those that must hold
// its hints. A Flush does not say which copies each of its deletes missed.
func (c *call) holders() []*server {
	return slices.DeleteFunc(slices.Clone(c.copies), func(s *server) bool {
		return slices.Contains(c.missed, s) || c.isFlush() && !c.client.reaches(s, c.span)
	})
}

func (c *call) isFlush() bool { return strings.HasPrefix(c.op, "Flush") }

// unaware reports whether a client may not know of a write that missed a copy,
// although its second has passed.
func (r *run) unaware(reader, write *call) bool {
	switch {
	case reader.client == write.client:
		return false
	case r.listForgotten(write, reader.copies, reader.to):
		return true
	case !write.troubled():
		return false
	}
	unreached := func(s *server) bool {
		return !reader.client.reaches(s, reader.span) || s.unlisted(reader.span) && !slices.Contains(reader.copies, s)
	}
	forgot := func(s *server) bool { return s.forgot(write, reader.to) }
	holders := write.holders()
	if slices.ContainsFunc(holders, func(s *server) bool { return !unreached(s) && !forgot(s) }) {
		return false
	}
	return r.allow(holdersOutOfReach, slices.ContainsFunc(holders, unreached)) || r.unrecorded(write, reader.to)
}

// forgot reports whether the server has lost the journal that had a write's hints, or has left the fleet with it.
func (s *server) forgot(write *call, by time.Duration) bool {
	since := span{write.from, by}
	return s.dropped(keys.Journal, since) || lostRecords([]*server{s}, empties, since) || write.client.ended <= by && s.unlisted(since)
}

func (s *server) dropped(record string, during span) bool {
	return slices.ContainsFunc(s.faults, func(f *fault) bool { return f.record == record && during.overlaps(f.span) })
}

// unrecorded reports whether no evidence may be left of a write whose journals are gone.
func (r *run) unrecorded(write *call, by time.Duration) bool {
	// The writer tells the status of every server that it reaches, just after the write.
	holders, telling := write.holders(), span{write.from, write.to + grace}
	untold := slices.DeleteFunc(slices.Clone(r.servers), func(s *server) bool {
		return slices.Contains(holders, s) || !slices.Contains(write.missed, s) && write.client.ended > telling.to && write.client.reaches(s, telling) && !s.unlisted(telling)
	})
	allDied := !slices.ContainsFunc(r.servers, func(s *server) bool {
		return !slices.Contains(untold, s) && !lostRecords([]*server{s}, empties, telling)
	})
	return r.allow(holdersLost, write.client.resting(by) && (len(untold) > 1 || allDied)) ||
		r.allow(recordsLost, slices.ContainsFunc(write.missed, func(s *server) bool { return s.dropped(keys.Status, span{r.statusStored(s, write.from), by}) }))
}

// listForgotten reports whether a write's list left out one of these copies, and no status may know of that list any more.
func (r *run) listForgotten(write *call, copies []*server, by time.Duration) bool {
	passedBy := slices.ContainsFunc(copies, func(s *server) bool { return !slices.Contains(write.copies, s) })
	return r.allow(recordsLost, passedBy && r.blank(copies, span{write.from, by}))
}

// blank reports whether some servers were all without a status at once.
func (r *run) blank(servers []*server, during span) bool {
	return slices.ContainsFunc(r.servers, func(last *server) bool {
		return slices.ContainsFunc(last.faults, func(f *fault) bool {
			return f.record == keys.Status && during.contains(f.from) && !slices.ContainsFunc(servers, func(s *server) bool {
				since := span{r.statusStored(s, f.from), f.from + 1}
				return !s.dropped(keys.Status, since) && !lostRecords([]*server{s}, empties, since)
			})
		})
	})
}

// resting reports whether a client has ended, or calls too seldom to be polling every server.
func (c *client) resting(at time.Duration) bool {
	const busy = 12
	before := func(t time.Duration) int { n, _ := slices.BinarySearch(c.calledAt, t); return n }
	return c.ended <= at || before(at)-before(at-2*second) < busy
}

// statusStored returns when a server's status was last stored before some time.
func (r *run) statusStored(s *server, before time.Duration) (at time.Duration) {
	for _, stored := range r.wire.statuses[s] {
		if stored < before {
			at = stored
		}
	}
	return at
}

// keeps reports whether some copy must still have what a call's key was last given.
func (r *run) keeps(c *call, during span) bool {
	return r.covered(c, during) || !r.doubtsWholesale(during) && slices.ContainsFunc(c.copies, func(s *server) bool {
		mayHint := func(w *call) bool {
			return w.from <= during.to && (slices.Contains(w.missed, s) || !w.client.reaches(s, w.span))
		}
		return !s.lost(c.key, during) && c.client.reaches(s, c.span) &&
			!slices.ContainsFunc(c.key.writes, mayHint) && !slices.ContainsFunc(c.key.touches, mayHint)
	})
}

// covered reports whether some copy of a call's key was steady, and kept its items.
func (r *run) covered(c *call, during span) bool {
	return slices.ContainsFunc(c.copies, func(s *server) bool { return r.steady(s, during) && !s.lost(c.key, during) })
}

// agreed reports whether all clients had the same leader for a call's key.
func (r *run) agreed(c *call, during span) bool {
	for _, s := range c.copies {
		dead := slices.ContainsFunc(s.faults, func(f *fault) bool { return f.harm&stops != 0 && f.from < during.from-grace && during.to < f.to })
		if !dead {
			return r.steady(s, during)
		}
	}
	return false
}

// disputed reports whether a conditional write raced with another client's write
// while the two may have had different leaders.
func (r *run) disputed(c *call) bool {
	return c.is(onLeader) && c.changes() && slices.ContainsFunc(c.key.writes, func(other *call) bool {
		return other.client != c.client && other.overlaps(c.span) && other.changes() &&
			!r.agreed(c, span{min(c.from, other.from), max(c.to, other.to)})
	})
}

// racedWithSet reports whether an unconditional write overlapped the call. A Touch is one, and removes markers.
func (c *call) racedWithSet() bool {
	raced := func(other *call) bool { return !other.is(onLeader) && other.overlaps(c.span) }
	return slices.ContainsFunc(c.key.writes, raced) || slices.ContainsFunc(c.key.touches, raced)
}

// emptiedLeader reports whether the key was deleted from the call's leader meanwhile.
func (r *run) emptiedLeader(c *call) bool {
	return slices.ContainsFunc(r.messages, func(m message) bool {
		return c.contains(m.at) && m.server == c.copies[0] && m.changed() && strings.HasPrefix(m.request, "md "+namespace+c.key.name+" ")
	})
}

// repairedBlindly reports whether a client that was unaware of a write copied an older value after it.
func (r *run) repairedBlindly(read, write *call) bool {
	return slices.ContainsFunc(r.messages, func(m message) bool {
		if m.at < write.to || m.at > read.to || !strings.HasPrefix(m.request, "ms "+namespace+read.key.name+" ") || !m.changed() {
			return false
		}
		line, padded, _ := strings.Cut(strings.TrimSuffix(m.request, "\r\n"), "\r\n")
		value := unpad([]byte(padded))
		repairer := r.clients[slices.IndexFunc(r.clients, func(c *client) bool { return c.name == m.client })]
		return value != "" && strings.Contains(line, " C") && slices.Contains(strings.Split(read.saw, "+"), strings.Split(value, "+")[0]) &&
			r.unaware(&call{client: repairer, span: span{m.at, m.at}}, write)
	})
}
