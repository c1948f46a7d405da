package highread

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/model"
)

// Copy is what one server has for a key.
type Copy struct {
	Server ServerID
	// Found is whether it has the key, and Item what it has.
	Found bool
	Item  Item
	// Hinted is set if the copy is known to have missed a write, and is not read.
	Hinted bool
	// Err is why the server could not be asked.
	Err error
}

// Inspect reads every copy of key, in the order in which they lead it. It
// repairs nothing. The copies agree if all that answered and are not hinted have
// the same value, flags and TTL, or none has the key.
func (c *Client) Inspect(ctx context.Context, key string) (copies []Copy, agree bool, err error) {
	stored, err := c.locate(key)
	if err == nil {
		err = c.fleet.Ready(ctx)
	}
	var found []model.Copy
	if err == nil {
		found, err = c.fleet.Inspect(ctx, stored)
	}
	if err != nil {
		return nil, false, c.wrap("Inspect", err)
	}
	for _, f := range found {
		one := Copy{Server: f.Server, Found: f.Found && f.Item.IsValue(), Hinted: f.Hinted, Err: withText(f.Err)}
		if one.Found {
			one.Item = publicItem(&f.Item)
			one.Item.Size = len(one.Item.Value)
		}
		copies = append(copies, one)
	}
	verdict := model.Judge(found)
	return copies, verdict.Agree(), nil
}

// Finding is what Warm or Check found for one key.
type Finding struct {
	// Key is the key as stored, without the namespace. For a key that memcached
	// could not take, that is its digest.
	Key string
	// Missing and Differing list the copies that lacked the key, or differed
	// from the first copy that had it.
	Missing, Differing []ServerID
	// Repaired is whether they were then repaired.
	Repaired bool
}

// Report counts the keys of a Warm or Check.
type Report struct {
	// Keys were looked at. Of those, Missing lacked a copy, Differing had one
	// that differed, and Repaired were repaired.
	Keys, Missing, Differing, Repaired int
	// Skipped counts the items of the namespace that were left alone: those on a
	// server where this client does not place them, as other software and earlier
	// lists leave them, and those of a longer namespace that begins with this one.
	Skipped int
}

// Warm copies the namespace's keys from one cluster into every copy that lacks
// them, with their flags and remaining TTL. It is safe under traffic: a write or
// delete that races with it wins. It streams, and can be stopped and run again.
//
// Every server must be up, and those of from must allow listing their keys. It
// first waits for any cleaning that a change of servers has set off, and fails
// if that is held up because other clients still use the old list.
func (c *Client) Warm(ctx context.Context, from Cluster, options ...Option) (Report, error) {
	s, err := parse(warmCalls, options)
	if err = cmp.Or(err, checkCluster(from)); err != nil {
		return Report{}, c.wrap("Warm", err)
	}
	c.roster.mu.Lock()
	use, size := c.roster.types[from], len(c.roster.servers[from])
	c.roster.mu.Unlock()
	if size == 0 || use == ClusterOff || use == ClusterWriteOnly {
		return Report{}, c.wrap("Warm", fmt.Errorf("%s is empty, off or write-only, and cannot be read from", from))
	}
	report, err := c.sweep(ctx, from, model.Fill, s)
	return report, c.wrap("Warm", err)
}

// Check compares the copies of every key in the namespace, and with Repair
// corrects them. It streams, and is safe under traffic. The servers must allow
// listing their keys. Hinted copies are not read, and so not compared.
//
// Repair needs every server to be up. Without it, Check compares the copies on
// those that are, and returns its report with an ErrUnavailable that names the rest.
func (c *Client) Check(ctx context.Context, options ...Option) (Report, error) {
	s, err := parse(checkCalls, options)
	if err != nil {
		return Report{}, c.wrap("Check", err)
	}
	mode := model.Compare
	if s.repair {
		mode = model.Overwrite
	}
	report, err := c.sweep(ctx, "", mode, s)
	return report, c.wrap("Check", err)
}

func (c *Client) sweep(ctx context.Context, from Cluster, mode model.SweepMode, s *settings) (report Report, err error) {
	if mode == model.Compare {
		err = c.open()
	} else {
		err = c.openForWriting()
	}
	if err != nil {
		return report, err
	}
	var mu sync.Mutex
	err = c.fleet.Sweep(ctx, from, mode, pacer(cmp.Or(s.rate, 20_000)), func(key string, verdict model.Verdict, repaired bool) {
		mu.Lock()
		defer mu.Unlock()
		if verdict.Skipped {
			report.Skipped++
			return
		}
		report.Keys++
		report.Missing += min(len(verdict.Missing), 1)
		report.Differing += min(len(verdict.Differing), 1)
		if repaired {
			report.Repaired++
		}
		if s.onKey != nil {
			s.onKey(Finding{Key: key, Missing: verdict.Missing, Differing: verdict.Differing, Repaired: repaired})
		}
	})
	return report, err
}

// pacer limits a sweep to a number of keys per second. Passing over a key that
// another server has listed already still asks every copy, so it is limited
// too, at a fraction of the cost.
func pacer(perSecond int) func(ctx context.Context, passed bool) error {
	const passesPerKey = 4
	limiter := rate.NewLimiter(rate.Limit(perSecond)*passesPerKey, (perSecond/20+1)*passesPerKey)
	return func(ctx context.Context, passed bool) error {
		cost := passesPerKey
		if passed {
			cost = 1
		}
		now := time.Now()
		if delay := limiter.ReserveN(now, cost).DelayFrom(now); delay > 0 {
			return clock.Sleep(ctx, delay)
		}
		return nil
	}
}
