package replica

import (
	"errors"
	"slices"
	"sync"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
)

var (
	errNoHolder  = errors.New("no server could store the hint")
	errContended = errors.New("the hint journal keeps changing")
)

// A publication is hints on their way to some journals.
type publication struct {
	holders  []*server
	batches  []*batch
	subjects []*server
}

// add sends hints about subject, whose table the caller has added a hold on.
func (p *publication) add(subject *server, records ...hint.Record) {
	p.subjects = append(p.subjects, subject)
	for i := range records {
		records[i].Server, records[i].Writer = subject.hash, subject.fleet.writer
	}
	for _, holder := range p.holders {
		p.batches = append(p.batches, holder.journal.outbox.post(&holder.journal, records))
	}
}

// wait returns each holder's error, and releases the subjects' tables.
func (p *publication) wait() []error {
	failures := make([]error, len(p.holders))
	for s, subject := range p.subjects {
		stored := false
		for h, holder := range p.holders {
			b := p.batches[s*len(p.holders)+h]
			if <-b.done; b.err != nil {
				failures[h] = b.err
				continue
			}
			stored = true
			holder.journal.mu.Lock()
			holder.journal.pin(subject, b.pin)
			holder.journal.mu.Unlock()
		}
		subject.hints.Release(!stored)
	}
	return failures
}

// record makes this client act on a hint at once, and sends it.
func (p *publication) record(subject *server, r hint.Record) {
	subject.hints.Hold()
	subject.hints.Add(&r)
	p.add(subject, r)
}

// publish records one hint, and succeeds if any holder stores it.
func (f *Fleet) publish(holders []*server, subject *server, r hint.Record) error {
	p := publication{holders: holders}
	p.record(subject, r)
	if failures := p.wait(); !anySucceeded(failures) {
		return multierr.Append(errNoHolder, multierr.Combine(failures...))
	}
	return nil
}

func anySucceeded(results []error) bool { return slices.Contains(results, nil) }

// holders returns a few usable servers, from both clusters, for hints that
// concern no key in particular. Every client polls them all, so any will do.
// The subject itself, if usable, is the best: whoever reads it sees them.
func (f *Fleet) holders(subject *server) []*server {
	var holders []*server
	if subject != nil && subject.usable() {
		holders = append(holders, subject)
	}
	for _, c := range f.layout.Load().clusters {
		for i, found, start := 0, 0, random.Uint32()>>1; i < len(c.members) && found < 2; i++ {
			if m := c.members[(int(start)+i)%len(c.members)]; m.usable() && m.server != subject {
				holders = append(holders, m.server)
				found++
			}
		}
	}
	return holders
}

// outbox makes this client's changes to one journal, one at a time. Hints that
// come meanwhile share the next append.
type outbox struct {
	mu      sync.Mutex
	next    *batch
	running bool
}

type batch struct {
	records []hint.Record
	rewrite bool
	done    chan struct{}
	err     error
	pin     pin
}

// post queues records. With none, it asks for delivered ones to be trimmed.
func (o *outbox) post(j *journal, records []hint.Record) *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.next == nil {
		o.next = &batch{done: make(chan struct{})}
	}
	b := o.next
	b.records, b.rewrite = append(b.records, records...), b.rewrite || len(records) == 0
	if !o.running {
		if o.running = j.holder.fleet.spawn(func() { o.run(j) }); !o.running {
			o.next, b.err = nil, errs.ErrClosed
			close(b.done)
		}
	}
	return b
}

func (o *outbox) run(j *journal) {
	for {
		o.mu.Lock()
		b := o.next
		o.next, o.running = nil, b != nil
		o.mu.Unlock()
		if b == nil {
			return
		}
		if j.holder.usable() {
			b.pin.epoch, b.err = j.store(b)
		} else {
			b.err = j.holder.downError()
		}
		b.pin.at = clock.Now()
		close(b.done)
	}
}

// limit is the size at which the journal is compacted.
func (j *journal) limit() int {
	if info := j.holder.info.Load(); info != nil && info.MaxItem != 0 {
		return min(hint.Limit, info.MaxItem/2)
	}
	return hint.Limit
}

// store adds a batch to the journal, and returns the journal's epoch.
func (j *journal) store(b *batch) (epoch uint32, err error) {
	var encoded []byte
	for i := range b.records {
		encoded = b.records[i].AppendTo(encoded)
	}
	if len(encoded) == 0 || len(encoded) > j.limit()/2 || j.holder.neverEvicts() {
		return j.rewrite(b.records)
	}
	g := j.holder.fleet.groups.Group()
	defer g.Release()
	appended := j.holder.link.Send(g, &meta.Request{Op: meta.Append, Key: keys.Journal, Value: encoded})
	after := j.holder.link.Send(g, &meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantSize})
	g.Wait()
	switch {
	case errors.Is(after.Err, pipe.ErrTimeout):
		return 0, after.Err
	case !appended.OK() || !after.OK():
		return j.rewrite(b.records)
	case b.rewrite || after.Size > j.limit():
		// Every client that sees it too large joins in and stops appending, so
		// that one of them can win the CAS.
		_, _ = j.rewrite(nil) // the hints are stored whether or not this works
	}
	return after.Flags, nil
}

// rewrite creates, trims or compacts the journal, adding records to it.
func (j *journal) rewrite(records []hint.Record) (epoch uint32, err error) {
	const attempts = 32
	for range attempts {
		if epoch, done, err := j.tryRewrite(records); done || err != nil {
			return epoch, err
		}
	}
	return 0, errContended
}

func (j *journal) tryRewrite(records []hint.Record) (epoch uint32, done bool, err error) {
	if !j.holder.usable() {
		return 0, false, j.holder.downError()
	}
	g := j.holder.fleet.groups.Group()
	defer g.Release()
	old := j.holder.ask(g, &journalContent)
	if old.Err != nil {
		return 0, false, old.Err
	}
	req := meta.Request{Op: meta.Set, Key: keys.Journal, Flags: old.Flags, CAS: old.CAS, Spare: j.holder.neverEvicts()}
	content, damage := hint.Parse(old.Value)
	content.Unpad()
	before := len(content.Records)
	content.Trim(j.trimmable(old.Flags))
	if len(records) == 0 && (!old.OK() || damage == nil && len(content.Records) == before && old.Size <= j.limit()) {
		return old.Flags, true, nil
	}
	if damage != nil {
		req.Flags = random.Uint32() | 1<<31 // a new epoch, which is neither zero nor a marker
	}
	if !old.OK() {
		req.Op = meta.Add
	}
	content.Add(records)
	if req.Value = content.Encode(); len(req.Value) > j.limit()*3/4 {
		content.Compact(j.limit())
		req.Value = content.Encode()
	}
	stored := j.holder.link.SendTo(old.Boot, g, &req)
	g.Wait()
	for _, padding := range paddings {
		if !errors.Is(stored.Err, meta.ErrNoMemory) {
			break
		}
		content.Pad(len(padding))
		req.Value = content.Encode()
		stored = j.holder.link.SendTo(old.Boot, g, &req)
		g.Wait()
	}
	if errors.Is(stored.Err, pipe.ErrBroken) {
		return 0, false, nil
	}
	return req.Flags, stored.OK(), stored.Err
}
