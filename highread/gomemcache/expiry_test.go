//go:build go1.25

package gomemcache_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func expiring(key, value string, seconds int32) *memcache.Item {
	return &memcache.Item{Key: key, Value: []byte(value), Expiration: seconds}
}

// uses are the calls that leave a key's expiry alone.
var uses = map[string]func(c gomemcache.Cache, key string) error{
	"Get":       func(c gomemcache.Cache, key string) error { _, err := c.Get(key); return err },
	"GetMulti":  func(c gomemcache.Cache, key string) error { _, err := c.GetMulti([]string{key, "absent"}); return err },
	"Increment": func(c gomemcache.Cache, key string) error { _, err := c.Increment(key, 1); return err },
	"Decrement": func(c gomemcache.Cache, key string) error { _, err := c.Decrement(key, 1); return err },
	"Append":    func(c gomemcache.Cache, key string) error { return c.Append(item(key, "0")) },
	"Prepend":   func(c gomemcache.Cache, key string) error { return c.Prepend(item(key, "1")) },
}

func TestAKeyKeepsItsExpiry(t *testing.T) {
	t.Parallel()
	virtually(t, "asking", func(t *testing.T, r *rig) {
		const day = 24 * 60 * 60
		var log record
		m, old := r.migration(gomemcache.ReadNew, log.attach), r.plain()
		for expiration, want := range map[int32]float64{0: 0, 5: 5, day: day, int32(time.Now().Unix()) + 60*day: 60 * day} {
			check := func(name string, use func(gomemcache.Cache, string) error) {
				key := fmt.Sprint(name, expiration)
				require.NoError(t, old.Set(expiring(key, "7", expiration)))
				require.NoError(t, use(m, key), key)
				if copied, err := r.new.GetItem(t.Context(), key); assert.NoError(t, err, key) {
					assert.InDelta(t, want, copied.TTL.Seconds(), min(want, 1), key)
				}
			}
			for name, use := range uses {
				check(name, use)
			}
			check("Add", func(c gomemcache.Cache, key string) error {
				is(t, memcache.ErrNotStored, c.Add(expiring(key, "mine", 100)))
				return nil
			})
		}
		assert.Empty(t, log.String())
	})
}

func TestAnExpiryIsHadAfterOldHasClosedItsConnections(t *testing.T) {
	t.Parallel()
	virtually(t, "asking", func(t *testing.T, r *rig) {
		old := r.plain()
		m := r.migration(gomemcache.ReadNew, func(c *gomemcache.MigrationConfig) { c.Old = old })
		r.old[0].Restart()
		r.old[1].Restart()
		require.NoError(t, old.Close())
		set(t, old, "k", "x")
		get(t, m, "k")
		copied, err := r.new.GetItem(t.Context(), "k")
		require.NoError(t, err)
		assert.Zero(t, copied.TTL)
	})
}

func TestACounterThatIsUsedAsItIsAddedKeepsItsExpiry(t *testing.T) {
	t.Parallel()
	for mode, edit := range modes {
		virtually(t, mode, func(t *testing.T, r *rig) {
			other := r.migration(gomemcache.ReadNew, edit)
			for name, use := range uses {
				for _, seconds := range race.Pick([]int32{0, 100, 24 * 60 * 60}, []int32{100}) {
					r.interleave(gomemcache.ReadNew, edit, func(m gomemcache.Cache, key string, during func(call, intrude func())) {
						during(func() { assert.NoError(t, m.Add(expiring(key, "1", seconds))) }, func() { assert.NoError(t, use(other, key)) })
						copied, err := r.new.GetItem(t.Context(), key)
						require.NoError(t, err)
						assert.InDelta(t, seconds, copied.TTL.Seconds(), float64(min(seconds, 2)), name)
					})
				}
			}
		})
	}
}

// A copy is rewritten with the whole seconds that it has left, which can add one at every tick.
func TestRewritingACounterDoesNotProlongIt(t *testing.T) {
	t.Parallel()
	for mode, edit := range modes {
		for _, born := range []gomemcache.Stage{gomemcache.ReadNew, gomemcache.NewOnly} {
			virtually(t, fmt.Sprint(mode, " born at ", born), func(t *testing.T, r *rig) {
				life := race.Pick(30.0, 4.0)
				r.lag = 47 * time.Millisecond
				m := r.migration(gomemcache.ReadNew, edit)
				require.NoError(t, r.migration(born, edit).Set(expiring("n", "0", int32(life))))
				began := time.Now()
				for uses["Increment"](m, "n") == nil && time.Since(began) < time.Minute {
					continue
				}
				assert.InDelta(t, life+0.5, time.Since(began).Seconds(), 2)
			})
		}
	}
}

func TestABusyCounterArrivesWhole(t *testing.T) {
	t.Parallel()
	virtually(t, "asking", func(t *testing.T, r *rig) {
		set(t, r.plain(), "n", "0")
		r.lag = time.Millisecond
		clients := []gomemcache.Cache{r.migration(gomemcache.ReadNew), r.migration(gomemcache.ReadNew), r.migration(gomemcache.ReadNew)}
		together(clients, 4, func(c gomemcache.Cache, worker int) {
			time.Sleep(time.Duration(worker) * 1100 * time.Microsecond)
			for range 10 {
				n, err := c.Increment("n", 1)
				assert.NoError(t, err)
				_, err = r.new.Get(t.Context(), "n")
				assert.NoError(t, err, "new lacks the counter at %d", n)
			}
		})
		copied, err := r.new.GetItem(t.Context(), "n")
		require.NoError(t, err)
		assert.Equal(t, "120", string(copied.Value))
		assert.Zero(t, copied.TTL)
	})
}

// cannotAsk are the ways in which the expiry of a key in old stays unknown.
var cannotAsk = map[string]edit{
	"no OldServers": guessing,
	"the wrong OldServers": func(c *gomemcache.MigrationConfig) {
		wrong := slices.Clone(c.OldServers.(selector))
		slices.Reverse(wrong)
		c.OldServers = wrong
	},
	"no meta commands": func(c *gomemcache.MigrationConfig) {
		dial := c.Old.DialContext
		c.Old.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			return classic{conn}, err
		}
	},
}

// classic is a connection to a server that does not know mg.
type classic struct{ net.Conn }

func (c classic) Write(p []byte) (int, error) {
	return c.Conn.Write([]byte(strings.ReplaceAll(string(p), "mg ", "?? ")))
}

func TestAGuessDoesNotProlongACounterOrALock(t *testing.T) {
	t.Parallel()
	for name, edit := range cannotAsk {
		for _, stage := range stages[2:] {
			virtually(t, fmt.Sprint(name, " at ", stage), func(t *testing.T, r *rig) {
				var log record
				m, old := r.migration(gomemcache.ReadNew, edit, log.attach), r.plain()
				for name, use := range uses {
					for _, key := range []string{"counted", "read", "listed"} {
						require.NoError(t, old.Set(expiring(key+name, "7", 5)))
						require.NoError(t, use(m, key+name))
					}
				}
				require.NoError(t, old.Add(expiring("lock", "theirs", 5)))
				assert.Equal(t, "theirs", get(t, m, "lock"))
				assert.Contains(t, log.String(), "OldServers")

				advance(t, m, stage)
				is(t, memcache.ErrNotStored, m.Add(expiring("lock", "mine", 5)))
				for name := range uses {
					require.NoError(t, uses["Increment"](m, "counted"+name), name)
				}

				time.Sleep(6 * time.Second)
				for name := range uses {
					is(t, memcache.ErrCacheMiss, uses["Increment"](m, "counted"+name))
					assert.Equal(t, missing, get(t, m, "read"+name), name)
					items, err := m.GetMulti([]string{"listed" + name})
					require.NoError(t, err)
					assert.Empty(t, items, name)
				}
				require.NoError(t, m.Add(expiring("lock", "mine", 5)))
			})
		}
	}
}

func TestAKeyThatIsWrittenAgainIsNoGuess(t *testing.T) {
	t.Parallel()
	virtually(t, "guessing", func(t *testing.T, r *rig) {
		m := r.migration(gomemcache.ReadNew, guessing, func(c *gomemcache.MigrationConfig) { c.FillTTL = 40 * time.Second })
		set(t, r.plain(), "lock", "1")
		get(t, m, "lock")
		advance(t, m, gomemcache.NewOnly)
		for range 45 { // so that at some point it expires when the guess would have
			require.NoError(t, m.Delete("lock"))
			require.NoError(t, m.Add(expiring("lock", "1", 3)))
			is(t, memcache.ErrNotStored, m.Add(expiring("lock", "1", 3)))
			time.Sleep(time.Second)
		}
	})
}

func TestASetAtNewOnlyEndsAGuess(t *testing.T) {
	t.Parallel()
	virtually(t, "guessing", func(t *testing.T, r *rig) {
		m := r.migration(gomemcache.ReadNew, guessing)
		set(t, r.plain(), "n", "1")
		get(t, m, "n")
		guess, err := r.new.GetItem(t.Context(), "n")
		require.NoError(t, err)
		advance(t, m, gomemcache.NewOnly)
		require.NoError(t, m.Set(expiring("n", "2", int32(guess.TTL.Seconds()))))
		assert.Equal(t, "2", get(t, m, "n"))
	})
}

func TestAKeyThatWasLeftBehindIsLogged(t *testing.T) {
	t.Parallel()
	for name, use := range map[string]func(gomemcache.Cache, string) error{
		"Increment": uses["Increment"],
		"Add":       func(c gomemcache.Cache, key string) error { return c.Add(item(key, "mine")) },
	} {
		virtually(t, name, func(t *testing.T, r *rig) {
			var log record
			set(t, r.plain(), "k", "7")
			_ = use(r.migration(gomemcache.NewOnly, log.attach), "k")
			assert.Contains(t, log.String(), "only the old cache had")
		})
	}
}

func TestTheFirstGetMultiTakesAFewRoundTrips(t *testing.T) {
	t.Parallel()
	for mode, edit := range modes {
		virtually(t, mode, func(t *testing.T, r *rig) {
			old, keys := r.plain(), make([]string, race.Pick(500, 50))
			for i := range keys {
				keys[i] = fmt.Sprint("k", i)
				require.NoError(t, old.Set(&memcache.Item{Key: keys[i], Value: []byte(keys[i]), Flags: uint32(i), Expiration: int32(1000 + 10*i)}))
			}
			// The servers' replies take time too, so this is long enough to dwarf that.
			r.lag = 200 * time.Millisecond
			m := r.migration(gomemcache.ReadNew, edit)
			began := time.Now()
			items, err := m.GetMulti(keys)
			require.NoError(t, err)
			assert.Len(t, items, len(keys))
			t.Log(time.Since(began).Seconds()/r.lag.Seconds(), "round trips")
			assert.Less(t, time.Since(began), 16*r.lag)
			for i, key := range keys {
				copied, err := r.new.GetItem(t.Context(), key)
				require.NoError(t, err)
				require.Equal(t, uint32(i), copied.Flags)
				if mode == "asking" {
					require.InDelta(t, r.ttls(key)[4], copied.TTL.Seconds(), 2)
				}
			}
		})
	}
}
