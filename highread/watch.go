package highread

import (
	"context"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/random"
)

const (
	// patience is how many loads a caller waits for before it loads without a
	// lease. The second lets one caller make up for a failure, in place of all.
	patience = 2

	watchExpiry meta.Expiry = 30
)

// A watch tells a client that waits for a lease when a load ends. The lease
// cannot: the next holder takes it between two looks, and that changes its token
// no more than a renewal does. So those who wait keep a marker beside the key,
// and every holder removes it as it finishes.
type watch struct {
	begun bool
	token model.Token
}

func watchKey(key keys.Key) keys.Key { return key.Lease().Lease() }

// look reports whether a load has ended since the last look. So that no wait is
// endless, it also says so if it cannot tell.
func (w *watch) look(c *Client, key keys.Key, holder model.Token) (ended bool) {
	if holder == (model.Token{}) {
		*w = watch{}
		return true
	}
	token, err := c.fleetOf(key, holder).Watch(watchKey(key), holder, watchExpiry)
	ended = err != nil || w.begun && token != w.token
	*w = watch{begun: err == nil, token: token}
	return ended
}

func (c *Client) endWatch(key keys.Key, lease model.Token) {
	_ = c.fleetOf(key, lease).EndWatch(watchKey(key), lease) // failing that, some wait for one more load
}

// poller spaces the looks of a client that waits for others' loads. A pause is
// about a tenth of the wait so far, and longer if there are many keys to look at.
type poller struct{ pause time.Duration }

func (p *poller) wait(ctx context.Context, keys int) error {
	const perKey = 100 * time.Microsecond
	p.pause = min(max(p.pause*11/10, 2*time.Millisecond), 100*time.Millisecond)
	pause := max(p.pause, time.Duration(keys)*perKey)
	return clock.Sleep(ctx, pause/2+random.N(pause/2))
}
