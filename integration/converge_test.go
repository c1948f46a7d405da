package integration_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// valuesOf returns the distinct values that the servers hold for key. A marker is none.
func valuesOf(servers []*server, key string) []string {
	var values []string
	for _, s := range servers {
		if value, _ := s.Peek(key); len(value) > 0 {
			values = append(values, string(value))
		}
	}
	slices.Sort(values)
	return slices.Compact(values)
}

func TestPromise4RacingSetsLeaveOneValue(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*fleet, *client) error{
		"healthy":          func(*fleet, *client) error { return nil },
		"one dead":         func(f *fleet, _ *client) error { f.Servers()[0].Kill(); return nil },
		"alpha write-only": func(_ *fleet, c *client) error { return c.SetClusterType(highread.Alpha, highread.ClusterWriteOnly) },
		"alpha fallback":   func(_ *fleet, c *client) error { return c.SetClusterType(highread.Alpha, highread.ClusterFallback) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			drill.Run(t, func(t *testing.T) {
				f, _ := start(t, patient)
				clients := jittery(f, 3)
				for _, c := range clients {
					require.NoError(t, prepare(f, c))
				}
				for _, key := range named("key", race.Pick(60, 20)) {
					together(len(clients), func(i int) { assert.NoError(t, clients[i].Set(ctx, key, fmt.Append(nil, "from ", i), 0)) })
					require.Len(t, valuesOf(f.Servers(), key), 1, key)
				}
			})
		})
	}
}

func TestPromise4RacingWritesOfEveryKindLeaveOneValueOrNone(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, _ := start(t, patient)
		clients := jittery(f, 4)
		for round, key := range named("key", race.Pick(60, 20)) {
			setAll(t, clients[0], []string{key}, "1")
			together(len(clients), func(i int) { _ = writes[(round+i)%4].do(clients[i], key) }) // some find it gone
			require.LessOrEqual(t, len(valuesOf(f.Servers(), key)), 1, key)
		}
	})
}

func TestPromise4RepairRacingDeleteBringsNothingBack(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, _ := start(t, patient)
		clients := jittery(f, 3)
		keys := named("key", race.Pick(120, 40))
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
				if round == 0 { // on a busy machine, every other repair may lose
					eventually(t, "a repair is done", func() bool { return get(t, clients[i], key) == "doomed" && holds(copies[0], key, "doomed") })
				}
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

func TestPromise4DriftFromAKilledWriterHeals(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient)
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

func TestPromise6ReadsRefillLostCopiesWithFlagsAndTTL(t *testing.T) {
	t.Parallel()
	const long = 40 * 24 * time.Hour // a TTL that has to become a date again
	for name, read := range map[string]func(*client, []string){
		"Get": func(c *client, keys []string) {
			for _, key := range keys {
				_, _ = c.Get(ctx, key)
			}
		},
		"GetMulti": func(c *client, keys []string) { _, _ = c.GetMulti(ctx, keys) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			drill.Run(t, func(t *testing.T) {
				f, c := start(t, patient)
				keys, ttls := named("key", 24), []time.Duration{0, time.Hour, long}
				for i, key := range keys {
					require.NoError(t, c.Set(ctx, key, []byte("value"), ttls[i%3], highread.WithFlags(77)))
				}
				for _, s := range f.Servers()[1:] {
					s.Restart()
				}
				eventually(t, "every copy is back", func() bool {
					read(c, keys)
					return !slices.ContainsFunc(keys, func(key string) bool {
						return slices.ContainsFunc(f.Servers(), func(s *server) bool { return !holds(s, key, "value") })
					})
				})
				for i, key := range keys {
					copies, agree, err := c.Inspect(ctx, key)
					require.NoError(t, err)
					assert.True(t, agree)
					for _, one := range copies {
						assert.EqualValues(t, 77, one.Item.Flags)
						assert.InDelta(t, ttls[i%3].Seconds(), one.Item.TTL.Seconds(), min(ttls[i%3].Seconds(), 70))
					}
				}
			})
		})
	}
}

func TestPromise6RestartingEveryServerInTurnLosesNoKey(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient, highreadtest.Servers(3, 3))
		keys := named("key", 100)
		setAll(t, c, keys, "value")
		stop := load(t, 2, func(worker, round int) {
			time.Sleep(time.Millisecond)
			value, err := c.Get(ctx, keys[(round+worker*50)%len(keys)])
			assert.NoError(t, err)
			assert.Equal(t, "value", string(value))
		})
		for _, s := range f.Servers() {
			held := func() int { return strings.Count(s.Command("get "+strings.Join(keys, " ")), "\r\nvalue\r\n") }
			before := held()
			s.Restart()
			eventually(t, "reads have refilled it", func() bool { return held() == before })
		}
		stop()
		requireAll(t, f.NewClient(), keys, "value")
	})
}
