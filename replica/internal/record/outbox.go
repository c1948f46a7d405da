package record

import (
	"errors"
	"sync"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/backlog"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/peers"
)

// outbox adds this client's hints to one journal, a batch at a time. Hints that
// come meanwhile share the next batch.
type outbox struct {
	mu      sync.Mutex
	next    *batch
	running bool

	tails map[hint.Group]*backlog.Tail // belong to whoever is running
}

type batch struct {
	holder  *peers.Peer
	records []hint.Record
	done    chan struct{}
	epoch   uint32 // of the journal that took them
	err     error
}

// post queues records for a holder's journal.
func (rc *Recorder) post(holder *peers.Peer, records []hint.Record) *batch {
	if holder == nil {
		return refused()
	}
	o := rc.outboxes.Of(holder)
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.running {
		o.running = rc.fleet.Spawn(func() { o.drain(rc.fleet, holder) })
	}
	if !o.running {
		return refused()
	}
	if o.next == nil {
		o.next = &batch{holder: holder, done: make(chan struct{})}
	}
	o.next.records = append(o.next.records, records...)
	return o.next
}

func refused() *batch {
	b := &batch{done: make(chan struct{}), err: errs.ErrClosed}
	close(b.done)
	return b
}

func (o *outbox) drain(fleet *peers.Fleet, holder *peers.Peer) {
	if o.tails == nil {
		o.tails = map[hint.Group]*backlog.Tail{}
	}
	for {
		o.mu.Lock()
		b := o.next
		o.next, o.running = nil, b != nil
		o.mu.Unlock()
		if b == nil {
			return
		}
		d := delivery{fleet: fleet, holder: holder, tails: o.tails, group: fleet.Groups.Group()}
		b.epoch, b.err = d.store(b.records)
		d.group.Release()
		close(b.done)
	}
}

// A delivery is one batch on its way to one holder.
type delivery struct {
	fleet  *peers.Fleet
	holder *peers.Peer
	tails  map[hint.Group]*backlog.Tail
	group  *pipe.Group
}

// store puts records in the holder's journal and in this client's tables, and returns the journal's epoch.
func (d *delivery) store(records []hint.Record) (epoch uint32, err error) {
	if !d.holder.Usable() {
		return 0, d.holder.DownError()
	}
	rest, err := d.addToBacklogs(records)
	if err != nil || len(rest) == 0 {
		return d.holder.Source().Epoch(), err
	}
	if epoch, err = d.addToJournal(rest); err != nil {
		return 0, err
	}
	r := d.fleet.Roster()
	for i := range rest {
		if subject := r.PeerNamed(rest[i].Server); subject != nil {
			subject.Table.Add(hint.SourceOf(uint32(d.holder.Name), epoch), rest[i])
		}
	}
	return epoch, nil
}

// timedOut reports whether trying another way would only make the caller wait again.
func timedOut(err error) bool {
	return errors.Is(err, pipe.ErrTimeout) && !errors.Is(err, pipe.ErrBroken)
}

func (d *delivery) addToJournal(records []hint.Record) (epoch uint32, err error) {
	p, g := d.holder, d.group
	var encoded []byte
	for i := range records {
		encoded = records[i].AppendTo(encoded)
	}
	// An append that finds no room would remove the journal.
	if len(encoded) > p.JournalLimit()/2 || p.NeverEvicts() {
		return d.spill(records, nil)
	}
	appended := p.Link.Send(g, &meta.Request{Op: meta.Append, Key: keys.Journal, Value: encoded})
	after, status := p.Link.Send(g, &peers.JournalVersion), p.Link.Send(g, &peers.StatusVersion)
	g.Wait()
	switch {
	case timedOut(after.Err):
		return 0, after.Err
	case !appended.OK() || !after.OK():
		return d.spill(records, nil)
	case d.shouldSpill(after.Size, records):
		// Every client that sees it too large joins in and stops appending, so that
		// one of them can win the CAS. The hints are stored whether or not this works.
		_, _ = d.spill(nil, nil)
	}
	if status.CAS != p.Records().Status.CAS { // its marks may have gone
		_ = p.FollowStatus(g, 0) // a failure shows in the next poll
	}
	return after.Flags, nil
}
