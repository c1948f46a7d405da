package settle

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

const (
	// firstPart is about how many keys are compared before progress is first stored. Each
	// part takes twice as many, so a client that lives for a moment gets something done,
	// and one that stays reads the keys only a few times.
	firstPart = 1024
	// A part grows to largestPart keys, or further if there would be more than mostParts.
	largestPart, mostParts = 128 << 10, 64
	// mostBusy is how many keys of a part may be left to the next round.
	mostBusy = 256
)

var errWaiting = errors.New("some of its keys cannot be compared, because their other copies are down or doubted too")

// A comparison settles the doubted keys of a listing, or of some backlogs.
type comparison struct {
	*turn
	listed *spool.Spool
	doubt  func(keys.Key) hint.Doubt
	digest uint64 // the same for clients that would compare the same keys
	settle func(context.Context, []Doubted) (waiting []string, err error)
	// distinct is given each key once, if the keys may repeat. Otherwise it is nil.
	distinct *spool.Spool
}

// run carries on from where the round has come.
func (c *comparison) run() (waiting error) {
	slicesFor := func(keys int) int { return max(status.Slices*keys/max(c.listed.Len(), keys), 1) }
	from, step, largest := 0, slicesFor(firstPart), max(slicesFor(largestPart), status.Slices/mostParts)
	if round := c.read(); round.Sweep == c.digest {
		from = int(round.Walked)
	}
	for ; from < status.Slices; from, step = from+step, min(2*step, largest) {
		to := min(from+step, status.Slices)
		err := c.part(from, to)
		if errors.Is(err, errWaiting) {
			waiting = err
		} else if err != nil {
			return err
		}
		if waiting == nil {
			if err := c.save(func(r *status.Round) { r.Walked, r.Sweep = uint16(to), c.digest }); err != nil {
				return err
			}
		}
	}
	return waiting
}

// part compares the doubted keys in some slices, a few batches at a time.
func (c *comparison) part(from, to int) error {
	const batchSize, workers = 256, 2
	group, ctx := errgroup.WithContext(c.ctx)
	group.SetLimit(workers)
	var (
		batch []Doubted
		seen  = map[uint64]bool{}
		mu    sync.Mutex
		left  []string
	)
	send := func() {
		doubted := batch
		batch = nil
		group.Go(func() error {
			waiting, err := c.settle(ctx, doubted)
			mu.Lock()
			defer mu.Unlock()
			if len(left) <= mostBusy {
				left = append(left, waiting...)
			}
			return err
		})
	}
	err := c.listed.Replay(func(entries []meta.Entry) error {
		batch = c.doubted(batch, slices.DeleteFunc(entries, func(e meta.Entry) bool {
			slice := int(status.Slice(e.Key))
			return slice < from || slice >= to || c.repeats(e, seen)
		}), c.doubt)
		if len(batch) >= batchSize {
			send()
		}
		return ctx.Err()
	})
	if err == nil && len(batch) > 0 {
		send()
	}
	if err = cmp.Or(group.Wait(), err); err == nil && !c.leaveToNextRound(left) {
		return errWaiting
	}
	return err
}

// doubted adds to a batch the entries that are this client's keys, and have some doubt.
func (t *turn) doubted(batch []Doubted, entries []meta.Entry, doubt func(keys.Key) hint.Doubt) []Doubted {
	for _, e := range entries {
		if key, ours := t.fleet.Keys.FromName(e.Key); ours {
			if d := doubt(key); d != hint.None {
				batch = append(batch, Doubted{key, d})
			}
		}
	}
	return batch
}

func (c *comparison) repeats(e meta.Entry, seen map[uint64]bool) bool {
	if c.distinct == nil {
		return false
	}
	hash := xxhash.Sum64String(e.Key)
	if seen[hash] {
		return true
	}
	seen[hash] = true
	_ = c.distinct.Add([]meta.Entry{e}) // a key that is left out is repaired when it is read
	return false
}

// leaveToNextRound hints keys that were too busy to compare, and reports whether it has.
// It refuses if there are many, or if one is waiting for a copy that is down.
func (c *comparison) leaveToNextRound(names []string) bool {
	var records []hint.Record
	for _, name := range names {
		key, _ := c.fleet.Keys.FromName(name)
		if copies := c.roster.Locate(key.Hash); copies.Usable() != copies.Every() || len(names) > mostBusy {
			return false
		}
		records = append(records, hint.Record{Key: name, Writer: c.doubt(key).Writer(c.fleet.Writer)})
	}
	return c.recorder.RecordOnCopies(c.roster, c.subject, records)
}
