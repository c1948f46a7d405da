//go:build go1.25

package integration_test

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

var small = highreadtest.Args("-m", "2")

var neighbourKeys atomic.Int64

// churn has another program store about total bytes, in items whose key and
// value come to size. It reads each twice, so they displace even items in use.
func churn(s *server, size, total int) {
	const keyLength = 12
	value := strings.Repeat("x", max(size-keyLength, 0))
	var text strings.Builder
	for range total/(size+60) + 1 {
		fmt.Fprintf(&text, "ms n%011[1]d %[2]d q\r\n%[3]s\r\nmg n%011[1]d s\r\nmg n%011[1]d s\r\n", neighbourKeys.Add(1), len(value), value)
	}
	s.Command(text.String())
}

// fill gives a neighbour all the memory that a small server has left.
func fill(s *server) { churn(s, 200_000, 3<<20) }

// evict churns an item's slab class until the item is gone.
func evict(t *testing.T, s *server, storedKey string) {
	t.Helper()
	for round := 0; ; round++ {
		value, found := s.Peek(storedKey)
		if !found {
			return
		}
		require.Less(t, round, 400, "%s was never evicted", storedKey)
		churn(s, len(storedKey)+len(value)+round%2*4, 128<<10) // flags, if it has any, take four bytes
	}
}

func TestEvictedJournalsBringNoOldValueBack(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name       string
		venue      venue
		outage     outage
		exits      bool
		everything bool // and not only the journals
	}{
		{"the writer is cut off and idle", memcached, cut, false, false},
		{"the writer is cut off and exits", virtualUnlessFull, cut, true, false},
		{"the server is frozen and the writer idle", virtualUnlessFull, frozen, false, false},
		{"the server is frozen and the writer exits", virtualUnlessFull, frozen, true, false},
		{"the statuses and new values go too", virtualUnlessFull, cut, true, true},
	} {
		drillCase(t, c.name, c.venue, func(t *testing.T, f *fleet) {
			written, s, writer := named("key", 100), f.Alpha()[0], f.NewClient()
			setAll(t, writer, written, "old")
			end := c.outage(s, writer)
			setAll(t, writer, written, "new")
			readers := []*client{f.NewClient()}
			if c.exits {
				require.NoError(t, writer.Close())
			} else {
				readers = append(readers, writer)
				time.Sleep(3 * time.Second) // it stops polling
			}
			for _, other := range others(f, s) {
				fill(other)
				evict(t, other, namespace+keys.Journal)
				if c.everything {
					evict(t, other, namespace+keys.Status)
					evict(t, other, namespace+written[99])
				}
			}
			end()
			requireOldOn(t, s, namespace+written[99])
			neverOld(t, written, readers...)
			if !c.everything {
				require.Equal(t, len(written), count(t, readers[0], written, "new"))
			}
		}, namespaced, small)
	}
}

func TestAJobsDeletesOutlastChurnOfTheJournalsSlabClass(t *testing.T) {
	t.Parallel()
	for name, watched := range map[string]bool{"alone": false, "with a bystander": true} {
		drillCase(t, name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			const journalSize = 27_000 // for these keys
			s := f.Alpha()[0]
			var readers []*client
			if watched {
				readers = append(readers, bystander(t, f))
			}
			deleted := named("key", 1000)
			store(t, f, deleted, "old") // while their slab class can still get memory
			for _, other := range others(f, s) {
				fill(other)
			}
			for range sized(10, 1) {
				store(t, f, deleted, "old")
				turnOver := func() {
					for _, other := range others(f, s) {
						churn(other, journalSize, 2<<20)
					}
				}
				stop, job := repeat(t, 200*time.Millisecond, turnOver), f.NewClient()
				job.Cut(s)
				require.NoError(t, job.DeleteMulti(ctx, deleted))
				require.NoError(t, job.Close())
				stop()
				turnOver()
				reader := f.NewClient()
				if watched {
					time.Sleep(othersLearnWithin)
				} else {
					for _, other := range others(f, s) {
						evict(t, other, namespace+keys.Journal) // if the churn has spared it
					}
				}
				neverOld(t, deleted, append(readers, reader)...)
				require.NoError(t, reader.Close())
			}
		}, namespaced, small)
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
		drillCase(t, c.name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			// Writes turn the caches over in about 20 s, and each hot key is read every two.
			const rounds, writesPerRound = 20, 45
			value, hot := strings.Repeat("v", 8000), named("hot", 250)
			reader := f.NewClient(func(config *highread.Config) { config.Prefer = c.prefer })
			setAll(t, reader, hot, value)
			pace := time.Tick(2 * time.Second)
			for round := range rounds {
				if c.batch {
					count(t, reader, hot, value)
				} else {
					for _, key := range hot {
						_, _ = reader.Get(ctx, key)
					}
				}
				setAll(t, reader, named(fmt.Sprint("cold", round, ":"), writesPerRound), value)
				<-pace
			}
			for _, s := range f.Servers() {
				require.NotZero(t, s.Stat("evictions"), "the caches should be full")
			}
			for _, s := range map[highread.Cluster][]*server{highread.Alpha: f.Alpha(), highread.Beta: f.Beta()}[c.prefer] {
				s.Kill()
			}
			hits := count(t, reader, hot, value)
			t.Logf("%d of %d hot keys hit", hits, len(hot))
			require.Greater(t, hits*100, len(hot)*95)
		}, namespaced, highreadtest.Args("-m", "6"))
	}
}
