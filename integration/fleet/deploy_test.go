//go:build go1.25

package fleet_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// traffic reads and writes through processes, and judges every read. A key's
// value is its version, and any process may write the next.
type traffic struct {
	t        *testing.T
	began    time.Time
	keys     []string
	versions []version

	reads, hits, writes, stale, errors atomic.Int64
}

type version struct {
	writing sync.Mutex   // so that versions reach the cache in order
	acked   atomic.Int64 // the last whose write has returned
}

// hotKeys are written often, so that a stale copy is soon read. The rest are
// never written again, so that losing them shows.
const hotKeys = 12

func (tr *traffic) call(p *process) {
	switch rand.IntN(6) {
	case 0:
		tr.write(p, rand.IntN(hotKeys))
	case 1, 2:
		tr.read(p, rand.IntN(len(tr.keys)))
	default:
		tr.read(p, rand.IntN(hotKeys))
	}
}

func (tr *traffic) write(p *process, i int) {
	version := &tr.versions[i]
	version.writing.Lock()
	defer version.writing.Unlock()
	next := version.acked.Load() + 1
	tr.writes.Add(1)
	if _, err := p.try(request{Op: "set", Keys: []string{tr.keys[i]}, Value: strconv.AppendInt(nil, next, 10)}); err != nil {
		tr.problem(&tr.errors, err)
	} else {
		version.acked.Store(next)
	}
}

func (tr *traffic) read(p *process, i int) {
	key, version := tr.keys[i], &tr.versions[i]
	oldest := version.acked.Load()
	a, err := p.try(request{Op: "get", Keys: []string{key}})
	tr.reads.Add(1)
	if err != nil {
		tr.problem(&tr.errors, err)
	} else if value, hit := a.Found[key]; hit {
		tr.hits.Add(1)
		if got, err := strconv.ParseInt(string(value), 10, 64); err != nil || got < oldest {
			tr.problem(&tr.stale, fmt.Errorf("%s was %q after version %d had been written, %v into the drill", key, value, oldest, time.Since(tr.began)))
		}
	}
}

func (tr *traffic) problem(count *atomic.Int64, err error) {
	if count.Add(1) <= 5 {
		tr.t.Error(err)
	}
}

func TestANewListIsAnOrdinaryDeploy(t *testing.T) {
	t.Parallel()
	changes := map[string]change{"replace a server": replaceOne}
	if *full {
		changes["add a server"], changes["remove a server"], changes["reweight a server"] = addOne, removeOne, reweightOne
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			deploy(newRig(t, highreadtest.RealIfInstalled(), highreadtest.Servers(3, 3)), change)
		})
	}
}

// deploy restarts 20 processes one by one, under traffic, with a new list.
func deploy(r *rig, change change) {
	const processes, keys, readsPerStep = 20, 400, 80
	tr := &traffic{t: r.t, began: time.Now(), keys: named("key", keys), versions: make([]version, keys)}
	r.store(tr.keys, "0")
	start := func(config highread.Config) (stop func()) {
		p := r.launch(current, config)
		// It writes at once, before the others can have heard of its list.
		for i := range hotKeys {
			tr.write(p, i)
		}
		stopCalls := r.repeat(50*time.Millisecond, func() { tr.call(p) })
		return func() {
			stopCalls()
			require.NoError(r.t, p.exit())
		}
	}
	serve := func(reads int64) {
		enough := tr.reads.Load() + reads
		r.until("the processes have served some reads", func() bool { return tr.reads.Load() >= enough })
	}
	stops := make([]func(), processes)
	for i := range stops {
		stops[i] = start(r.Config())
	}
	serve(readsPerStep)
	r.t.Logf("the deploy begins %v into the drill", time.Since(tr.began))

	next := r.Config()
	change(&next, r.AddServer().Addr())
	for i, stop := range stops {
		stop()
		stops[i] = start(next)
		serve(readsPerStep)
	}
	watcher := r.NewClient(func(c *highread.Config) { c.Alpha, c.Beta, c.ReadOnly = next.Alpha, next.Beta, true })
	r.until("only the new list is left", func() bool { return settled(watcher) && !seesOtherLists(watcher) })
	serve(5 * readsPerStep)
	for _, stop := range stops {
		stop()
	}
	r.t.Logf("%d reads, %d hits, %d writes, %d stale, %d errors", tr.reads.Load(), tr.hits.Load(), tr.writes.Load(), tr.stale.Load(), tr.errors.Load())
	require.Greater(r.t, tr.hits.Load()*100, tr.reads.Load()*99)
}
