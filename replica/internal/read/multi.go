package read

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

const (
	// maxBatch is the most keys in one command, so that others' requests get a turn.
	maxBatch = 256
	// maxMulti is the most keys in flight for one call.
	maxMulti = 2048
)

// multi is one ReadMulti in progress. It follows the same steps as read, for
// many keys at once, with one command per server and step.
type multi struct {
	*Reader
	layout *layout.Layout
	group  *pipe.Group
	want   meta.Want
	turn   int
	number int // among all calls
	began  time.Duration

	lookups []lookup
	left    int          // lookups that are not settled
	ranks   []int        // by member
	unsent  [][]question // by member
	batches []multiBatch
	asked   []question // the batches', end to end
	names   []string
}

type lookup struct {
	search
	key                      keys.Key
	index                    int // in the caller's list
	settled, found, compared bool
	failures                 *[layout.MaxCopies]error
}

// A question is one lookup, for the copy at one position.
type question struct{ lookup, position int32 }

type multiBatch struct {
	member     *layout.Member
	call       *pipe.Call // nil once it has been collected
	sent       time.Duration
	start, end int // in asked
	hedged     bool
}

var multis = sync.Pool{New: func() any { return new(multi) }}

// ReadMulti calls found for each of the users' keys that some copy has, and
// failed for each that cannot be read. Its own error is for the call as a whole.
func (r *Reader) ReadMulti(ctx context.Context, userKeys []string, want meta.Want, found model.Found, failed func(i int, err error)) error {
	m := multis.Get().(*multi)
	defer func() {
		m.Reader = nil
		multis.Put(m)
	}()
	number, inFlight := r.env.Traffic.Enter()
	defer r.env.Traffic.Leave()
	m.Reader, m.want, m.number = r, want, number
	if inFlight >= crowd {
		m.turn = r.rotation.ranking(number, inFlight)
	} else {
		m.turn = int(r.rotation.multi.Add(1) & (1<<30 - 1))
	}
	for start := 0; start == 0 || start < len(userKeys); start += maxMulti {
		l, now, err := r.readyFor(ctx, userKeys)
		if err != nil {
			return err
		}
		m.layout, m.began, m.group = l, now, r.env.Groups.Group()
		m.group.Eager, m.group.Alone, m.group.Share = true, inFlight == 1, inFlight >= crowd
		m.plan(ctx, userKeys[:min(start+maxMulti, len(userKeys))], start, failed)
		if err = m.run(ctx, found); err == nil {
			err = m.compare(ctx, found)
		}
		if err == nil {
			m.conclude(failed)
		}
		if m.reset(); err != nil {
			return err
		}
	}
	return nil
}

// readyFor waits only for the servers of a lone key.
func (r *Reader) readyFor(ctx context.Context, userKeys []string) (*layout.Layout, time.Duration, error) {
	if len(userKeys) == 1 {
		if key, err := r.env.Keys.Map(userKeys[0]); err == nil {
			return r.handoff.ReadyFor(ctx, key)
		}
	}
	return r.handoff.Ready(ctx)
}

func (m *multi) reset() {
	m.group.Release()
	for i := range m.unsent {
		m.unsent[i] = m.unsent[i][:0]
	}
	clear(m.lookups)
	clear(m.batches)
	clear(m.names[:cap(m.names)])
	m.lookups, m.batches, m.asked = m.lookups[:0], m.batches[:0], m.asked[:0]
	m.layout, m.group, m.left = nil, nil, 0
}

func (m *multi) plan(ctx context.Context, userKeys []string, start int, failed func(int, error)) {
	m.unsent = slices.Grow(m.unsent[:0], len(m.layout.Members))[:len(m.layout.Members)]
	m.lookups = slices.Grow(m.lookups, len(userKeys)-start)
	m.ranks = m.ranks[:0]
	for _, member := range m.layout.Members {
		m.ranks = append(m.ranks, rank(m.layout, member, m.turn))
	}
	triedLastResort := false
	for i := start; i < len(userKeys); i++ {
		key, err := m.env.Keys.Map(userKeys[i])
		if err != nil {
			failed(i, err)
			continue
		}
		m.lookups = m.lookups[:len(m.lookups)+1]
		k := &m.lookups[len(m.lookups)-1]
		k.key, k.index = key, i
		if k.init(m.Reader, m.layout, key); k.open == 0 && !k.hinted && !triedLastResort {
			triedLastResort = true
			layout.LastResort(ctx, m.layout.Members)
			k.init(m.Reader, m.layout, key)
		}
	}
	m.left = len(m.lookups)
}

func (m *multi) run(ctx context.Context, found model.Found) error {
	for now := clock.Now(); ; now = clock.Now() {
		// Misses gather until the batches in flight are in, or are slow, so that
		// each server is asked about them once.
		if !m.collect(found, now) {
			m.advance(now)
		}
		if m.left == 0 {
			return nil
		}
		m.hedge(now)
		m.send(now)
		if err := m.group.Next(ctx); err != nil {
			return err
		}
	}
}

// advance decides the next step for every key that is not settled.
func (m *multi) advance(now time.Duration) {
	limit := m.env.MissCopies
	someSlow := slices.ContainsFunc(m.layout.Members, func(member *layout.Member) bool { return member.Link.AtLeast(now) >= pipe.SlowAfter })
	for i := range m.lookups {
		k := &m.lookups[i]
		if k.settled {
			continue
		}
		for k.wantsMore(limit) {
			if someSlow {
				m.assign(i, k.favourite(m.layout, m.turn, now))
			} else {
				m.assign(i, k.first(m.ranks))
			}
		}
		if k.exhausted(limit, now) {
			k.settled = true
			m.left--
		}
	}
}

func (m *multi) assign(i, position int) {
	k := &m.lookups[i]
	k.markAsked(position)
	member := k.At[position].Index
	m.unsent[member] = append(m.unsent[member], question{int32(i), int32(position)})
}

func (m *multi) send(now time.Duration) {
	m.group.Now = now
	for member, all := range m.unsent {
		for rest := all; len(rest) > 0; rest = rest[len(m.names):] {
			m.nameBatch(rest)
			part := rest[:len(m.names)]
			b := multiBatch{member: m.layout.Members[member], sent: now, start: len(m.asked), end: len(m.asked) + len(part)}
			b.call = b.member.Link.Send(m.group, &meta.Request{Op: meta.GetMany, Want: m.want, Keys: m.names})
			m.batches, m.asked = append(m.batches, b), append(m.asked, part...)
		}
		m.unsent[member] = all[:0]
	}
}

// nameBatch sets names to as many of the questions' keys as fit in one command.
func (m *multi) nameBatch(questions []question) {
	m.names = m.names[:0]
	size := 0
	for _, q := range questions[:min(len(questions), maxBatch)] {
		name := m.lookups[q.lookup].key.Name
		if size += meta.SharedSize(m.env.Keys.Namespace, name); size > meta.MaxGetKeys {
			return
		}
		m.names = append(m.names, name)
	}
}

// collect takes in the replies that have come, and reports whether more are due soon.
func (m *multi) collect(found model.Found, now time.Duration) (soon bool) {
	for i := range m.batches {
		b := &m.batches[i]
		if b.call == nil {
			continue
		} else if !b.call.Done() {
			soon = soon || !b.hedged && b.member.Link.Silence(now) == 0
			continue
		}
		hits := b.call.Hits
		for n, q := range m.asked[b.start:b.end] {
			k, position := &m.lookups[q.lookup], int(q.position)
			k.waiting &^= 1 << position
			var hit *meta.Hit
			if len(hits) > 0 && hits[0].Index == n {
				hit, hits = &hits[0], hits[1:]
			}
			switch {
			case k.settled:
			case b.call.Err != nil:
				k.fail(position, b.call.Err)
			case hit == nil || model.IsTransient(hit.Flags):
				k.missed |= 1 << position
			default:
				k.settled, k.found = true, true
				m.left--
				found(k.index, hit.Flags, hit.Value, model.Token{Server: b.member.Hash, Boot: b.call.Boot, CAS: hit.CAS})
			}
		}
		b.call = nil
	}
	return soon
}

func (k *lookup) fail(position int, err error) {
	if k.failures == nil {
		k.failures = new([layout.MaxCopies]error)
	}
	k.failures[position] = err
	k.markFailed(position, err)
}

// hedge asks other copies for the keys of a batch whose server has gone silent
// or is far slower. Age alone says little, since a large batch takes long anywhere.
func (m *multi) hedge(now time.Duration) {
	for i := range m.batches {
		b := &m.batches[i]
		delay := b.member.Link.AtLeast(now)
		if b.call == nil || delay < pipe.SlowAfter || now-b.sent < pipe.SlowAfter {
			continue
		}
		for _, q := range m.asked[b.start:b.end] {
			k, position := &m.lookups[q.lookup], int(q.position)
			if k.settled || k.hedged.Has(position) || k.quicker(delay, now) < 0 {
				continue
			}
			if !b.hedged {
				if b.hedged = m.hedges.take(m.env.Traffic.Total()); !b.hedged {
					return
				}
				b.member.Hedges.Add(1)
			}
			k.hedged |= 1 << position
			m.assign(int(q.lookup), k.favourite(m.layout, m.turn, now))
		}
	}
}

// compare looks among the doubted copies for the keys that have not been found.
func (m *multi) compare(ctx context.Context, found model.Found) error {
	var doubted []*lookup
	for i := range m.lookups {
		if k := &m.lookups[i]; !k.found && k.worthComparing() {
			doubted = append(doubted, k)
		}
	}
	for batch := range slices.Chunk(doubted, maxBatch) {
		g, comparisons := m.env.Groups.Group(), make([]comparison, len(batch))
		for n, k := range batch {
			comparisons[n].start(m.Reader, g, &k.Copies, k.key, 0)
		}
		if err := g.WaitContext(ctx); err != nil {
			return err
		}
		for n, k := range batch {
			if hit := comparisons[n].hit(); hit >= 0 {
				k.compared = true
				it := k.Item(hit, comparisons[n].calls[hit])
				found(k.index, it.Flags, it.Value, it.Token)
			} else if failures := comparisons[n].failures(); failures != nil {
				k.failures = failures
			}
		}
		g.Release()
	}
	return nil
}

// conclude queues repairs, and reports the keys that no copy could be asked for.
func (m *multi) conclude(failed func(int, error)) {
	var last *lookup // most failing keys fail alike, and share an error
	var lastErr error
	for n := range m.lookups {
		k := &m.lookups[(n+m.number%len(m.lookups))%len(m.lookups)] // so that any key may be the one audited
		switch {
		case k.found:
			m.report(k.key, k.missed != 0, m.began)
		case k.compared:
		case !k.absent(m.env, k.failures != nil):
			if k.failures == nil {
				k.failures = new([layout.MaxCopies]error)
			}
			if last == nil || last.Copies != k.Copies {
				last, lastErr = k, k.Unavailable(m.env, k.failures)
			}
			failed(k.index, lastErr)
		}
	}
}
