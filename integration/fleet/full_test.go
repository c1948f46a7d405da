//go:build go1.25

package fleet_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/keys"
)

var small = highreadtest.Args("-m", "16")

var neighbourKeys atomic.Int64

// churn has another program store about so many bytes, in items whose key and
// value come to size. It reads each twice, so they displace even items in use.
func churn(s *server, size, bytes int) {
	const keyLength = 12
	value := strings.Repeat("x", max(size-keyLength, 0))
	var text strings.Builder
	for range bytes/(size+60) + 1 {
		fmt.Fprintf(&text, "ms n%011[1]d %[2]d q\r\n%[3]s\r\nmg n%011[1]d s\r\nmg n%011[1]d s\r\n", neighbourKeys.Add(1), len(value), value)
	}
	s.Command(text.String())
}

// fill gives a neighbour all the memory that a small server has left.
func fill(s *server) { churn(s, 200_000, 18<<20) }

// evict churns an item's slab class until the item is gone.
func (r *rig) evict(s *server, storedKey string) {
	r.t.Helper()
	for round := 0; ; round++ {
		value, found := s.Peek(storedKey)
		if !found {
			return
		}
		require.Less(r.t, round, 400, "%s was never evicted", storedKey)
		churn(s, len(storedKey)+len(value)+round%2*4, 128<<10) // flags, if it has any, take four bytes
	}
}

func TestEvictedJournalsBringNoOldValueBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name       string
		speed      speed
		outage     outage
		exits      bool
		everything bool // and not only the journals
	}{
		{"the writer is cut off and idle", quick, cut, false, false},
		{"the writer is cut off and exits", slow, cut, true, false},
		{"the server is frozen and the writer idle", slow, frozen, false, false},
		{"the server is frozen and the writer exits", slow, frozen, true, false},
		{"the statuses and new values go too", slow, cut, true, true},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			written, s, writer := named("key", 100), r.Alpha()[0], r.NewClient()
			r.set(writer, written, "old")
			end := c.outage(s, writer)
			r.set(writer, written, "new")
			readers := []*client{r.NewClient()}
			if c.exits {
				require.NoError(r.t, writer.Close())
			} else {
				readers = append(readers, writer)
				time.Sleep(3 * time.Second) // it stops polling
			}
			for _, other := range r.others(s) {
				fill(other)
				r.evict(other, namespace+keys.Journal)
				if c.everything {
					r.evict(other, namespace+keys.Status)
					r.evict(other, namespace+written[99])
				}
			}
			end()
			r.requireOldOn(s, namespace+written[99])
			r.neverOld(written, readers...)
			if !c.everything {
				require.Equal(r.t, len(written), r.count(readers[0], written, "new"))
			}
		}, small)
	}
}

func TestRestartsInTurnBringNoDeletedKeyBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name             string
		speed            speed
		outage           outage
		exits            bool
		bystander, brief bool
	}{
		{name: "the writer is cut off and idle", speed: quick, outage: cut},
		{name: "the writer is cut off and exits", speed: slow, outage: cut, exits: true},
		{name: "the server is frozen and the writer idle", speed: slow, outage: frozen},
		{name: "the server is frozen and the writer exits", speed: slow, outage: frozen, exits: true},
		{name: "a bystander stays", speed: slow, outage: frozen, exits: true, bystander: true},
		{name: "clients come and go", speed: slow, outage: cut, exits: true, brief: true},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			deleted, s, writer := named("key", 100), r.Alpha()[0], r.NewClient()
			r.set(writer, deleted, "old")
			readers := []*client{r.NewClient()}
			if c.bystander {
				readers = append(readers, r.bystander())
			}
			end := c.outage(s, writer)
			require.NoError(r.t, writer.DeleteMulti(ctx, deleted))
			if c.exits {
				require.NoError(r.t, writer.Close())
			} else {
				readers = append(readers, writer)
			}
			for _, other := range r.others(s) {
				time.Sleep(2 * time.Second)
				other.Restart()
				if c.brief {
					job := r.NewClient()
					job.Cut(s)
					r.set(job, []string{"unrelated"}, "new")
					require.NoError(r.t, job.Close())
				}
			}
			end()
			r.neverOld(deleted, readers...)
		})
	}
}

func TestAJobsDeletesOutlastChurnOfTheJournalsSlabClass(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name      string
		speed     speed
		bystander bool
	}{
		{"alone", quick, false},
		{"with a bystander", slow, true},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			const journalSize = 27_000 // for these keys
			s := r.Alpha()[0]
			var readers []*client
			if c.bystander {
				readers = append(readers, r.bystander())
			}
			deleted := named("key", 1000)
			r.store(deleted, "old") // while their slab class can still get memory
			for _, other := range r.others(s) {
				fill(other)
			}
			for range sized(10, 1) {
				r.store(deleted, "old")
				turnOver := func() {
					for _, other := range r.others(s) {
						churn(other, journalSize, 2<<20)
					}
				}
				stop, job := r.repeat(200*time.Millisecond, turnOver), r.NewClient()
				job.Cut(s)
				require.NoError(r.t, job.DeleteMulti(ctx, deleted))
				require.NoError(r.t, job.Close())
				stop()
				turnOver()
				reader := r.NewClient()
				if c.bystander {
					time.Sleep(othersLearnWithin)
				}
				r.neverOld(deleted, append(readers, reader)...)
				require.NoError(r.t, reader.Close())
			}
		}, small)
	}
}

func TestTheClusterThatIsNotPreferredKeepsTheHotKeys(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name   string
		prefer highread.Cluster
		batch  bool
	}{
		{"Get, from alpha", highread.Alpha, false},
		{"GetMulti, from beta", highread.Beta, true},
	} {
		run(t, c.name, slow, func(r *rig) {
			// Writes turn the caches over in about 20 s, and each hot key is read every two.
			const rounds, writesPerRound = 20, 180
			value, hot := strings.Repeat("v", 8000), named("hot", 1000)
			reader := r.NewClient(func(config *highread.Config) { config.Prefer = c.prefer })
			r.set(reader, hot, value)
			pace := time.Tick(2 * time.Second)
			for round := range rounds {
				if c.batch {
					r.count(reader, hot, value)
				} else {
					for _, key := range hot {
						_, _ = reader.Get(ctx, key)
					}
				}
				r.set(reader, named(fmt.Sprint("cold", round, ":"), writesPerRound), value)
				<-pace
			}
			for _, s := range r.Servers() {
				require.NotZero(r.t, s.Stat("evictions"), "the caches should be full")
			}
			for _, s := range map[highread.Cluster][]*server{highread.Alpha: r.Alpha(), highread.Beta: r.Beta()}[c.prefer] {
				s.Kill()
			}
			hits := r.count(reader, hot, value)
			r.t.Logf("%d of %d hot keys hit", hits, len(hot))
			require.Greater(r.t, hits, 950)
		}, small)
	}
}
