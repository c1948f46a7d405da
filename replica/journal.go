package replica

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/hint"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
)

// journal follows the hints that one server, the holder, has about others.
//
// The item's flags are its epoch: a random number that lasts as long as the
// item. Hints that vanish within an epoch were delivered. Hints that vanish
// with it were lost, to a restart, a flush or an eviction.
type journal struct {
	holder  *server
	polling atomic.Bool
	reading chan struct{} // held during a fetch; a mutex would stop virtual time
	outbox  outbox

	mu        sync.Mutex
	seen      version
	fetchedAt time.Duration
	last      uint64            // the highest ordinal learnt in this epoch
	delivered map[uint64]uint64 // by server, the ordinal up to which we have delivered
	pins      map[*server]pin   // the tables that this journal holds
}

// version identifies the journal's content. It is zero if there is no journal.
type version struct {
	epoch     uint32
	boot, cas uint64
}

// A pin says that the journal had hints about a server at some instant.
type pin struct {
	epoch uint32
	at    time.Duration
}

var (
	journalVersion = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS}
	journalContent = meta.Request{Key: keys.Journal, Want: meta.WantFlags | meta.WantCAS | meta.WantValue}
)

func (j *journal) init(holder *server) {
	j.holder, j.delivered, j.pins = holder, map[uint64]uint64{}, map[*server]pin{}
	j.reading = make(chan struct{}, 1)
}

func versionOf(call *pipe.Call) version {
	if !call.OK() {
		return version{}
	}
	return version{epoch: call.Flags, boot: call.Boot, cas: call.CAS}
}

// poll learns any hints that are new.
func (j *journal) poll() error {
	g := j.holder.fleet.groups.Group()
	defer g.Release()
	asked := clock.Now()
	return j.catchUp(j.holder.ask(g, &journalVersion), asked)
}

// catchUp learns any hints that are new, given the answer to journalVersion.
func (j *journal) catchUp(answer *pipe.Call, asked time.Duration) error {
	if answer.Err != nil {
		return answer.Err
	}
	current, answered := versionOf(answer), clock.Now()
	j.mu.Lock()
	known := current == j.seen && (current != version{} || len(j.pins) == 0)
	j.mu.Unlock()
	if known {
		return nil
	}

	wasUsable := j.holder.usable()
	j.reading <- struct{}{}
	defer func() { <-j.reading }()
	switch {
	case j.fetchedAt > answered: // while we waited, another caller did the work
		return nil
	case wasUsable && !j.holder.usable():
		return j.holder.downError()
	case current == version{} && asked > j.fetchedAt:
		j.learn(current, hint.Journal{}, asked)
		return nil
	}
	g := j.holder.fleet.groups.Group()
	defer g.Release()
	asked = clock.Now()
	call := j.holder.ask(g, &journalContent)
	if call.Err != nil {
		return call.Err
	}
	content, damage := hint.Parse(call.Value)
	if trim := j.learn(versionOf(call), content, asked); (trim || damage != nil && call.OK()) && !j.holder.fleet.options.ReadOnly {
		j.outbox.post(j, nil)
	}
	return nil
}

// learn takes in the content as it was at or after the instant asked. It
// reports whether there are delivered hints to trim. It needs j.reading.
func (j *journal) learn(v version, content hint.Journal, asked time.Duration) (trim bool) {
	f := j.holder.fleet
	l := f.layout.Load()
	j.mu.Lock()
	defer j.mu.Unlock()
	if v.epoch != j.seen.epoch {
		j.last = 0
		clear(j.delivered)
	}
	present := map[*server]bool{}
	for i := range content.Records {
		r := &content.Records[i]
		subject := l.byHash[r.Server]
		if r.Ordinal <= j.delivered[r.Server] {
			trim = true
			continue
		} else if subject == nil {
			continue
		}
		_, pinned := j.pins[subject.server]
		if first, ok := present[subject.server]; !ok {
			present[subject.server] = !pinned
			j.pin(subject.server, pin{v.epoch, asked})
		} else {
			pinned = !first
		}
		// A table that this journal was not holding may have forgotten older records.
		if (r.Ordinal > j.last || !pinned) && r.Writer != f.writer {
			subject.hints.Learn(r)
		}
	}
	for subject, p := range j.pins {
		if _, ok := present[subject]; !ok && p.at < asked {
			delete(j.pins, subject)
			subject.hints.Release(p.epoch != v.epoch && !j.emptied(subject, p))
		}
	}
	j.seen, j.fetchedAt, j.last = v, asked, content.Last
	return trim
}

// emptied reports whether subject is the holder itself, and has restarted empty
// since p. Its hints about itself have then gone with the items that they were about.
func (j *journal) emptied(subject *server, p pin) bool {
	return subject == j.holder && subject.emptyAt.Load() > int64(p.at)
}

// pin makes the journal hold the table of subject. It needs j.mu.
func (j *journal) pin(subject *server, p pin) {
	old, pinned := j.pins[subject]
	if pinned && old.at > p.at {
		return
	}
	j.pins[subject] = p
	subject.hints.Hold()
	if pinned {
		subject.hints.Release(old.epoch != p.epoch)
	}
}

// abandon gives up on a holder that cannot be reached. Its hints become
// orphans, and are published elsewhere; except those about itself, which
// nobody can read it without seeing.
func (j *journal) abandon() {
	j.mu.Lock()
	defer j.mu.Unlock()
	for subject := range j.pins {
		if subject != j.holder {
			delete(j.pins, subject)
			subject.hints.Release(true)
			j.seen.cas = 0
		}
	}
}

// reread makes the next poll fetch the journal, even if it is unchanged.
func (j *journal) reread() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.seen.cas = 0
}

// A position is how far a journal had been learnt at some instant.
type position struct {
	journal *journal
	epoch   uint32
	ordinal uint64
}

// position reports false if the journal has no hints about subject.
func (j *journal) position(subject *server) (position, bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	_, pinned := j.pins[subject]
	return position{j, j.seen.epoch, j.last}, pinned
}

// markDelivered notes that the hints about subject up to p may be trimmed.
func (p position) markDelivered(subject *server) {
	j := p.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.seen.epoch == p.epoch {
		j.delivered[subject.hash] = p.ordinal
	}
	j.seen.cas = 0
}

// trimmable returns the delivered ordinals, if they are of this epoch.
func (j *journal) trimmable(epoch uint32) map[uint64]uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.seen.epoch != epoch {
		return nil
	}
	return maps.Clone(j.delivered)
}
