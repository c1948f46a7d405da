package sim_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// isMarker tells by the flags that docs/contributing/formats.md reserves.
func isMarker(item memserver.Item) bool { return item.Flags&^7 == 0x68724d00 }

// valuesOf returns what each copy holds.
func valuesOf(k *key, copies []*server) []string {
	values := make([]string, len(copies))
	for i, s := range copies {
		if item, ok := s.peek(k.name); ok && !isMarker(item) {
			values[i] = unpad(item.Value)
		}
	}
	return values
}

// differ reports whether there are two values. A copy that has none differs from no other.
func differ(values []string) bool {
	return slices.ContainsFunc(values, func(value string) bool { return value != "" && value != slices.Max(values) })
}

// checkHealing holds a fleet that has recovered to promise 6. Once a key has
// been read from each copy in turn, all have it. Check with Repair then leaves
// no difference, whatever made it.
func (r *run) checkHealing() {
	time.Sleep(5 * second) // for markers that a crash left, and for short TTLs
	m := &machine{name: "last"}
	r.replace(m)
	c, d := m.client, newDice(r.seed)
	defer c.exit()
	for _, k := range r.keys {
		copies := r.copiesOf(c, k)
		for range copies {
			r.newTurn(d, c, k).get()
			time.Sleep(10 * ms)
		}
		if text := r.describeCopies(k, copies, false); text != "" {
			r.report(blame(6, "after reads, "+text, k.calls[len(k.calls)-len(copies):]...))
		}
	}
	if _, err := c.Check(ctx, highread.Repair()); err != nil {
		r.report(problem{promise: 4, text: "Check failed: " + err.Error()})
	}
	for _, k := range r.keys {
		if text := r.describeCopies(k, r.copiesOf(c, k), true); text != "" {
			r.report(blame(4, "after Check with Repair, "+text, k.calls[len(k.calls)-1]))
		}
	}
}

// describeCopies says what is wrong with a key's copies, or nothing.
func (r *run) describeCopies(k *key, copies []*server, mustAgree bool) string {
	values := valuesOf(k, copies)
	if slices.Max(values) == "" {
		return ""
	}
	marked := slices.ContainsFunc(copies, func(s *server) bool { // by an Invalidate, so a difference and not a loss
		item, _ := s.peek(k.name)
		return isMarker(item)
	})
	if slices.Contains(values, "") && (mustAgree || !marked) || mustAgree && differ(values) {
		return fmt.Sprintf("%v hold %q", copies, values)
	}
	for _, s := range copies {
		// Each refill can move the expiry by a tick of two clocks.
		if item, _ := s.peek(k.name); k.use == kept && (item.Flags != keptFlags || (keptTTL-r.now()-item.TTL).Abs() > 10*second) {
			return fmt.Sprintf("%v has the flags %d and %v left", s, item.Flags, item.TTL)
		}
	}
	return ""
}

// checkBackground holds a healthy fleet to the costs in docs/promises.md. One
// client is busy, and the others are idle.
func (r *run) checkBackground() {
	const (
		calls, pause = 50, 100 * ms
		perSecond    = 4.7
		maxConns     = 3
	)
	busy, _ := r.clientOn(r.machines[0])
	servers := len(busy.Health())
	r.must(busy.Set(ctx, "busy", []byte("x"), 0))
	hit := func() {
		for range calls {
			_, _ = busy.Get(ctx, "busy") // a miss shows as requests
			time.Sleep(pause)
		}
	}
	hit()
	all, own := r.meter(nil), r.meter(busy)
	began := r.now()
	hit()
	// The window may hold one more poll and one more comparison than its share.
	if extra, bound := own().requests-calls, servers*(int(perSecond*(r.now()-began).Seconds())+2); extra > bound {
		r.report(problem{promise: 7, text: fmt.Sprintf("a busy client made %d requests in the background, over the bound of %d", extra, bound)})
	}
	if all() != own() {
		r.report(problem{promise: 7, text: fmt.Sprintf("idle clients made %d requests", all().requests-own().requests)})
	}
	for _, c := range r.running() {
		if conns := r.net.Host(c.name).Conns(); conns > maxConns*servers {
			r.report(problem{promise: 7, text: fmt.Sprintf("%v has %d connections", c, conns)})
		}
	}
}

// checkNeighbour holds the clients to their namespace, as promise 7 does.
func (r *run) checkNeighbour() {
	r.wire.mu.Lock()
	trespass, flushes := r.wire.trespass, slices.Clone(r.wire.flushes)
	r.wire.mu.Unlock()
	if trespass != nil {
		r.report(problem{promise: 7, text: fmt.Sprint("a request outside the namespace: ", trespass)})
	}
	for _, name := range flushes {
		if !slices.ContainsFunc(r.keys[0].writes, func(c *call) bool { return c.client.name == name && c.op == "Flush whole servers" }) {
			r.report(problem{promise: 7, text: name + " flushed a server unasked"})
		}
	}
	for _, s := range r.servers {
		if _, ok := s.process().Peek(neighboursKey); !ok && len(flushes) == 0 && s.evictions[neighboursKey] == nil && !s.suffered(empties, nil, span{0, forever}) {
			r.report(problem{promise: 7, text: fmt.Sprint("a neighbour's key is gone from ", s)})
		}
	}
}

// checkOutages holds the clients to promise 7: each marks a server down only for
// a fault of its own, and dials it a few times a second at most.
func (r *run) checkOutages() {
	for _, c := range r.clients {
		for _, o := range c.outages {
			if o.from < c.ended && !o.server.suffered(hinders, c, span{o.from - grace, o.from}) {
				r.report(problem{promise: 7, text: fmt.Sprintf("%v marked %v down at %s, with no fault between them", c, o.server, stamp(o.from))})
			}
		}
		for _, s := range r.servers {
			const perFault, perSecond = 6, 4
			bound := 10 + len(r.wire.flushes)
			for _, f := range r.faults {
				if f.harm&hinders != 0 && f.strikes(c) && slices.Contains(f.servers, s) {
					bound += perFault + int(perSecond*(f.to-f.from).Seconds())
				}
			}
			if t := r.traffic(c, []*server{s}); t.dials-t.listings > bound && !c.crashed {
				r.report(problem{promise: 7, text: fmt.Sprintf("%v dialled %v %d times, over the bound of %d", c, s, t.dials, bound)})
			}
		}
	}
}
