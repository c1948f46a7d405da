package highread

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica"
)

// gutter is the spare servers, run as a fleet of their own.
type gutter struct {
	fleet *replica.Fleet
	ttl   time.Duration
	// holdsUntil is when the last value that this client may have seen there expires.
	holdsUntil atomic.Int64
}

func newGutter(options model.Options, spares []model.Member, ttl time.Duration) *gutter {
	options.MinCopies, options.Prefer = 1, ""
	g := &gutter{fleet: replica.New(options), ttl: min(ttl, 24*time.Hour)}
	g.fleet.SetMembers(spares)
	return g
}

// divert reports whether a call that failed with err should go to the gutter.
func (c *Client) divert(key keys.Key, err error) bool {
	if c.gutter == nil || !errors.Is(err, ErrUnavailable) || c.fleet.Reachable(key) {
		return false
	}
	c.gutter.holdsUntil.Store(int64(clock.Now() + c.gutter.ttl + 2*time.Second))
	return true
}

// capped returns the edit with no more than the gutter's TTL.
func (g *gutter) capped(edit model.Edit) model.Edit {
	if limit := meta.ExpiryIn(g.ttl); edit.Expiry == 0 || edit.Expiry > limit {
		edit.Expiry = limit
	}
	return edit
}

// A gutterJob is a job that may go to the gutter when its key's copies are all down.
type gutterJob interface {
	job
	suitsGutter() bool
	runInGutter(g *gutter, main *replica.Fleet) (model.Outcome, error)
}

// run does a job that could reach none of its key's copies.
func (g *gutter) run(j gutterJob, main *replica.Fleet) (model.Outcome, error) {
	if err := g.fleet.Ready(j.base().ctx); err != nil {
		return model.Outcome{}, err
	}
	return j.runInGutter(g, main)
}

func (j *leadJob) suitsGutter() bool { return j.gutter }

func (j *leadJob) runInGutter(g *gutter, _ *replica.Fleet) (model.Outcome, error) {
	return j.runOn(g.fleet)
}

func (j *changeJob) suitsGutter() bool { return j.gutter }

func (j *changeJob) runInGutter(g *gutter, _ *replica.Fleet) (model.Outcome, error) {
	change := j.change
	change.Decide = func(current model.Item) (model.Edit, error) {
		edit, err := j.change.Decide(current)
		return g.capped(edit), err
	}
	return g.fleet.Modify(j.ctx, j.key, &change)
}

func (*setJob) suitsGutter() bool { return true }

func (j *setJob) runInGutter(g *gutter, main *replica.Fleet) (model.Outcome, error) {
	// The copies must not serve what they have when they return. One that has
	// returned already is being read, so the write belongs there after all.
	if !main.Bypass(j.key) {
		defer g.forget(j.key)
		return j.runOn(main)
	}
	edit := g.capped(j.edit)
	return g.fleet.Set(j.key, &edit)
}

// inUse reports whether there is a gutter, and it may hold values that this client has seen.
func (g *gutter) inUse() bool { return g != nil && int64(clock.Now()) <= g.holdsUntil.Load() }

// forget removes what a write to the copies has outdated, in case they all fail
// again before it expires.
func (g *gutter) forget(key keys.Key) {
	if !g.inUse() {
		return
	}
	if _, err := g.fleet.Set(key, &model.Deletion); err != nil {
		g.fleet.Bypass(key)
	}
}

// readMulti reads from the keys' copies, and from the gutter where they are all down.
func (c *Client) readMulti(ctx context.Context, userKeys []string, want meta.Want, found model.Found, failed func(int, error)) error {
	if c.gutter == nil {
		return c.fleet.ReadItems(ctx, userKeys, want, found, failed)
	}
	var diverted []string
	var indexes []int
	err := c.fleet.ReadItems(ctx, userKeys, want, found, func(i int, err error) {
		if key, mapErr := c.keys.Map(userKeys[i]); mapErr == nil && c.divert(key, err) {
			diverted, indexes = append(diverted, userKeys[i]), append(indexes, i)
		} else {
			failed(i, err)
		}
	})
	if err != nil || len(diverted) == 0 {
		return err
	}
	return c.gutter.fleet.ReadItems(ctx, diverted, want,
		func(i int, flags uint32, value []byte, token model.Token) { found(indexes[i], flags, value, token) },
		func(i int, err error) { failed(indexes[i], err) })
}
