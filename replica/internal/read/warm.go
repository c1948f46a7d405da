package read

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

const (
	// The other cluster's statistics are read every gaugeEvery at first, and less
	// often, up to slowestGauge, while its items are replaced slowly.
	gaugeEvery   = 125 * time.Millisecond
	slowestGauge = 2 * time.Second
	// A key is marked again when a 1/turnoverParts of the items have been
	// replaced, or after longestPeriod, whichever comes first.
	turnoverParts = 8
	longestPeriod = time.Minute
	// maxUnmarked bounds the keys that wait to be marked. Others are left for their next read.
	maxUnmarked = 4096
)

// warmer keeps a cluster that is not read from evicting the keys that are read
// elsewhere. While that cluster is evicting, each key that is read is now and then
// marked as used on one of its copies there. That moves no value, unless the copy is gone.
type warmer struct {
	gaugeAt  atomic.Int64
	evicting atomic.Bool
	// marked has a bit for each key of this period. Keys that share one change with the salt.
	marked atomic.Pointer[period]

	mu       sync.Mutex
	unmarked []keys.Key
	running  bool

	// These belong to whoever has moved gaugeAt.
	interval time.Duration
	gauged   *server.Server
	stored   int64 // the items that it had ever stored, when the period began
}

type period struct {
	began time.Duration
	salt  uint64
	bits  [1 << 14]atomic.Uint64
}

// first reports whether the key has not been seen in this period.
func (p *period) first(hash uint64) bool {
	n := (hash ^ p.salt) * 0x9e3779b97f4a7c15 >> 44
	word, bit := &p.bits[n/64], uint64(1)<<(n%64)
	return word.Load()&bit == 0 && word.Or(bit)&bit == 0
}

// keepWarm is told of every hit by a client that prefers a cluster.
func (r *Reader) keepWarm(key keys.Key, now time.Duration) {
	w := &r.warmer
	if due := w.gaugeAt.Load(); int64(now) >= due && w.gaugeAt.CompareAndSwap(due, math.MaxInt64) {
		r.env.Spawn(r.gauge)
	}
	if !w.evicting.Load() || !w.marked.Load().first(key.Hash) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.unmarked) < maxUnmarked {
		w.unmarked = append(w.unmarked, keys.Key{Name: strings.Clone(key.Name), Hash: key.Hash})
	}
	w.running = w.running || r.env.Spawn(r.markQueued)
}

// gauge finds out whether the other cluster is evicting, and begins a new period when one is due.
func (r *Reader) gauge() {
	w, l := &r.warmer, r.handoff.Layout()
	w.interval = min(max(2*w.interval, gaugeEvery), slowestGauge)
	defer func() { w.gaugeAt.Store(int64(clock.Now() + w.interval)) }()
	if w.gauged == nil || !w.gauged.Usable() || !l.Has(w.gauged) {
		others := slices.DeleteFunc(slices.Clone(l.Members), func(m *layout.Member) bool { return m.Tier != layout.Other || !m.Usable() })
		if len(others) == 0 {
			return
		}
		w.gauged = others[random.N(len(others))].Server
	}
	stats := w.gauged.Stats()
	number := func(name string) int64 {
		n, _ := strconv.ParseInt(stats[name], 10, 64) // zero stands for unknown
		return n
	}
	stored, now := number("total_items"), clock.Now()
	turnedOver := stored < w.stored || (stored-w.stored)*turnoverParts > number("curr_items")
	if turnedOver {
		w.interval = gaugeEvery
	}
	// A proxy cannot say, and a server that is nearly full will evict before the next look.
	evicting := w.gauged.Info().Proxy || number("evictions") > 0 || 2*number("bytes") > number("limit_maxbytes")
	if current := w.marked.Load(); evicting && (current == nil || turnedOver || now-current.began >= longestPeriod) {
		w.marked.Store(&period{began: now, salt: random.Uint64()})
	}
	if w.evicting.Store(evicting); turnedOver {
		w.stored = stored
	}
}

func (r *Reader) markQueued() {
	w := &r.warmer
	for {
		w.mu.Lock()
		batch := w.unmarked
		w.unmarked, w.running = nil, len(batch) > 0
		w.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		// memcached protects an item only from its second read on.
		r.mark(r.mark(batch))
	}
}

// mark reads each key, without its value, on its first copy in the other cluster.
// It returns those that had never been read there.
func (r *Reader) mark(batch []keys.Key) (unread []keys.Key) {
	l, g := r.handoff.Layout(), r.env.Groups.Group()
	defer g.Release()
	calls := make([]*pipe.Call, len(batch))
	for n, key := range batch {
		copies := l.Locate(key.Hash)
		if i := slices.IndexFunc(copies.All(), func(m *layout.Member) bool { return m.Tier == layout.Other && m.Usable() }); i >= 0 {
			calls[n] = copies.At[i].Link.Send(g, &meta.Request{Key: key.Name, Want: meta.WantFetched})
		}
	}
	g.Wait()
	for n, call := range calls {
		if call != nil && call.Status == meta.NotFound {
			r.repairer.Refill(batch[n])
		} else if call != nil && call.OK() && !call.Fetched {
			unread = append(unread, batch[n])
		}
	}
	return unread
}
