package highread

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

// A stray is a key on a server where placement does not put it, as another
// client's hashing leaves most keys. No read finds it, so a fallback cluster full
// of them looks merely cold. To say so, the client looks for a few of the keys
// that it misses on the rest of that cluster.
type strays struct {
	searchesLeft atomic.Int32
	nextSearch   atomic.Int64
}

const (
	straySearches = 16 // after each change of servers
	strayPause    = time.Second
)

// watch begins or ends the searches. A cluster of two has every key on both servers.
func (s *strays) watch(members []model.Member) {
	s.searchesLeft.Store(0)
	if slices.ContainsFunc(members, func(m model.Member) bool { return m.Role == model.Fallback && m.ID.Number > 2 }) {
		s.searchesLeft.Store(straySearches)
	}
}

func (s *strays) watching() bool { return s.searchesLeft.Load() > 0 }

// reviewMiss may search for key, in the background.
func (c *Client) reviewMiss(key keys.Key) {
	s := &c.strays
	if !s.watching() {
		return
	}
	now, due := clock.Now(), s.nextSearch.Load()
	if int64(now) >= due && s.nextSearch.CompareAndSwap(due, int64(now+strayPause)) && s.searchesLeft.Add(-1) >= 0 {
		go c.searchForStray(c.closing, key)
	}
}

// reviewMisses is reviewMiss for the first of some keys that was not found.
func (c *Client) reviewMisses(userKeys []string, found func(key string) bool) {
	if !c.strays.watching() {
		return
	}
	if i := slices.IndexFunc(userKeys, func(key string) bool { return !found(key) }); i >= 0 {
		if key, err := c.keys.Map(userKeys[i]); err == nil {
			c.reviewMiss(key)
		}
	}
}

func (c *Client) searchForStray(ctx context.Context, key keys.Key) {
	skip, err := c.fleet.Locate(key)
	if err != nil {
		return
	}
	for _, status := range c.fleet.Status() {
		if !status.Up {
			skip = append(skip, status.Server)
		}
	}
	c.roster.mu.Lock()
	members := c.roster.members(Alpha, Beta)
	c.roster.mu.Unlock()
	for _, m := range members {
		if m.Role != model.Fallback || slices.Contains(skip, m.ID) {
			continue
		}
		reply, _ := c.fleet.Raw(ctx, m, "mg "+c.keys.Namespace+key.Name+" u") // a failure finds nothing
		if bytes.HasPrefix(reply, []byte("HD")) {
			c.strays.searchesLeft.Store(0)
			c.warnOnce("a fallback cluster holds keys on servers where highread does not place them, and reads skip those keys: "+
				"another client or another server list put them there. To move from gomemcache, use package highread/gomemcache",
				"cluster", string(m.ID.Cluster))
			return
		}
	}
}
