package gomemcache_test

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

const (
	workerEnv = "HIGHREAD_DRILL_WORKER"
	processes = 3
	callers   = 2 // in each process
	drillKeys = 30 * processes * callers
	calls     = 50 // by each caller, in each step
)

// TestDrill takes three processes through the move, one process at a time and
// under traffic, starting from a cache that only gomemcache has filled.
func TestDrill(t *testing.T) {
	t.Parallel()
	r := newRig(t, highreadtest.RealIfInstalled())
	spec := workerSpec{
		Old: addresses(r.old), Alpha: addresses(r.fleet.Alpha()), Beta: addresses(r.fleet.Beta()),
		Ledger: filepath.Join(t.TempDir(), "ledger"),
	}
	require.NoError(t, os.WriteFile(spec.Ledger, make([]byte, drillKeys*entrySize), 0o600))
	old := r.plain()
	for key := range drillKeys {
		set(t, old, strconv.Itoa(key), "0")
	}
	var workers [processes]*workerProcess
	for i := range workers {
		spec.Number = i
		workers[i] = startWorker(t, spec)
	}

	move := func(to int) (sum tally) {
		for _, w := range workers {
			w.stage = stages[to]
			for _, w := range workers {
				require.NoError(t, w.orders.Encode(w.stage))
			}
			for _, w := range workers {
				var step tally
				require.NoError(t, w.tallies.Decode(&step))
				sum.add(step)
			}
		}
		t.Logf("to %-10s %5.1f%% hits, %+v", stages[to], 100*sum.hitRate(), sum)
		assert.Zero(t, sum.Stale, "stale reads on the way to %s", stages[to])
		return sum
	}
	for _, to := range []int{1, 0, 1, 2, 1, 2, 3, 2, 3} { // each step is rolled back once
		assert.Greater(t, move(to).hitRate(), 0.95, "on the way to %s", stages[to])
	}
	// Old lacks what was written at NewOnly, so going all the way back costs hits.
	for _, to := range []int{2, 1, 0, 1, 2} {
		move(to)
	}
}

type workerSpec struct {
	Number           int
	Old, Alpha, Beta []string
	Ledger           string
}

type tally struct{ Reads, Hits, Stale, Writes, Deletes int }

func (t *tally) add(u tally) {
	*t = tally{t.Reads + u.Reads, t.Hits + u.Hits, t.Stale + u.Stale, t.Writes + u.Writes, t.Deletes + u.Deletes}
}

func (t tally) hitRate() float64 { return float64(t.Hits) / float64(t.Reads) }

type workerProcess struct {
	stage   gomemcache.Stage
	orders  *json.Encoder
	tallies *json.Decoder
}

// startWorker runs this test binary again. The process ends when its input does.
func startWorker(t *testing.T, spec workerSpec) *workerProcess {
	text, err := json.Marshal(spec)
	require.NoError(t, err)
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), workerEnv+"="+string(text), "GORACE=atexit_sleep_ms=0"), os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = in.Close()
		assert.NoError(t, cmd.Wait())
	})
	return &workerProcess{gomemcache.OldOnly, json.NewEncoder(in), json.NewDecoder(out)}
}

// runWorker makes a round of calls for each stage that it is sent, and enters the stage meanwhile.
func runWorker(text string) error {
	var spec workerSpec
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		return err
	}
	client, err := highread.New(highread.Config{Alpha: spec.Alpha, Beta: spec.Beta, Timeout: patience})
	if err != nil {
		return err
	}
	defer client.Close()
	m, err := gomemcache.NewMigration(gomemcache.MigrationConfig{
		Old: oldClient(spec.Old), OldServers: selector(spec.Old), New: client, Stage: gomemcache.OldOnly,
	})
	if err != nil {
		return err
	}
	file, err := os.OpenFile(spec.Ledger, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	var all [callers]caller
	for i := range all {
		number := spec.Number*callers + i
		all[i] = caller{cache: m, ledger: ledger{file}, number: number, random: rand.New(rand.NewPCG(1, uint64(number))), deleted: -1}
	}
	for orders := json.NewDecoder(os.Stdin); ; {
		var stage gomemcache.Stage
		if err := orders.Decode(&stage); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		var round errgroup.Group
		for i := range all {
			round.Go(all[i].run)
		}
		round.Go(func() error { return m.SetStage(stage) })
		if err := round.Wait(); err != nil {
			return err
		}
		var sum tally
		for i := range all {
			sum.add(all[i].tally)
		}
		if err := json.NewEncoder(os.Stdout).Encode(sum); err != nil {
			return err
		}
	}
}

// ledger is a file that says, for each key, the least version that a read may
// return. An entry holds it twice, so that a reader can tell one that is half written.
type ledger struct{ file *os.File }

const entrySize = 8

func (l ledger) floor(key int) (uint32, error) {
	for {
		var entry [entrySize]byte
		if _, err := l.file.ReadAt(entry[:], int64(key*entrySize)); err != nil {
			return 0, err
		} else if version := binary.BigEndian.Uint32(entry[:]); version == binary.BigEndian.Uint32(entry[4:]) {
			return version, nil
		}
	}
}

func (l ledger) raise(key int, version uint32) error {
	_, err := l.file.WriteAt(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, version), version), int64(key*entrySize))
	return err
}

// A caller reads every key, and is the only writer of some.
type caller struct {
	cache   gomemcache.Cache
	ledger  ledger
	number  int
	random  *rand.Rand
	deleted int // a key that its next write stores again, or -1
	tally   tally
}

func (c *caller) run() (err error) {
	c.tally = tally{}
	for i := 0; i < calls && err == nil; i++ {
		if c.random.IntN(10) == 0 {
			err = c.write()
		} else {
			err = c.read()
		}
	}
	return err
}

func (c *caller) write() error {
	const writers = processes * callers
	key, deletes := c.deleted, false
	if c.deleted = -1; key < 0 {
		key, deletes = c.random.IntN(drillKeys/writers)*writers+c.number, c.random.IntN(2) == 0
	}
	version, err := c.ledger.floor(key)
	if err != nil {
		return err
	}
	if version++; deletes {
		c.deleted = key
		c.tally.Deletes++
		err = c.cache.Delete(strconv.Itoa(key))
	} else {
		c.tally.Writes++
		err = c.cache.Set(item(strconv.Itoa(key), fmt.Sprint(version)))
	}
	if err != nil && !errors.Is(err, memcache.ErrCacheMiss) {
		return err
	}
	return c.ledger.raise(key, version)
}

// read is a Get, or a GetMulti of up to three keys.
func (c *caller) read() (err error) {
	floors := map[string]uint32{}
	var keys []string
	for _, key := range c.random.Perm(drillKeys)[:1+c.random.IntN(3)] {
		keys = append(keys, strconv.Itoa(key))
		if floors[strconv.Itoa(key)], err = c.ledger.floor(key); err != nil {
			return err
		}
	}
	items := map[string]*memcache.Item{}
	if len(keys) > 1 {
		items, err = c.cache.GetMulti(keys)
	} else if it, getErr := c.cache.Get(keys[0]); !errors.Is(getErr, memcache.ErrCacheMiss) {
		items[keys[0]], err = it, getErr
	}
	if err != nil {
		return err
	}
	c.tally.Reads += len(keys)
	c.tally.Hits += len(items)
	for key, it := range items {
		if version, err := strconv.ParseUint(string(it.Value), 10, 32); err != nil {
			return err
		} else if uint32(version) < floors[key] {
			c.tally.Stale++
		}
	}
	return nil
}
