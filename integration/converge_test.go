//go:build go1.25

package integration_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestPromise4RacingSetsLeaveOneValue(t *testing.T) {
	t.Parallel()
	racing := func(alpha highread.ClusterType, dead int) script {
		return func(t *testing.T, f *fleet) {
			clients := jittery(f, 3)
			for _, c := range clients {
				require.NoError(t, c.SetClusterType(highread.Alpha, alpha))
			}
			for _, s := range f.Servers()[:dead] {
				s.Kill()
			}
			for _, key := range named("key", 30) {
				together(len(clients), func(i int) { assert.NoError(t, clients[i].Set(ctx, key, fmt.Append(nil, "from ", i), 0)) })
				require.Len(t, valuesOf(f.Servers(), key), 1, key)
			}
		}
	}
	drillCase(t, "healthy", memcached, racing(highread.ClusterNormal, 0))
	drillCase(t, "one dead", virtual, racing(highread.ClusterNormal, 1))
	drillCase(t, "alpha write-only", virtual, racing(highread.ClusterWriteOnly, 0))
	drillCase(t, "alpha fallback", virtual, racing(highread.ClusterFallback, 0))
}

func TestPromise4RacingWritesOfEveryKindLeaveOneValueOrNone(t *testing.T) {
	drill(t, virtualUnlessCI, func(t *testing.T, f *fleet) {
		clients := jittery(f, 4)
		for round, key := range named("key", 24) {
			setAll(t, clients[0], []string{key}, "1")
			together(len(clients), func(i int) { _ = writes[(round+i)%4].do(clients[i], key) }) // some find it gone
			require.LessOrEqual(t, len(valuesOf(f.Servers(), key)), 1, key)
		}
	})
}

func TestPromise4RepairRacingDeleteBringsNothingBack(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		clients := jittery(f, 3)
		keys := named("key", 60)
		setAll(t, clients[0], keys, "doomed")
		for round, key := range keys {
			copies := f.Copies(key)
			copies[round%4].Command("delete " + key)
			copies[(round/4)%4].Command("delete " + key)
			together(len(clients), func(i int) {
				if i != round%3 {
					for range 3 {
						_, _ = clients[i].Get(ctx, key) // one that misses first sets off a repair
					}
					return
				}
				time.Sleep(time.Duration(round%10) * time.Millisecond)
				_, err := clients[i].Delete(ctx, key)
				assert.NoError(t, err)
				assert.Equal(t, absent, get(t, clients[i], key))
			})
		}
		var repairs uint64
		for _, c := range clients {
			for _, h := range c.Health() {
				repairs += h.Repairs
			}
			require.NoError(t, c.Close()) // so that no repair is still running
		}
		assert.Positive(t, repairs)
		for _, key := range keys {
			require.Empty(t, valuesOf(f.Servers(), key), key)
		}
	})
}

func TestPromise4RepairDoesNotUndoAFlushThatMissedAServer(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		flusher := f.NewClient()
		keys, reader := named("key", 20), f.NewClient()
		setAll(t, flusher, keys, "old")
		flusher.Cut(f.Servers()[0])
		flusher.Delay(2*time.Millisecond, f.Servers()[1:]...)
		requireAll(t, reader, keys, "old")
		stop := repeat(t, 500*time.Microsecond, func() { _, _ = reader.GetMulti(ctx, keys) })
		require.NoError(t, flusher.Flush(ctx))
		stop()
		repeat(t, 20*time.Millisecond, func() { _, _ = reader.GetMulti(ctx, keys) })
		flusher.Heal()
		requireUntilSettled(t, flusher, keys, absent)
	})
}

func TestPromise4DriftFromAKilledWriterHeals(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 3)
		setAll(t, c, keys, "old")
		for i, key := range keys {
			f.Copies(key)[i].Command("set " + key + " 0 0 3\r\nnew") // as far as the writer got
		}
		eventually(t, "the copies agree", func() bool {
			_, err := c.GetMulti(ctx, keys)
			require.NoError(t, err)
			return !slices.ContainsFunc(keys, func(key string) bool { return len(valuesOf(f.Servers(), key)) != 1 })
		})
		requireAll(t, c, keys[:1], "new")
		requireAll(t, c, keys[1:], "old")
	})
}
